"""Deterministic properties of the checked RATTLE step."""

import numpy as np
import pytest
from models import PHI, PSI, alanine, energy_of, positions_of, simulate, velocities_of, worst_bond_error
from openmm import app, unit

from omm_ghmc import Distance


def thermalised(constraints, held=((PHI, -1.2),), **keywords):
    warm = simulate(alanine(constraints), *held, timestep=0.001)
    warm.equilibrate(300)
    simulation = simulate(alanine(constraints), *held, friction=0, steps_per_proposal=1, **keywords)
    simulation.context.setState(warm.context.getState(positions=True, velocities=True))
    return simulation


def total_energy(simulation):
    return energy_of(simulation) + simulation.context.getState(energy=True).getKineticEnergy()._value


@pytest.mark.parametrize("constraints", [app.HBonds, app.AllBonds, app.HAngles])
def test_bonds_and_coordinates_hold_together(constraints):
    held = (PHI, -60 * unit.degrees), (PSI, 100 * unit.degrees), (Distance([0, 1, 2, 3], [18, 19]), 0.65)
    simulation = simulate(alanine(constraints), *held)
    simulation.equilibrate(600)
    start = positions_of(simulation)
    simulation.step(1000)
    positions, velocities = positions_of(simulation), velocities_of(simulation)
    assert simulation.statistics.acceptance > 0.5
    assert np.abs(positions - start).max() > 0.02
    assert worst_bond_error(simulation.system, positions) < 1e-11
    targets = [np.radians(-60), np.radians(100), 0.65]
    assert simulation.coordinate_values() == pytest.approx(targets, abs=1e-11)
    # A move along tangent velocities leaves the constraints only at second order.
    simulation.context.setPositions(positions + 1e-7 * velocities)
    assert worst_bond_error(simulation.system, positions + 1e-7 * velocities) < 1e-10
    assert simulation.coordinate_values() == pytest.approx(targets, abs=1e-10)


@pytest.mark.parametrize("splitting", ["verlet", "three-stage"])
@pytest.mark.parametrize("constraints", [app.HBonds, app.AllBonds])
def test_reversing_the_momenta_retraces_the_path(constraints, splitting):
    simulation = thermalised(constraints, timestep=0.001, scheme="unadjusted", splitting=splitting)
    start, velocities = positions_of(simulation), velocities_of(simulation)
    simulation.step(60)
    assert np.abs(positions_of(simulation) - start).max() > 0.02
    simulation.context.setVelocities(-velocities_of(simulation))
    simulation.step(60)
    assert simulation.statistics.acceptance == 1
    assert positions_of(simulation) == pytest.approx(start, abs=1e-10)
    assert velocities_of(simulation) == pytest.approx(-velocities, abs=1e-7)


@pytest.mark.parametrize("splitting", ["verlet", "three-stage"])
def test_energy_error_is_of_second_order(splitting):
    errors = []
    for divisor in (1, 2, 4):
        simulation = thermalised(app.HBonds, timestep=0.0004 / divisor, scheme="unadjusted", splitting=splitting)
        energies = [total_energy(simulation)]
        for _ in range(30):
            simulation.step(3 * divisor)
            energies.append(total_energy(simulation))
        assert simulation.statistics.acceptance == 1
        errors.append(np.std(energies))
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(4, rel=0.1)


def test_a_rejection_restores_the_state_with_momenta_reversed():
    simulation = thermalised(app.HBonds, timestep=0.05)
    simulation.step(0)
    start, velocities = positions_of(simulation), velocities_of(simulation)
    simulation.step(1)
    assert (simulation.statistics.proposals, simulation.statistics.accepted) == (1, 0)
    assert np.array_equal(positions_of(simulation), start)
    assert velocities_of(simulation) == pytest.approx(-velocities, abs=1e-12)
