"""The shifted energy is the one that the forces belong to."""

import io

import numpy as np
import openmm
import pytest
from integrators import OPENCL
from integrators import simulate as on_the_integrator
from models import (
    KT,
    TRIMER_C,
    assert_mean,
    integrate,
    mean_and_error,
    particles,
    plain_energy,
    simulate,
    trimer,
    velocities_of,
    water,
)
from openmm import app

from omm_ghmc import Angle, Distance, GHMCWarning
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.engines.integrator.shifts import Shifts
from omm_ghmc.forces.cutoffs import Shift
from omm_ghmc.forces.kernels.pairs import PairSum

CUTOFF, SIDE, R = 0.6, 1.3, Distance(0, 1)


def lennard_jones(r):
    return 16 * ((0.45 / r) ** 12 - (0.45 / r) ** 6)


def two_atoms(force=None, method="CutoffPeriodic", charge=0.0):
    system, force = particles(10, 30), force or openmm.NonbondedForce()
    if isinstance(force, openmm.NonbondedForce):
        force.addParticle(charge, 0.45, 4)
        force.addParticle(-charge, 0.45, 4)
    force.setNonbondedMethod(getattr(force, method))
    force.setCutoffDistance(CUTOFF)
    system.addForce(force)
    system.setDefaultPeriodicBoxVectors(*SIDE * np.eye(3))
    return app.Topology(), system, np.array([[0, 0, 0], [0.5, 0, 0]])


def custom():
    force = openmm.CustomNonbondedForce("scale*a(t1, t2)/r^6")
    force.addTabulatedFunction("a", openmm.Discrete2DFunction(2, 2, [0, -0.1, -0.1, 3]))
    force.addPerParticleParameter("t")
    force.addGlobalParameter("scale", 2)
    force.addParticle([0])
    force.addParticle([1])
    return force


def born(kind):
    force = openmm.GBSAOBCForce() if kind == "built in" else app.internal.customgbforces.GBSAOBC2Force(cutoff=CUTOFF)
    for charge in (1, -1):
        force.addParticle(charge, 0.2, 0.8) if kind == "built in" else force.addParticle([charge, 0.2, 0.8])
    getattr(force, "finalize", int)()
    return force


@pytest.mark.parametrize(
    "build",
    [lambda m=m: two_atoms(None, m, 1.0) for m in ("CutoffNonPeriodic", "CutoffPeriodic", "Ewald", "PME", "LJPME")]
    + [
        lambda: two_atoms(custom()),
        *(lambda k=k: two_atoms(born(k), "CutoffNonPeriodic") for k in ("built in", "custom")),
    ],
)
def test_the_shift_is_the_jump_of_openmms_energy(build):
    system, box = build()[1], SIDE * np.eye(3)
    shift, (inside, outside) = Shift(system), (np.array([[0, 0, 0], [CUTOFF + e, 0, 0]]) for e in (-1e-9, 1e-9))
    shift.update({})
    jump = plain_energy(system, inside) - plain_energy(system, outside)
    assert abs(jump) > 0.01
    assert shift(inside, box, -1) - shift(outside, box, -1) == pytest.approx(jump, abs=2e-5)


@pytest.mark.parametrize(
    "box", [np.zeros((3, 3)), np.diag([1.21, 2, 3]), np.array([[2, 0, 0], [1, 1.7, 0], [-1, 0.85, 1.3]])]
)
def test_the_cells_find_every_pair_once(box):
    rng = np.random.default_rng(0)
    x, types, charges = rng.uniform(-2, 2, (400, 3)), rng.integers(3, size=400), rng.normal(size=400)
    x[:100, 0] = 0.25  # level, as on a lattice
    table, excluded = np.outer([1, 2, 3], [1, 2, 3]) / 9, np.array([[2 * k, 2 * k + 1] for k in range(200)])
    gaps = x[:, None] - x
    for k in (2, 1, 0) if box.any() else ():
        gaps -= np.round(gaps[..., [k]] / box[k, k]) * box[k]
    counted = np.triu(np.linalg.norm(gaps, axis=2) < CUTOFF, 1)
    counted[tuple(excluded.T)] = False
    expected = (table[np.ix_(types, types)] + 0.3 * np.outer(charges, charges))[counted].sum()
    assert PairSum(CUTOFF, types, table, charges, 0.3, excluded)(x, box) == pytest.approx(expected, abs=2e-3)


def share_inside(shifted):
    r = np.linspace(0.3, CUTOFF, 3001)
    inside = np.trapezoid(4 * np.pi * r**2 * np.exp(-(lennard_jones(r) - shifted * lennard_jones(CUTOFF)) / KT), r)
    return inside / (inside + SIDE**3 - 4 / 3 * np.pi * CUTOFF**3)


@pytest.mark.parametrize("energy", ["shifted", "plain"])
def test_a_pair_has_the_weight_inside_the_cutoff_that_its_energy_gives(energy):
    simulation = simulate(
        two_atoms(), timestep=0.03, steps_per_proposal=10, **{"cutoff_energy": energy} if energy == "plain" else {}
    )
    inside = simulation.trace(R, 200_000) < CUTOFF
    assert_mean(inside, share_inside(energy == "shifted"), cap=0.012)
    assert abs(inside.mean() - share_inside(energy != "shifted")) > 10 * mean_and_error(inside)[1]


