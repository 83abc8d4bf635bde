"""A System that the user changes between two calls of `step`, as far as OpenMM itself would follow."""

import integrators
import numpy as np
import openmm
import pytest
from models import KT, assert_mean, external, pair, particles, periodic, positions_of, simulate, velocities_of, water
from openmm import app

from omm_ghmc import Distance, Expression, GHMCError, GHMCWarning

ENGINES = pytest.mark.parametrize(
    "build",
    [simulate, lambda *given, **keywords: integrators.simulate(*given, **keywords)[0]],
    ids=["simulation", "integrator"],
)


def volume_of(simulation):
    return simulation.context.getState().getPeriodicBoxVolume()._value


def gap(simulation, i, j):
    positions = positions_of(simulation)
    return np.linalg.norm(positions[i] - positions[j])


def attracting_pair():
    system = particles(10, 30)
    force = openmm.NonbondedForce()
    force.addParticle(0, 0.45, 4)
    force.addParticle(0, 0.45, 4)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.6)
    system.addForce(force)
    return app.Topology(), system, np.array([[0, 0, 0], [0.5, 0, 0]])


def lennard_jones(r):
    return 16 * ((0.45 / r) ** 12 - (0.45 / r) ** 6)


def test_a_position_restraint_in_water_can_be_removed_and_another_added():
    topology, system, positions = water(method=app.CutoffPeriodic)
    external(system, "100*x^2")
    simulation = simulate((topology, system, positions), proposal_forces="quick", timestep=0.0002)
    simulation.step(30)
    for energy in (None, "3000*y"):
        if energy:
            external(system, energy)
        else:
            system.removeForce(system.getNumForces() - 1)
        simulation.context.reinitialize(preserveState=True)
        simulation.step(30)
        driver = simulation._driver
        expected = simulation.context.getState(forces=True).getForces(asNumpy=True)._value
        driver.potential.quick.evaluate(driver.sampler.positions, driver.model.particles.box, driver.potential.forces)
        assert driver.potential.forces == pytest.approx(expected, abs=3)
    assert simulation.statistics.proposals == 3


def test_the_shift_follows_a_new_cutoff_and_a_removed_force():
    model = attracting_pair()
    simulation = simulate(model)
    simulation.step(30)
    model[1].getForce(0).setCutoffDistance(0.8)
    simulation.context.reinitialize(preserveState=True)
    simulation.step(30)
    (jump,) = simulation._driver.potential.shift.jumps
    assert jump.pairs.over_all_pairs == pytest.approx(lennard_jones(0.8))
    model[1].removeForce(0)
    simulation.context.reinitialize(preserveState=True)
    simulation.step(30)
    assert simulation._driver.sampler.current.energy == 0


def test_the_integrator_warns_of_a_jump_that_it_was_not_made_for():
    model = attracting_pair()
    simulation, _ = integrators.simulate(model)
    simulation.step(30)
    model[1].removeForce(0)
    simulation.context.reinitialize(preserveState=True)
    with pytest.warns(GHMCWarning, match="still removes the old jumps"):
        simulation.step(30)


@ENGINES
def test_constraints_that_are_added_changed_and_removed(build):
    model = pair()
    simulation = build(model, steps_per_proposal=5)
    simulation.step(30)

    def step_after(change):
        change()
        simulation.context.reinitialize(preserveState=True)
        simulation.context.applyConstraints(1e-10)
        simulation.step(100)
        return gap(simulation, 0, 1), getattr(simulation.integrator, "degrees_of_freedom", None) or (
            simulation.degrees_of_freedom
        )

    assert step_after(lambda: model[1].addConstraint(0, 1, 0.3)) == pytest.approx((0.3, 5))
    assert step_after(lambda: model[1].setConstraintParameters(0, 0, 1, 0.25)) == pytest.approx((0.25, 5))
    distance, freedom = step_after(lambda: model[1].removeConstraint(0))
    assert distance > 0.26 and freedom == 6


@ENGINES
def test_new_masses_move_a_centre_and_freeze_an_atom(build):
    system = particles(10, 10, 10)
    positions = np.array([[0, 0, 0], [0.001, 0, 0], [0.001, 1, 0]])
    simulation = build((app.Topology(), system, positions), (Expression("x1", [[0, 1]]), 0.0005), friction=20)
    simulation.step(30)
    system.setParticleMass(1, 30)
    system.setParticleMass(2, 0)
    simulation.context.reinitialize(preserveState=True)
    simulation.context.setPositions(positions)
    simulation.step(300)
    after = positions_of(simulation)
    assert (after[0, 0] + 3 * after[1, 0]) / 4 == pytest.approx(0.0005, abs=1e-7)
    assert abs(after[0, 0]) > 1e-3 and np.array_equal(after[2], positions[2])


