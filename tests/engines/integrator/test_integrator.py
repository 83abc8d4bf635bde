"""GHMCIntegrator in a plain Simulation, on Reference and on OpenCL."""

import copy
import io
import runpy

import cvpack
import numpy as np
import openmm
import pytest
from integrators import OPENCL, on_integrator, plain, simulate
from models import (
    KT,
    PHI,
    PSI,
    SYSTEMS,
    alanine,
    assert_mean,
    assert_profile,
    chain,
    integrate,
    pair,
    pair_energy,
    positions_of,
    torsion_energy,
    trimer,
    trimer_free_energy,
    velocities_of,
    water,
    worst_bond_error,
)
from openmm import app, unit

from omm_ghmc import (
    Angle,
    ConstraintReporter,
    Dihedral,
    Distance,
    ForceCoordinate,
    FunctionCoordinate,
    GHMCError,
    GHMCIntegrator,
    GHMCWarning,
    profile_from_logs,
)
from omm_ghmc.campaign.runs.directory import RunDirectory

torus = runpy.run_path(str(SYSTEMS / "torus/torus.py"))


def test_pair():
    distances = np.linspace(0.3, 0.5, 11)
    profile = on_integrator(pair(), Distance(0, 1), distances)
    assert_profile(profile, pair_energy(distances) - 2 * KT * np.log(distances), cap=0.1)


@pytest.mark.parametrize("rigid", [False, True])
def test_trimer(rigid):
    angles = np.radians(np.arange(40, 141, 10))
    assert_profile(
        on_integrator(trimer(rigid, stiffness=3000), Angle(0, 1, 2), angles, steps=10_000),
        trimer_free_energy(angles, rigid),
        cap=0.25,
    )


def test_chain():
    profile = on_integrator(chain(), Dihedral(0, 1, 2, 3), np.arange(-180, 180, 30) * unit.degrees, steps=10_000)
    assert_profile(profile, torsion_energy(profile.values), cap=0.6)


def test_torus():
    model = app.Topology(), torus["torus_system"](), [[1.5, 0, 0]]
    keywords = {
        "temperature": torus["TEMPERATURE"],
        "timestep": 1.0,
        "steps_per_proposal": 1,
        "max_newton_iterations": 20,
    }
    simulation, integrator = simulate(model, (torus["TORUS"], 0), scheme="lie-trotter", friction=np.log(2), **keywords)
    cosines = []
    for _ in range(80_000):
        integrator.step(8)
        cosines.append(2 * (np.hypot(*positions_of(simulation)[0, :2]) - 1))
    assert_mean(cosines, 0.25, cap=0.0052)
    assert integrator.statistics.non_reversible > 0.05 * integrator.statistics.proposals


def test_kinetic_energy_is_exact_with_many_rejections():
    simulation, integrator = simulate(
        trimer(True), (Angle(0, 1, 2), 1.5), timestep=0.12 * unit.picoseconds, steps_per_proposal=1, friction=3
    )
    integrator.equilibrate(simulation, 100)
    energies = []
    for _ in range(20_000):
        simulation.step(2)
        energies.append((velocities_of(simulation) ** 2).sum(axis=1) @ [30, 2, 20] / KT)
    assert 0.2 < integrator.statistics.acceptance < 2 / 3
    assert integrator.degrees_of_freedom == 6
    assert_mean(energies, 6, cap=0.04)


