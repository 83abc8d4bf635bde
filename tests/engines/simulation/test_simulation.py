"""GHMCSimulation as an OpenMM Simulation."""

import io

import mdtraj
import numpy as np
import openmm
import pytest
from models import (
    PHI,
    alanine,
    assert_mean,
    energy_of,
    pair,
    positions_of,
    simulate,
    velocities_of,
    water,
    worst_bond_error,
)
from openmm import app, unit

from omm_ghmc import Distance, FunctionCoordinate, GHMCError


def ready(target=-1.2, **keywords):
    simulation = simulate(alanine(), (PHI, target), **keywords)
    simulation.equilibrate(300)
    return simulation


def test_the_chain_does_not_depend_on_how_steps_are_split_or_on_reporters(tmp_path):
    whole, pieces = ready(), ready()
    whole.step(1000)
    pieces.reporters += [
        app.StateDataReporter(io.StringIO(), 7, temperature=True, totalEnergy=True),
        app.DCDReporter(str(tmp_path / "a.dcd"), 33),
        app.CheckpointReporter(str(tmp_path / "a.chk"), 90),
    ]
    for steps in (1, 0, 13, 486):
        pieces.step(steps)
    pieces.integrator.step(500)
    assert whole.statistics == pieces.statistics
    assert 30 < whole.statistics.proposals < 50
    assert np.array_equal(positions_of(whole), positions_of(pieces))
    assert np.array_equal(velocities_of(whole), velocities_of(pieces))
    assert pieces.currentStep == 1000
    assert pieces.context.getTime()._value == pytest.approx(2.0)


@pytest.mark.parametrize("keywords", [{}, {"timestep": "auto"}, {"target": None}])
def test_a_checkpoint_continues_the_very_same_chain(tmp_path, keywords):
    first = ready(**keywords)
    first.step(333)
    first.saveCheckpoint(tmp_path / "a.chk")
    first.step(500)
    keywords = dict(keywords)
    second = simulate(alanine(), (PHI, keywords.pop("target", -1.2)), seed=99, **keywords)
    second.loadCheckpoint(str(tmp_path / "a.chk"))
    second.step(500)
    assert np.array_equal(positions_of(first), positions_of(second))
    assert (second.statistics, second.currentStep) == (first.statistics, 833)


def test_a_checkpoint_of_another_window_gives_only_its_state():
    file = io.BytesIO()
    ready(-1.2).saveCheckpoint(file)
    other = simulate(alanine(), (PHI, -2.0))
    other.loadCheckpoint(io.BytesIO(file.getvalue()))
    assert other.targets == [-2.0]
    assert other.coordinate_values() == pytest.approx([-1.2])
    with pytest.raises(GHMCError, match="cut short"):
        other.loadCheckpoint(io.BytesIO(file.getvalue()[:-50]))


def test_stock_reporters_give_the_right_temperature_with_a_cm_motion_remover(tmp_path):
    simulation, log = ready(friction=10), io.StringIO()
    assert any(isinstance(force, openmm.CMMotionRemover) for force in simulation.system.getForces())
    hdf5 = mdtraj.reporters.HDF5Reporter(str(tmp_path / "a.h5"), 100)
    simulation.reporters += [app.StateDataReporter(log, 100, temperature=True), hdf5]
    simulation.step(150_000)
    hdf5.close()
    temperatures = np.loadtxt(io.StringIO(log.getvalue()))
    assert simulation.degrees_of_freedom == 66 - 12 - 1
    assert_mean(temperatures, 300, cap=2.5)
    with mdtraj.open(str(tmp_path / "a.h5")) as file:
        assert file.read().temperature == pytest.approx(temperatures, rel=1e-5)
    assert mdtraj.compute_phi(mdtraj.load(str(tmp_path / "a.h5")))[1] == pytest.approx(-1.2, abs=1e-3)


def test_minimising_respects_the_target():
    """Plain OpenMM, with a stiff restraint in place of the constraint, finds the same minimum."""
    simulation = simulate(alanine(), (PHI, -100 * unit.degrees))
    simulation.minimizeEnergy(tolerance=0.05)
    assert simulation.coordinate_values() == pytest.approx([np.radians(-100)], abs=1e-10)
    assert worst_bond_error(simulation.system, positions_of(simulation)) < 1e-10
    topology, system, positions = alanine()
    restraint = openmm.CustomTorsionForce(f"2e4*(theta - {np.radians(-100)})^2")
    restraint.addTorsion(4, 6, 8, 14)
    system.addForce(restraint)
    plain = app.Simulation(
        topology, system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName("Reference")
    )
    plain.context.setPositions(positions_of(simulation))
    plain.minimizeEnergy(0.05)
    assert energy_of(simulation) == pytest.approx(energy_of(plain), abs=0.02)


def test_a_start_slightly_off_is_projected_and_one_far_off_points_to_equilibrate():
    near = simulate(alanine(), (PHI, -75 * unit.degrees))
    near.step(1)
    assert near.coordinate_values() == pytest.approx([np.radians(-75)], abs=1e-10)
    near.set_target(PHI, 60 * unit.degrees)
    with pytest.raises(GHMCError, match="-75 deg, far from its target of 60 deg. Call equilibrate"):
        near.step(1)


def test_equilibration_is_not_counted_and_the_system_is_not_changed():
    model = alanine()
    before = openmm.XmlSerializer.serialize(model[1])
    simulation = simulate(model, (PHI, 1.0), timestep="auto", splitting="verlet", steps_per_proposal=25)
    with pytest.raises(GHMCError, match="equilibrate"):
        simulation.step(1)
    simulation.equilibrate(2000)
    assert (simulation.currentStep, simulation.statistics.proposals) == (0, 0)
    simulation.step(5000)
    assert 0.65 < simulation.statistics.acceptance < 0.95
    assert openmm.XmlSerializer.serialize(model[1]) == before
    assert "newton_forward" in str(simulation.statistics)


def test_the_integrators_setters_take_effect():
    simulation = ready(friction=0)
    simulation.integrator.setTemperature(600 * unit.kelvin)
    simulation.integrator.setFriction(20)
    simulation.integrator.setStepSize(1 * unit.femtosecond)
    temperatures = []
    for _ in range(400):
        simulation.step(100)
        temperatures.append(simulation.integrator.computeSystemTemperature()._value)
    assert_mean(temperatures[10:], 600, cap=10)
    assert simulation.context.getTime()._value == pytest.approx(40)


def test_an_interrupt_leaves_a_state_of_the_chain():
    calls = iter(range(3000, -1000, -1))

    def distance(x):
        if next(calls) == 0:
            raise KeyboardInterrupt
        gap = x[0] - x[1]
        return np.linalg.norm(gap), np.array([gap, -gap]) / np.linalg.norm(gap)

    simulation = simulate(pair(), (FunctionCoordinate(distance), 0.35))
    with pytest.raises(KeyboardInterrupt):
        simulation.step(100_000)
    assert 20 * simulation.statistics.proposals <= simulation.currentStep <= 30 * simulation.statistics.proposals
    assert simulation.coordinate_values() == pytest.approx([0.35], abs=1e-12)
    reached = simulation.currentStep
    simulation.step(30)
    assert simulation.currentStep == reached + 30


def test_the_default_platform_follows_the_size():
    assert simulate(alanine()).context.getPlatform().getName() == "Reference"
    assert simulate(water(), (Distance(0, 3), None)).context.getPlatform().getName() != "Reference"
    with pytest.raises(GHMCError, match="Did you mean 'Reference'"):
        simulate(alanine(), platform="Referense")