def test_velocities_belong_to_a_new_mass():
    system = particles(2)
    simulation = simulate((app.Topology(), system, [[0.1, 0, 0]]), scheme="hmc", steps_per_proposal=1)
    simulation.step(5)
    system.setParticleMass(0, 20)
    simulation.context.reinitialize(preserveState=True)
    squares = [simulation.step(1) or (velocities_of(simulation) ** 2).sum() for _ in range(400)]
    assert_mean(squares, 3 * KT / 20, cap=0.03)


def test_a_virtual_site_that_is_replaced():
    system = particles(10, 10, 0, 10)
    system.setVirtualSite(2, openmm.TwoParticleAverageSite(0, 1, 0.5, 0.5))
    positions = np.array([[0, 0, 0], [0.002, 0, 0], [0.001, 0, 0], [0.001, 0.4, 0]])
    simulation = simulate((app.Topology(), system, positions), (Distance(2, 3), 0.4))
    simulation.step(30)
    assert simulation._driver.model.particles.sites[2].thisown
    system.setVirtualSite(2, openmm.TwoParticleAverageSite(0, 1, 0.1, 0.9))
    simulation.context.reinitialize(preserveState=True)
    simulation.context.setPositions(positions)
    simulation.step(300)
    assert gap(simulation, 2, 3) == pytest.approx(0.4)


def test_reinitialising_keeps_the_chain_and_what_was_set_on_it():
    def end(reinitialize):
        simulation = simulate(pair(), (Distance(0, 1), 0.35))
        simulation.set_target(0, 0.351)
        simulation.integrator.setTemperature(500)
        simulation.integrator.setFriction(30)
        simulation.integrator.setStepSize(0.003)
        simulation.step(110)
        if reinitialize:
            simulation.context.reinitialize(preserveState=True)
        simulation.step(110)
        return simulation

    plain, rebuilt = end(False), end(True)
    assert positions_of(rebuilt) == pytest.approx(positions_of(plain), abs=1e-7)
    assert rebuilt.statistics == plain.statistics


def test_a_barostat_that_is_added_turned_off_turned_on_and_removed():
    system = periodic(particles(10, 20), 3, 3, 3)
    simulation = simulate((app.Topology(), system, [[0, 0, 0], [1, 1, 1]]))
    barostat = openmm.MonteCarloBarostat(5, 300)

    def volume_changes():
        before = volume_of(simulation), simulation.statistics.volume_moves
        simulation.step(300)
        assert simulation.statistics.volume_moves >= before[1]
        return volume_of(simulation) != before[0]

    system.addForce(barostat)
    assert not volume_changes()
    simulation.context.reinitialize(preserveState=True)
    assert volume_changes()
    barostat.setFrequency(0)
    assert not volume_changes()
    simulation.integrator.setTemperature(320)
    barostat.setFrequency(25)
    assert volume_changes()
    system.removeForce(1)
    simulation.context.reinitialize(preserveState=True)
    assert not volume_changes()


def test_a_change_that_cannot_run_is_refused_until_it_is_undone():
    model = pair()
    simulation = simulate(model, (Distance(0, 1), 0.35))
    model[1].addConstraint(0, 1, 0.35)
    simulation.context.reinitialize(preserveState=True)
    for _ in range(2):
        with pytest.raises(GHMCError, match="fixed twice"):
            simulation.step(30)
    model[1].removeConstraint(0)
    simulation.context.reinitialize(preserveState=True)
    simulation.step(30)
    assert simulation.statistics.accepted == 1


@pytest.mark.parametrize("engine", ["simulation", "integrator"])
def test_the_forces_are_read_again_only_after_an_update(engine, monkeypatch):
    model = attracting_pair()
    simulation = simulate(model, proposal_forces="quick") if engine == "simulation" else integrators.simulate(model)[0]
    simulation.step(30)
    read = []
    serialize = openmm.XmlSerializer.serialize
    monkeypatch.setattr(openmm.XmlSerializer, "serialize", lambda force: read.append(1) or serialize(force))
    simulation.step(30)
    assert not read
    model[1].getForce(0).updateParametersInContext(simulation.context)
    simulation.step(30)
    assert read