@pytest.mark.parametrize("platform", ["Reference", "CPU", *OPENCL])
def test_two_coordinates_and_the_bonds_hold(platform):
    psi = ForceCoordinate(cvpack.Torsion(6, 8, 14, 16)) if platform == "Reference" else PSI
    simulation, integrator = simulate(
        alanine(), (PHI, -1.2), (psi, 180 * unit.degrees), platform=platform, steps_per_proposal=10
    )
    integrator.equilibrate(simulation, 200)
    start = positions_of(simulation)
    simulation.step(400)
    tolerance = 1e-3 if platform == "mixed" else 1e-6
    values = integrator._driver_for(simulation).coordinates.values(positions_of(simulation))
    assert np.exp(1j * values) == pytest.approx(np.exp(1j * np.array([-1.2, np.pi])), abs=tolerance)
    assert worst_bond_error(simulation.system, positions_of(simulation)) < 1e-6
    assert np.abs(positions_of(simulation) - start).max() > 0.02
    counts = integrator.statistics
    assert counts.acceptance > 0.6
    assert counts.accepted + counts.metropolis == counts.proposals


@pytest.mark.parametrize("platform", ["Reference", "CPU", *OPENCL])
def test_periodic_water_runs_and_recovers_exactly_from_a_settle_failure(platform):
    topology, system, positions = water(method=app.CutoffPeriodic)
    positions += [2.6, -1.3, 0]  # outside the box, so that a GPU platform has molecules to re-wrap
    partner = 3 * int(np.abs(np.linalg.norm(positions[::3] - positions[0], axis=1) - 0.4).argmin())
    distance = Distance([0, 1, 2], partner)
    keywords = {"platform": platform, "steps_per_proposal": 5, "timestep": 0.001}
    simulation, integrator = simulate((topology, system, positions), (distance, 0.4), **keywords)
    integrator.equilibrate(simulation, 300)
    simulation.step(600)
    counts, start = integrator.statistics, positions_of(simulation)
    assert counts.acceptance > 0.6
    assert counts.accepted + counts.metropolis == counts.proposals
    assert worst_bond_error(system, start) < 1e-5
    assert integrator._driver_for(simulation).coordinates.values(start) == pytest.approx([0.4], abs=1e-4)

    integrator.setStepSize(0.2)
    simulation.step(30)
    assert (integrator.statistics - counts).newton_forward == (integrator.statistics - counts).proposals > 3
    assert np.array_equal(positions_of(simulation), start)
    assert np.isfinite(velocities_of(simulation)).all()
    integrator.setStepSize(0.001)
    simulation.step(50)
    assert integrator.statistics.accepted > counts.accepted


@pytest.mark.parametrize("precision", OPENCL)
def test_a_gpu_platform_integrates_on_the_integrator(precision, tmp_path):
    keywords = {
        "steps": 1200,
        "steps_per_proposal": 2,
        "timestep": 0.03,
        "friction": 20,
        "equilibration_steps": 30,
        "walkers": 1,
    }
    profile = integrate(
        pair(),
        Distance(0, 1),
        [0.35],
        platform="OpenCL",
        platform_properties={"Precision": precision},
        engine="integrator",
        output=tmp_path,
        **keywords,
    )
    assert RunDirectory(tmp_path).read_manifest().options.engine == "integrator"
    assert profile.mean_force_error[0] < 1.5
    assert abs(profile.mean_force[0] + 2 * KT / 0.35) < 4 * profile.mean_force_error[0]


def test_the_system_keeps_its_energy_and_forces():
    topology, system, positions = alanine()

    def state():
        simulation = plain(system, openmm.VerletIntegrator(0.001))
        simulation.context.setPositions(positions)
        return simulation.context.getState(energy=True, forces=True)

    before = state()
    for _ in range(40):  # more integrators than there are force groups
        GHMCIntegrator(system, temperature=300, timestep=0.002, constraints=[(PSI, 1)])
    simulation, integrator = simulate(
        (topology, system, positions), (PHI, None), (ForceCoordinate(cvpack.Distance(1, 18)), None)
    )
    simulation.step(200)
    assert integrator.statistics.accepted
    assert state().getPotentialEnergy() == before.getPotentialEnergy()
    assert np.array_equal(state().getForces(asNumpy=True)._value, before.getForces(asNumpy=True)._value)
    assert not any(simulation.context.getParameters().values())


