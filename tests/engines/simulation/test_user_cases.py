"""Inputs on which users of similar tools have tripped."""

import io
import itertools

import numpy as np
import openmm
import pytest
from models import (
    DATA,
    KT,
    PHI,
    alanine,
    assert_mean,
    chain,
    energy_of,
    external,
    integrate,
    pair,
    particles,
    positions_of,
    simulate,
    trimer,
    velocities_of,
    water,
    worst_bond_error,
)
from openmm import app, unit

from omm_ghmc import Angle, Dihedral, Distance, Expression, GHMCError, GHMCWarning


def nearby_oxygen(positions, sites):
    return sites * int(np.abs(np.linalg.norm(positions[::sites] - positions[0], axis=1) - 0.45).argmin())


def test_a_minimised_solvated_structure_warns_until_it_is_equilibrated():
    model = water(side=2.2)
    simulation = simulate(model, (Distance(0, nearby_oxygen(model[2], 3)), None), timestep=0.003, platform="CPU")
    simulation.minimizeEnergy(maxIterations=100)
    with pytest.warns(GHMCWarning, match="Only 0 of.*minimised structure.*equilibrate"):
        simulation.step(130)
    simulation.equilibrate(600)
    simulation.step(400)
    assert simulation.statistics.accepted >= 4


@pytest.mark.parametrize("kind", ["State", "Checkpoint"])
def test_a_langevin_run_is_continued(kind, tmp_path):
    topology, system, positions = alanine()
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    integrator.setRandomNumberSeed(1)
    plain = app.Simulation(topology, system, integrator, openmm.Platform.getPlatformByName("Reference"))
    plain.context.setPositions(positions)
    plain.step(2000)
    getattr(plain, f"save{kind}")(str(tmp_path / "saved"))
    simulation = simulate(alanine(), (PHI, None))
    getattr(simulation, f"load{kind}")(str(tmp_path / "saved"))
    assert positions_of(simulation) == pytest.approx(positions_of(plain))
    simulation.step(1000)
    assert simulation.currentStep == 3000
    assert simulation.statistics.acceptance > 0.5


@pytest.mark.parametrize(
    ("force", "message"),
    [
        (lambda: openmm.AndersenThermostat(300, 1), "own thermostat"),
        (openmm.DrudeForce, "Drude"),
    ],
)
def test_forces_that_would_be_silently_inert_are_refused(force, message):
    model = pair()
    model[1].addForce(force())
    with pytest.raises(GHMCError, match=message):
        simulate(model)
    with pytest.raises(GHMCError, match=message):
        integrate(model, Distance(0, 1), [0.3, 0.4])


@pytest.mark.parametrize(("name", "sites"), [("tip4pew", 4), ("tip5p", 5)])
def test_virtual_sites_are_in_place_after_rejections_too(name, sites):
    model = water(name)
    simulation = simulate(
        model, (Distance(0, nearby_oxygen(model[2], sites)), None), steps_per_proposal=5, platform="CPU"
    )
    simulation.equilibrate(300)
    simulation.integrator.setStepSize(0.004)
    for _ in range(30):
        simulation.step(5)
        found = positions_of(simulation)
        simulation.context.computeVirtualSites()
        assert np.array_equal(found, positions_of(simulation))
    assert 0 < simulation.statistics.accepted < simulation.statistics.proposals


def test_frozen_atoms_stay_put_and_leave_the_count():
    model = alanine()
    for atom in range(6):
        model[1].setParticleMass(atom, 0)
    simulation = simulate(model, (PHI, -1.0), friction=10)
    simulation.equilibrate(500)
    temperatures = []
    for _ in range(800):
        simulation.step(100)
        temperatures.append(simulation.integrator.computeSystemTemperature()._value)
    assert np.array_equal(positions_of(simulation)[:6], model[2][:6])
    assert simulation.degrees_of_freedom == 3 * 16 - 9 - 1
    assert_mean(temperatures, 300, cap=4)