@pytest.mark.parametrize("platform", ["Reference", OPENCL[0]])
def test_the_integrator_rejects_nothing_for_a_jump(platform):
    def acceptance(energy):
        model = two_atoms()
        model[2][1, 0] = CUTOFF - 1e-4
        simulation, integrator = on_the_integrator(
            model, platform=platform, cutoff_energy=energy, steps_per_proposal=1, friction=0
        )
        for _ in range(20):
            simulation.context.setPositions(model[2])
            simulation.context.setVelocities([[0, 0, 0], [0.5, 0, 0]])
            simulation.step(1)
        return integrator.statistics.acceptance

    assert acceptance("shifted") > 0.9 > 0.7 > acceptance("plain")


@pytest.mark.parametrize(("mixing", "tables"), [("(a1 + a2)^2", 0), ("abs(a1 - a2)", 1)])
def test_the_integrators_helper_force_is_the_shift_as_products_or_as_a_table(mixing, tables):
    rng, system, force = np.random.default_rng(0), particles(*[10] * 60), openmm.CustomNonbondedForce(f"{mixing}/r")
    force.addPerParticleParameter("a")
    for i in range(60):
        force.addParticle([i % 10])
    force.setNonbondedMethod(force.CutoffNonPeriodic)
    force.setCutoffDistance(CUTOFF)
    system.addForce(force)
    shift, x = Shift(system), rng.uniform(0, SIDE, (60, 3))
    shift.update({})
    expected = shift(x, np.zeros((3, 3)), -1)
    Shifts(system).install(1)
    system.removeForce(0)
    system.getForce(0).setGlobalParameterDefaultValue(0, 1)
    assert system.getForce(0).getNumTabulatedFunctions() == tables
    assert plain_energy(system, x) == pytest.approx(expected, rel=1e-5)


def test_a_profile_across_the_cutoff_is_that_of_the_shifted_energy():
    r = np.linspace(0.5, 0.64, 15) + 0.005
    profile = integrate(two_atoms(), R, r, steps=2000, friction=10, equilibration_steps=200, timestep=0.02)
    exact = lennard_jones(np.minimum(r, CUTOFF)) - 2 * KT * np.log(r)
    assert np.ptp(profile.free_energy - exact) < 0.1 < abs(lennard_jones(CUTOFF)) / 20


def test_the_shift_follows_new_parameters():
    model = two_atoms(custom())
    simulation = simulate(model)
    for change, expected in (
        (lambda: None, -0.2),
        (lambda: simulation.context.setParameter("scale", 3), -0.3),
        (lambda: model[1].getForce(0).setParticleParameters(0, [1]), 9),
    ):
        change()
        model[1].getForce(0).updateParametersInContext(simulation.context)
        simulation.step(30)
        assert simulation._driver.potential.shift.jumps[0].pairs.over_all_pairs == pytest.approx(expected / CUTOFF**6)


def test_virtual_sites_count_where_openmm_puts_them():
    topology, system, positions = water("tip4pew")
    system.getForce([type(f) for f in system.getForces()].index(openmm.NonbondedForce)).setEwaldErrorTolerance(0.01)
    simulation = simulate((topology, system, positions), timestep=0.0002, platform="Reference", friction=0)
    simulation.equilibrate(60)
    simulation.step(150)
    sampler = simulation._driver.sampler
    before = sampler.current.energy
    sampler.positions[3::4] += 0.3
    sampler.evaluate()
    assert sampler.current.energy == pytest.approx(before, abs=1e-6)


def test_a_jump_that_cannot_be_removed_is_a_warning():
    force = openmm.CustomHbondForce("distance(d1, a1)")
    with pytest.warns(GHMCWarning, match="CustomHbondForce may jump"):
        simulate(two_atoms(force))


def test_checkpoints_and_runs_keep_their_energy(tmp_path):
    for build in (simulate, lambda *given, **keywords: on_the_integrator(*given, **keywords)[0]):
        old, new, file = build(two_atoms(), cutoff_energy="plain"), build(two_atoms()), io.BytesIO()
        old.step(100)
        old.saveCheckpoint(file)
        new.loadCheckpoint(io.BytesIO(file.getvalue()))
        new.step(100)
        counts = getattr(new, "statistics", None) or new.integrator.statistics
        assert counts.proposals > 6
        assert new._driver.potential.shift is None if build is simulate else new.integrator._get("mark") < 2**23
    integrate(two_atoms(), R, [0.5], steps=200, cutoff_energy="plain", output=tmp_path)
    integrate(two_atoms(), R, [0.5], steps=400, output=tmp_path)
    assert RunDirectory(tmp_path).read_manifest().settings.cutoff_energy == "plain"


def test_heavy_hydrogens_change_neither_the_ensemble_nor_the_velocities_that_reporters_see():
    simulation = simulate(
        trimer(rigid=True), timestep=0.03, steps_per_proposal=3, friction=5, sampling_hydrogen_mass=15
    )
    assert simulation._driver.sampler.masses.tolist() == [30, 11, 11]
    angles = np.linspace(0, np.pi, 2001)
    exact = np.average(np.cos(angles) ** 2, weights=np.sin(angles) * np.sqrt(1 - TRIMER_C * np.cos(angles) ** 2))
    samples = np.cos(simulation.trace(Angle(0, 1, 2), 150_000)) ** 2
    assert_mean(samples, exact, cap=0.003)
    assert 1 / 3 - exact > 15 * mean_and_error(samples)[1]
    kinetic = [
        simulation.step(9) or np.array([30, 2, 20]) @ (velocities_of(simulation) ** 2).sum(1) / KT for _ in range(2000)
    ]
    assert_mean(kinetic, 7, cap=0.15)