def test_reporters_checkpoints_and_xml(tmp_path):
    simulation, integrator = simulate(alanine(), (PHI, -1.2), timestep="auto", friction=20)
    integrator.equilibrate(simulation, 500)
    simulation.step(110)
    simulation.saveCheckpoint(str(tmp_path / "a.chk"))
    simulation.step(200)
    end, counts = positions_of(simulation), integrator.statistics
    simulation.loadCheckpoint(str(tmp_path / "a.chk"))
    simulation.step(200)
    assert np.array_equal(positions_of(simulation), end)
    assert integrator.statistics == counts

    log = io.StringIO()
    simulation.reporters += [
        app.StateDataReporter(log, 50, temperature=True),
        ConstraintReporter(tmp_path / "a.csv", 50),
    ]
    simulation.step(10_000)
    assert_mean(np.loadtxt(io.StringIO(log.getvalue())), 300, cap=8)
    assert profile_from_logs([tmp_path / "a.csv"]).values == pytest.approx([-1.2])

    system, raw = (
        openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(x)) for x in (simulation.system, integrator)
    )
    revived = plain(system, raw)
    revived.context.setPositions(end)
    revived.step(500)
    assert GHMCIntegrator.restore(raw).statistics.accepted > integrator.statistics.accepted
    assert copy.copy(integrator).targets == raw.targets == [-1.2]


def test_switching_from_langevin(tmp_path):
    topology, system, positions = alanine()
    langevin = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    langevin.setRandomNumberSeed(1)
    warm = plain(system, langevin)
    warm.context.setPositions(positions)
    warm.step(1000)
    warm.saveCheckpoint(str(tmp_path / "a.chk"))
    warm.saveState(str(tmp_path / "a.xml"))
    for kind in ("checkpoint", "state"):
        simulation, integrator = simulate((topology, system, positions), (PHI, None))
        if kind == "checkpoint":
            simulation.loadCheckpoint(str(tmp_path / "a.chk"))
        else:
            integrator.load_state(simulation, tmp_path / "a.xml")
        assert positions_of(simulation) == pytest.approx(positions_of(warm))
        simulation.step(1000)
        assert 30 < integrator.statistics.proposals < 50
        assert integrator.statistics.acceptance > 0.6
        assert simulation.currentStep == 2000


def test_targets_change_between_steps():
    simulation, integrator = simulate(pair(), (Distance(0, 1), 0.35), steps_per_proposal=1)
    integrator.set_target(0, 0.351)
    simulation.step(1)
    assert np.linalg.norm(np.diff(positions_of(simulation), axis=0)) == pytest.approx(0.351, abs=1e-7)
    integrator.set_target(0, 5 * unit.angstrom)
    with pytest.raises(GHMCError, match="equilibrate"):
        simulation.step(1)
    integrator.equilibrate(simulation.context, 50)
    simulation.step(10)
    assert np.linalg.norm(np.diff(positions_of(simulation), axis=0)) == pytest.approx(0.5, abs=1e-7)
    assert integrator.statistics.proposals == 11


def test_accepting_nothing_is_warned_about():
    simulation, _ = simulate(alanine(), timestep=0.05)
    with pytest.warns(GHMCWarning, match="smaller time step"):
        simulation.step(200)


@pytest.mark.parametrize(
    "build",
    [
        lambda: simulate(water("tip4pew")),
        lambda: simulate(water(), (Distance([0, 3], 6), None)),
        lambda: simulate(pair(), (FunctionCoordinate(lambda x: (0, x)), None)),
        lambda: simulate(alanine(), (PHI, None), (PSI, None), (Distance(1, 18), None)),
        lambda: simulate(pair(), friction=[1, 2]),
        lambda: simulate(pair(), inequalities=[(Distance(0, 1), None, 1)]),
    ],
)
def test_what_it_cannot_do_points_to_the_driver(build):
    with pytest.raises(GHMCError, match="GHMCSimulation"):
        build()