def test_an_angle_holds_while_its_flexible_bonds_move():
    simulation = simulate(trimer(rigid=False), (Angle(0, 1, 2), 90 * unit.degrees))
    angles, distances = simulation.trace([Angle(0, 1, 2), Distance(0, 2)], 20_000).T
    assert angles == pytest.approx(np.pi / 2, abs=1e-10)
    assert distances.std() == pytest.approx(np.sqrt(KT / 1e5), rel=0.25)


def test_split_molecules_are_made_whole_and_groups_may_straddle_a_face():
    box = np.array([[1.5, 0, 0], [0.4, 1.4, 0], [-0.5, 0.3, 1.3]])
    topology, system, positions = water(vectors=box.tolist())
    order = 3 * np.argsort(np.linalg.norm(positions[::3] - positions[0], axis=1))
    groups = [(order[part, None] + np.arange(3)).ravel() for part in (slice(0, 2), slice(2, 4))]
    whole = simulate((topology, system, positions), (Distance(*groups), None), platform="Reference")
    wrapped = ((positions - positions[0]) @ np.linalg.inv(box)) % 1 @ box
    assert worst_bond_error(system, wrapped) > 1
    split = simulate((topology, system, wrapped), (Distance(*groups), None), platform="Reference")
    assert split.coordinate_values() == pytest.approx(whole.coordinate_values(), abs=1e-10)
    split.equilibrate(150)
    split.step(100)
    assert split.statistics.accepted
    assert worst_bond_error(system, positions_of(split)) < 1e-10
    assert split.coordinate_values() == pytest.approx(whole.coordinate_values(), abs=1e-10)


@pytest.mark.parametrize(("target", "held"), [(180, 180), (-180, 180), (179.9, 179.9), (540, 180)])
def test_dihedral_targets_at_the_seam(target, held):
    simulation = simulate(chain(), (Dihedral(0, 1, 2, 3), target * unit.degrees))
    simulation.equilibrate(200)
    values = simulation.trace(Dihedral(0, 1, 2, 3), 2000)
    assert np.exp(1j * values) == pytest.approx(np.exp(1j * np.radians(held)), abs=1e-9)
    assert simulation.statistics.acceptance > 0.9


def test_a_grid_with_both_ends_of_the_circle_counts_them_once():
    both, one = (
        integrate(chain(), Dihedral(0, 1, 2, 3), np.arange(-180, stop, 30) * unit.degrees, steps=2000)
        for stop in (181, 180)
    )
    assert len(both.values) == 12
    assert np.array_equal(both.free_energy, one.free_energy)


def methane():
    system = particles(12, 1, 1, 1, 1)
    positions = 0.063 * np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    for i, j in itertools.combinations(range(5), 2):
        system.addConstraint(i, j, np.linalg.norm(positions[i] - positions[j]))
    return app.Topology(), system, positions


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: simulate(water(), (Distance(0, 3), 0.7)), "half the periodic box"),
        (lambda: simulate(trimer(False), (Angle(0, 1, 2), 0)), "between 0 and 180"),
        (lambda: simulate(trimer(False), (Angle(0, 1, 2), 180 * unit.degrees)), "between 0 and 180"),
        (lambda: simulate(pair(), (Distance(0, 1), 0)), "above zero"),
        (lambda: simulate(pair(), (Distance(0, 1), -0.1)), "above zero"),
        (lambda: simulate(trimer(True), (Distance(0, 2), 0.3)), "triangle"),
        (lambda: simulate(alanine(), (Distance(1, 18), 3.5)), "CH3 of ACE.*unreachable"),
        (lambda: simulate(methane()), "Redundant.*10 fixed"),
        (lambda: simulate(alanine(), (Distance(7, 6), 0.101)), "Redundant.*H of ALA"),
        (lambda: simulate(water(), (Angle(1, 0, 2), None)).step(1), "redundant"),
        (lambda: simulate(alanine(), (PHI, None), (Dihedral(14, 8, 6, 4), None)).equilibrate(1), "redundant"),
        (lambda: simulate(alanine(), (Distance(0, 22), 0.3)), "from 0 to 21"),
        (lambda: Distance(0, -1), "at least 0"),
        (lambda: Distance(0, 1.5), "whole number"),
        (lambda: Dihedral(0, 1, 2, 1), "repeated"),
        (lambda: Distance([0, 0], 1), "repeated"),
        (lambda: Distance([], 1), "empty"),
        (lambda: simulate(alanine(), (PHI, -60)), r"-60\*degrees"),
        (lambda: integrate(alanine(), PHI, np.arange(-180, 180, 15)), "degrees"),
        (lambda: simulate(alanine(), (PHI, 1 * unit.nanometer)), "radian"),
        (lambda: simulate(alanine(), temperature=2.5 * unit.kilojoule_per_mole), "kelvin"),
        (lambda: simulate(alanine(), timestep=float("nan")), "NaN"),
        (lambda: simulate(alanine(), newton_tolerance=1e-20), "beyond double precision"),
        (lambda: simulate(alanine(), reverse_tolerance=1e-20), "beyond double precision"),
        (lambda: simulate(alanine(), fricton=1), "'friction'"),
        (lambda: integrate(alanine(), PHI, [0, 1], worker=2), "'workers'"),
        (lambda: integrate(trimer(True), Expression("cos(angle(p1,p2,p3))", [0, 1, 2]), [0, 1.5]), "unreachable"),
        (lambda: integrate(pair(), Distance(0, 1), np.linspace(0.3, 0.4, 10**6)), "limit"),
    ],
)
def test_refusals_name_the_cause(build, message):
    with pytest.raises(GHMCError, match=message):
        build()


