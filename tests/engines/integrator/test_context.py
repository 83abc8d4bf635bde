"""What can change between making a GHMCIntegrator and running it: the System, the Context and the platform."""

import pickle

import numpy as np
import openmm
import pytest
from integrators import needs_opencl, on_integrator, plain, simulate
from models import PHI, alanine, external, integrate, pair, particles, positions_of, water
from models import simulate as on_the_driver
from openmm import app, unit

from omm_ghmc import Distance, Expression, ForceCoordinate, GHMCError, GHMCIntegrator
from omm_ghmc.campaign.runs.directory import RunDirectory


def gas():
    """In a periodic box, with the last atom outside it."""
    system, force = particles(40, 40, 40), openmm.NonbondedForce()
    force.setNonbondedMethod(force.CutoffPeriodic)
    for _ in range(3):
        force.addParticle(0, 0.3, 0)
    system.addForce(force)
    return app.Topology(), system, np.array([[0.5, 0.5, 0.5], [0.9, 0.4, 0.6], [0.5, 0.7, -0.3]])


def engine_of(folder):
    return RunDirectory(folder).read_manifest().options.engine


@pytest.mark.parametrize(
    ("build", "force"),
    [
        (on_the_driver, lambda: openmm.AndersenThermostat(300, 1)),
        (lambda model: simulate(model)[0], lambda: openmm.MonteCarloBarostat(1, 300)),
        (lambda model: simulate(model)[0], lambda: openmm.AndersenThermostat(300, 1)),
    ],
)
def test_a_barostat_or_thermostat_that_is_added_later_is_refused_once_it_takes_effect(build, force):
    """The driver follows a barostat that is added later, so it refuses only the thermostat."""
    simulation = build(gas())
    simulation.system.addForce(force())
    simulation.step(30)
    simulation.context.reinitialize(preserveState=True)
    with pytest.raises(GHMCError, match=r"constant volume|own thermostat"):
        simulation.step(30)


def test_a_force_in_a_helpers_group_is_refused():
    simulation, _ = simulate(alanine(), (PHI, None))
    simulation.step(30)
    external(simulation.system, "x^2", group=31)
    simulation.context.reinitialize(preserveState=True)
    with pytest.raises(GHMCError, match="CustomExternalForce is in force group 31"):
        simulation.step(30)


def test_regrouped_helpers_are_refused():
    system = alanine()[1]
    integrator = GHMCIntegrator(system, temperature=300, timestep=0.002)
    for i, force in enumerate(system.getForces()):
        force.setForceGroup(i)
    with pytest.raises(GHMCError, match="no longer in their force groups"):
        plain(system, integrator).step(1)


def test_the_clock_and_saved_files_follow_a_tuned_step(tmp_path):
    simulation, integrator = simulate(alanine(), (PHI, -1.2), timestep="auto")
    integrator.equilibrate(simulation, 500)
    tuned = integrator.getStepSize()._value
    assert tuned > 0.0022
    simulation.step(100)
    simulation.saveCheckpoint(str(tmp_path / "a.chk"))
    simulation.saveState(str(tmp_path / "a.xml"))
    integrator.setStepSize(0.001)
    simulation.step(100)
    assert simulation.context.getTime()._value == pytest.approx(100 * tuned + 0.1)
    for load, name in ((app.Simulation.loadCheckpoint, "a.chk"), (app.Simulation.loadState, "a.xml")):
        later, _ = simulate(alanine(), (PHI, -1.2), timestep="auto")
        load(later, str(tmp_path / name))
        later.step(50)
        assert later.context.getTime()._value == pytest.approx(150 * tuned)


def test_its_state_opens_under_the_driver(tmp_path):
    simulation, _ = simulate(alanine(), (PHI, None))
    simulation.step(100)
    simulation.saveState(str(tmp_path / "a.xml"))
    other = on_the_driver(alanine(), (PHI, None))
    other.loadState(str(tmp_path / "a.xml"))
    assert positions_of(other) == pytest.approx(positions_of(simulation))
    assert other.currentStep == 100


def test_it_crosses_to_another_process():
    _, system, positions = pair()
    integrator = GHMCIntegrator(system, temperature=300, timestep=0.002, constraints=[(Distance(0, 1), None)], seed=1)
    simulation = plain(system, pickle.loads(pickle.dumps(integrator)))
    simulation.context.setPositions(positions)
    simulation.step(100)
    assert simulation.integrator.statistics.accepted > 1


def test_a_force_coordinate_leaves_the_seed_alone():
    def end():
        distance = openmm.CustomBondForce("r")
        distance.addBond(1, 18)
        simulation, integrator = simulate(alanine(), (ForceCoordinate(distance), None))
        integrator.equilibrate(simulation, 50)
        simulation.step(100)
        return positions_of(simulation)

    assert np.array_equal(end(), end())


@needs_opencl
def test_a_coordinate_that_a_gpu_would_wrap_is_refused():
    reference = gas()[2] + np.random.default_rng(0).normal(0, 0.1, (3, 3))
    for held in ((ForceCoordinate(openmm.RMSDForce(reference)), None), (Expression("z1", [2]), -0.3)):
        with pytest.raises(GHMCError, match="wrapped into the periodic box"):
            simulate(gas(), held, platform="mixed")[0].step(600)
    simulation, integrator = simulate(gas(), (Expression("z1", [0]), None), platform="mixed")
    simulation.step(600)
    assert integrator.targets == pytest.approx([0.5])


@needs_opencl
def test_a_campaign_takes_the_driver_for_a_coordinate_that_a_gpu_would_wrap(tmp_path):
    keywords = {"steps": 400, "timestep": 0.01, "equilibration_steps": 10, "walkers": 1}
    profile = integrate(gas(), Expression("z1", [2]), [-0.3], platform="OpenCL", output=tmp_path, **keywords)
    assert engine_of(tmp_path) == "driver"
    assert profile.mean_force == pytest.approx([0], abs=1e-3)


def test_a_campaign_refuses_at_once_what_its_integrator_would():
    topology, system, positions = water()
    atoms = list(topology.atoms())
    topology.addBond(atoms[0], atoms[3])  # the System does not know this bond
    with pytest.raises(GHMCError, match="engine='integrator' cannot run this"):
        on_integrator((topology, system, positions), Distance([0, 3], 6), [0.4])


def test_a_campaign_goes_on_under_the_driver_and_after_its_system_has_gained_helpers(tmp_path):
    model = pair()
    before = on_integrator(model, Distance(0, 1), [0.35], steps=1000, output=tmp_path)
    GHMCIntegrator(model[1], temperature=300 * unit.kelvin, timestep=0.002)
    after = on_integrator(model, Distance(0, 1), [0.35], steps=2000, output=tmp_path, engine="driver")
    assert engine_of(tmp_path) == "driver"
    assert after.statistics.proposals == pytest.approx(2 * before.statistics.proposals, rel=0.05)
