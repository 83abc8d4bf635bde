"""A Displacement along two points, and the Funnel about it, against plain NumPy and against OpenMM."""

import numpy as np
import pytest
from models import particles, periodic
from openmm import unit

from omm_ghmc import Displacement, Distance, Funnel, GHMCError
from omm_ghmc.geometry.coordinates.axial import Orientation, SolventInSite
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model
from omm_ghmc.support.contexts.platforms import reference_context

MASSES = np.array([12.0, 3, 20, 7, 9, 5])
BOX = np.array([[4.0, 0, 0], [1, 4, 0], [-1, 1.5, 4]])
POSITIONS = np.random.default_rng(3).normal(0, 0.35, (6, 3))
IMAGES = np.array([[0, 0, 0], [0, 0, 0], [1, -2, 0], [0, 1, 1], [0, 1, 1], [-1, 0, 2]]) @ BOX
HEIGHT = Displacement([0, 1], [3, 4], (2, [0, 1]))


def model():
    system = periodic(particles(*MASSES), 4, 4, 4)
    system.setDefaultPeriodicBoxVectors(*BOX)
    for pair in ((0, 1), (3, 4)):
        system.addConstraint(*pair, 0.5)
    return Model(None, system)


def cylindrical(vector):
    """Its height along the axis, and its distance from that."""
    axis = centre([0, 1]) - POSITIONS[2]
    axis /= np.linalg.norm(axis)
    return vector @ axis, np.linalg.norm(np.cross(vector, axis))


def centre(atoms):
    return np.average(POSITIONS[atoms], axis=0, weights=MASSES[atoms])


def cases():
    z, offset = cylindrical(centre([3, 4]) - centre([0, 1]))
    yield HEIGHT, z
    # In the cone, at the corner, which is rounded by a quarter of 0.15 nm, and in the cylinder.
    for cone_end, widening in ((z + 0.5, 0.5), (z, 0.0375), (z - 0.2, 0)):
        funnel = Funnel(HEIGHT, radius=0.2, stiffness=10, cone_end=cone_end, angle=30 * unit.degrees)
        yield funnel.coordinate, offset - 0.2 - widening / 3**0.5
    along_y = Funnel(Displacement(0, 5, "y"), radius=0.2, stiffness=10)
    yield along_y.coordinate, np.linalg.norm((POSITIONS[5] - POSITIONS[0])[[0, 2]]) - 0.2
    yield Orientation(3, 4, HEIGHT), np.arctan2(*cylindrical(POSITIONS[4] - POSITIONS[3])[::-1])


@pytest.mark.parametrize(("coordinate", "expected"), list(cases()))
def test_the_value_and_its_gradient_through_periodic_images(coordinate, expected):
    own = model()
    coordinates = CoordinateSet([coordinate], own.particles)
    positions = POSITIONS + IMAGES
    (value,), (gradient,) = coordinates.values_and_gradients(positions)
    assert value == pytest.approx(expected, abs=1e-9)
    for atom, row in zip(coordinates.atoms[0], gradient, strict=True):
        for axis in range(3):
            step = np.zeros((6, 3))
            step[atom, axis] = 1e-6
            slope = (coordinates.values(positions + step) - coordinates.values(positions - step))[0] / 2e-6
            assert row[axis] == pytest.approx(slope, abs=1e-7)


def test_openmm_gives_the_same_displacement():
    own = model()
    own.system.addForce(HEIGHT._force(own.particles, "switch"))
    context = reference_context(own.system)
    context.setParameter("switch", 1)
    context.setPositions(POSITIONS + IMAGES)
    expected, _ = cylindrical(centre([3, 4]) - centre([0, 1]))
    assert context.getState(energy=True).getPotentialEnergy()._value == pytest.approx(expected, abs=1e-7)


def test_the_solvent_in_a_site_is_counted_in_any_image():
    positions = POSITIONS.copy()
    axis = centre([0, 1]) - POSITIONS[2]
    site = centre([0, 1]) - 0.3 * axis / np.linalg.norm(axis)
    counter = CoordinateSet([SolventInSite(HEIGHT, -0.3, [5])], model().particles)
    for distance, count in ((0.1, 1), (0.4, 0.5), (0.9, 0)):
        positions[5] = site + [0, distance, 0]
        assert counter.values(positions + IMAGES)[0] == pytest.approx(count, abs=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Displacement(0, 1, (2, 2)), "repeated point"),
        (lambda: Displacement(0, 1, (2, 3, 4)), "pair of points"),
        (lambda: Displacement(0, 1, 2), "pair of points"),
        (lambda: Funnel(Distance(0, 1), radius=0.2, stiffness=10), "lies about a Displacement"),
        (lambda: Funnel(HEIGHT, radius=0, stiffness=10), "radius"),
        (lambda: Funnel(HEIGHT, radius=0.2, stiffness=10, cone_end=1, angle=30), "bare number means radians"),
        (lambda: Funnel(HEIGHT, radius=0.2, stiffness=10, angle=0.5), "needs cone_end"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(GHMCError, match=message):
        make()