@pytest.mark.parametrize(("keywords", "message"), [({"timestep": 2}, "femtoseconds"), ({"temperature": 27}, "Celsius")])
def test_probable_slips_of_unit_are_warned_about(keywords, message):
    with pytest.warns(GHMCWarning, match=message):
        simulate(alanine(), **keywords)


def test_numpy_integers_and_other_units_give_the_same_result():
    plain = integrate(pair(), Distance(0, 1), [0.25, 0.5], steps=2000, timestep=0.002)
    topology, system, positions = pair()
    dressed = integrate(
        (topology, system, unit.Quantity(10 * positions, unit.angstrom)),
        Distance(np.int32(0), np.array([1])),
        [2.5 * unit.angstrom, 0.5 * unit.nanometer],
        steps=np.int64(2000),
        timestep=2 * unit.femtoseconds,
        temperature=300 * unit.kelvin,
    )
    assert dressed.free_energy == pytest.approx(plain.free_energy, abs=1e-6)


def test_a_far_start_is_steered_without_damage():
    simulation = simulate(alanine(), (PHI, 120 * unit.degrees))
    simulation.equilibrate(1000)
    chirality, *peptides = simulation.trace(
        [Dihedral(6, 14, 8, 10), Dihedral(1, 4, 6, 8), Dihedral(8, 14, 16, 18)], 500
    ).T
    assert chirality.min() > 1.5
    assert np.abs(peptides).min() > 2


def test_steering_that_would_do_damage_says_how_far_it_got():
    simulation = simulate(alanine(), (Distance([0, 1], [18, 19]), 3.0))
    before = positions_of(simulation)
    with pytest.raises(GHMCError, match=r"would (break|invert).*got from 0\.\d+ nm to .* aiming for 3 nm"):
        simulation.equilibrate(100)
    assert np.array_equal(positions_of(simulation), before)


@pytest.mark.parametrize("trouble", ["overlap", "coincidence", "huge step"])
def test_violent_proposals_are_counted_and_undone_exactly(trouble):
    topology, system, positions = water()
    if trouble != "huge step":
        positions[3:6] = positions[:3] + (1e-3 if trouble == "overlap" else 0)
    timestep = 500 * unit.femtoseconds if trouble == "huge step" else 0.002
    simulation = simulate((topology, system, positions), timestep=timestep, platform="Reference")
    simulation.step(0)
    start = positions_of(simulation)
    with pytest.warns(GHMCWarning, match="accepted"):
        simulation.step(200)
    assert simulation.statistics.proposals > 5
    assert np.array_equal(positions_of(simulation), start)
    assert np.isfinite(velocities_of(simulation)).all()


