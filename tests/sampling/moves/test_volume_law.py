"""The law of the volume where energies, frozen atoms and several held coordinates take part, against closed forms.

With n bodies that roam the box freely, the volume has the density V^n exp(-PV/kT), so that PV/kT has the mean n + 1.
"""

import numpy as np
import openmm
import pytest
from models import KT, assert_mean, particles, periodic, positions_of, simulate
from openmm import app

from omm_ghmc import Displacement, Distance, Expression, ForceCoordinate, Restraint
from omm_ghmc.sampling.moves.bodies import Bodies

BAR = 0.0602214076
SIDE = 4.0
START = np.array([[1, 1, 1], [1.1, 1.1, 1.2], [3, 2, 0.5], [3.2, 2.1, 0.7], [0.5, 3, 2], [2, 0.3, 3.5]])


def gas(masses=(10,) * 6, positions=START):
    return app.Topology(), periodic(particles(*masses), SIDE, SIDE, SIDE), np.array(positions[: len(masses)])


def reduced_volumes(simulation, pressure, count):
    """Return PV/kT after each of `count` proposals."""
    simulation.equilibrate(2400)
    sampler, box = simulation._driver.sampler, simulation._driver.model.particles.box
    volumes = [sampler.advance(25) or box.diagonal().prod() for _ in range(count)]
    return np.array(volumes) * pressure * BAR / KT


def periodic_distance(i, j):
    force = openmm.CustomBondForce("r")
    force.addBond(i, j)
    force.setUsesPeriodicBoundaryConditions(True)
    return ForceCoordinate(force)


HELD = {
    "different axes": ([Displacement(0, 1, "z"), Distance(2, 3, axes="xy")], [5, 5, 5]),
    "two pairs": ([Distance(0, 1), Distance(2, 3)], [4, 4, 4]),
    "a chain": ([Distance(0, 1), Displacement(2, 3, "x"), Displacement(1, 3, "x")], [3, 5, 5]),
    "absolute": ([Expression("z1", [0]), Expression("z1", [5]), Distance(2, 3)], [5, 5, 3]),
    "absolute and a pair": ([Distance(1, 0), Expression("x1", [0])], [4, 5, 5]),
    "raw components": ([Expression("z2 - z1", [2, 5]), Distance(0, 1, axes="xz")], [5, 6, 4]),
    "a force": ([periodic_distance(0, 1), Displacement(2, 3, "y")], [5, 4, 5]),
}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("case", HELD)
def test_a_move_keeps_the_coordinates_and_has_the_jacobian_that_it_claims(case, order):
    """The determinant is measured by finite differences, with the molecules in various images."""
    coordinates, counts = HELD[case]
    positions = START + SIDE * np.array([[0, 0, 0], [1, -1, 2], [0, 1, 0], [-1, 0, 0], [0, 0, 1], [0, 0, 0]])
    driver = simulate(gas(positions=positions), *((one, 0.1) for one in coordinates[::order]))._driver
    bodies = Bodies(driver.coordinates, driver.model.particles, positions)
    scales = np.array([1.1, 1.2, 0.7])
    moved = bodies.scaled(positions, scales)[0]
    nudges = 1e-5 * np.eye(18).reshape(18, 6, 3)
    jacobian = [(bodies.scaled(positions + nudge, scales)[0] - moved).ravel() / 1e-5 for nudge in nudges]
    assert bodies.counts.tolist() == counts
    assert np.linalg.det(jacobian) == pytest.approx(np.prod(scales**counts), rel=1e-6)
    before = driver.coordinates.values(positions)
    driver.model.particles.box[:] *= scales
    assert driver.coordinates.values(moved) == pytest.approx(before)
    assert bodies.scaled(moved, 1 / scales)[0] == pytest.approx(positions)


def test_the_volume_with_two_coordinates_over_different_axes():
    held = [(coordinate, None) for coordinate in HELD["different axes"][0]]
    assert_mean(reduced_volumes(simulate(gas(), *held, pressure=4), 4, 5000), 6, cap=0.1)


@pytest.mark.parametrize(
    "held", [Distance(0, 1), Distance(1, 0), Distance(0, [1, 2]), periodic_distance(0, 1)], ids=repr
)
def test_frozen_atoms_stay_put_while_their_ligand_is_in_another_image(held):
    positions = np.array([[1.2 + SIDE, 1, 1 - SIDE], [1, 1, 1], [1, 1.3, 1], *START[3:]])
    simulation = simulate(gas((10, 0, 0, 10, 10, 10), positions), (held, None), pressure=4)
    simulation.step(600)
    assert np.array_equal(positions_of(simulation)[1:3], positions[1:3])
    assert simulation.statistics.volume_accepted > 10 and simulation.statistics.volume_out_of_bounds == 0
    assert simulation.coordinate_values() == pytest.approx(simulation.targets)


def test_restrained_particles_do_not_roam_the_box():
    """One is tied to a frozen atom and one to a place, so two roam. Only the energy tells a move so."""
    restraints = [
        Restraint(Distance(0, 1), 30, target=0),
        Restraint(Expression("sqrt(x1^2+y1^2+z1^2)", [2]), 30, target=0),
    ]
    positions = np.array([[0.1, 0.1, 0.1], [0.2, 0, 0], [0, 0.2, 0], *START[4:]])
    simulation = simulate(
        gas((0, 10, 10, 10, 10), positions), restraints=restraints, pressure=0.5, timestep=0.05, friction=2
    )
    assert_mean(reduced_volumes(simulation, 0.5, 3000), 3, cap=0.12)


def test_the_volume_feels_the_mean_of_a_jump_at_the_cutoff():
    """A pair's energy is a constant up to the cutoff. Shifted, only its mean over the box is left, a term in 1/V."""
    height, cutoff, pressure = 150, 0.6, 10
    topology, system, positions = gas((10, 10))
    step = openmm.CustomNonbondedForce(str(height))
    step.addParticle([])
    step.addParticle([])
    step.setNonbondedMethod(step.CutoffPeriodic)
    step.setCutoffDistance(cutoff)
    system.addForce(step)
    simulation = simulate((topology, system, positions), pressure=pressure, timestep=0.03)
    volumes = np.linspace((2 * cutoff) ** 3, 200, 20001)
    reduced = volumes * pressure * BAR / KT
    ideal = volumes**2 * np.exp(-reduced)
    mean_energy = height * 4 / 3 * np.pi * cutoff**3 / volumes
    exact = np.average(reduced, weights=ideal * np.exp(-mean_energy / KT))
    assert exact - np.average(reduced, weights=ideal) > 8 * 0.25
    assert_mean(reduced_volumes(simulation, pressure, 500), exact, cap=0.25)