@pytest.mark.parametrize("how", ["setParameter", "updateParametersInContext"])
def test_the_next_metropolis_test_uses_a_changed_energy(how):
    """A stale energy would make the raised constant look like a huge error, and reject everything."""
    system = particles(5)
    force = external(system, "lift + own + 50*x^2", atoms=())
    force.addGlobalParameter("lift", 0)
    force.addPerParticleParameter("own")
    force.addParticle(0, [0])
    simulation = simulate((app.Topology(), system, [[0.1, 0, 0]]), steps_per_proposal=1)
    simulation.step(10)
    if how == "setParameter":
        simulation.context.setParameter("lift", 1000)
    else:
        force.setParticleParameters(0, 0, [1000])
        force.updateParametersInContext(simulation.context)
    simulation.step(10)
    assert energy_of(simulation) > 1000
    assert simulation.statistics.accepted == 20


@pytest.mark.parametrize(
    "options", [{"hydrogenMass": 3 * unit.amu}, {"files": ("amber14-all.xml", "implicit/gbn2.xml")}]
)
def test_heavy_hydrogens_and_implicit_solvent(options):
    simulation = simulate(alanine(**options), (PHI, -1.2), timestep="auto")
    simulation.equilibrate(1500)
    simulation.step(1500)
    assert simulation.statistics.acceptance > 0.5


@pytest.mark.parametrize("constraints", [app.AllBonds, app.HAngles])
def test_a_protein_is_one_sparse_cluster(constraints):
    pdb = app.PDBFile(io.StringIO((DATA / "test.pdb").read_text()))
    modeller = app.Modeller(pdb.topology, pdb.positions)
    modeller.delete([residue for residue in pdb.topology.residues() if residue.name.upper() in ("HOH", "CL")])
    system = app.ForceField("amber14-all.xml").createSystem(modeller.topology, constraints=constraints)
    ends = Distance(range(100), range(480, 580))
    simulation = simulate((modeller.topology, system, modeller.positions), (ends, None), timestep=0.001, platform="CPU")
    simulation.equilibrate(450)
    simulation.step(400)
    assert simulation.statistics.acceptance > 0.5
    assert worst_bond_error(system, positions_of(simulation)) < 1e-10
    assert len(simulation._driver.sampler.point.factors) < 12 * system.getNumConstraints()


def test_a_jump_of_the_plain_energy_is_warned_about():
    def model(switched):
        system, force = particles(10, 20), openmm.NonbondedForce()
        for _ in range(2):
            force.addParticle(0, 0.5, 2.0)
        force.setNonbondedMethod(force.CutoffNonPeriodic)
        force.setCutoffDistance(0.9)
        force.setUseSwitchingFunction(switched)
        force.setSwitchingDistance(0.7)
        system.addForce(force)
        return app.Topology(), system, [[0, 0, 0], [0.8, 0, 0]]

    arguments = Distance(0, 1), [0.8, 0.85, 0.95, 1.0]
    with pytest.warns(GHMCWarning, match="jumps by about 0.23 kJ/mol"):
        assert integrate(model(False), *arguments, steps=4000, cutoff_energy="plain").warnings
    assert not integrate(model(True), *arguments, steps=4000, cutoff_energy="plain").warnings
    assert not integrate(model(False), *arguments, steps=4000).warnings


@pytest.mark.parametrize(
    ("cutoff", "keywords", "length"),
    [(True, {}, 12), (True, {"steps_per_proposal": 20}, 20), (True, {"timestep": 0.001}, 25), (False, {}, 96)],
)
def test_a_large_system_whose_energy_jumps_gets_short_proposals(cutoff, keywords, length):
    system, force = particles(*[40] * 9000), openmm.CustomHbondForce("0")
    force.setNonbondedMethod(force.CutoffNonPeriodic if cutoff else force.NoCutoff)
    system.addForce(force)
    positions = 0.4 * np.indices((30, 30, 10)).reshape(3, -1).T
    keywords = {"timestep": "auto", "cutoff_energy": "plain"} | keywords
    simulation = simulate((app.Topology(), system, positions), platform="Reference", **keywords)
    simulation.equilibrate(10)
    simulation.step(30 * length)
    assert 27 <= simulation.statistics.proposals <= 33
