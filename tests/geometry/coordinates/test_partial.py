"""Coordinates on the rows of a region equal those on all atoms."""

import numpy as np
import pytest
from models import particles, periodic, springs

from omm_ghmc import Displacement, Distance, FunctionCoordinate
from omm_ghmc.geometry.coordinates.partial import Rows, on_rows
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model


def product_of_heights(positions):
    gradient = np.zeros_like(positions)
    gradient[[0, 50], 2] = positions[[50, 0], 2]
    return positions[0, 2] * positions[50, 2], gradient


def test_values_and_gradients_while_some_atoms_of_each_point_move():
    """Thirty chains of three form a slab across the box's face. Only their ends count, so they have guides."""
    rng = np.random.default_rng(0)
    system = particles(*rng.uniform(1, 20, 92))
    springs(system, *[(first + k, first + k + 1) for first in range(2, 92, 3) for k in (0, 1)])
    periodic(system, 3, 3, 6)
    chains = rng.uniform([0, 0, -0.5], [3, 3, 0.5], (30, 1, 3)) % [3, 3, 6] + rng.normal(0, 0.05, (30, 3, 3))
    positions = np.vstack([[[1, 1, 1], [1.3, 1, 1]], *chains])
    ends = list(range(2, 92, 3)) + list(range(4, 92, 3))
    coordinates = [Displacement(ends, [0, 1], "z"), FunctionCoordinate(product_of_heights), Distance(0, [5, 6, 7])]
    model = Model(None, system)
    sets = CoordinateSet(coordinates[:2], model.particles), CoordinateSet(coordinates[2:], model.particles)
    moving = np.array([0, 1, 2, 5, 6, 20, 21, 22])
    rows = Rows(positions.copy(), moving)
    partial = on_rows(sets, rows)

    positions[moving] += rng.normal(0, 0.1, (len(moving), 3))
    on_the_rows = rows.positions
    on_the_rows[: len(moving)] = positions[moving]
    for whole, part in zip(sets, partial, strict=True):
        values, gradients = whole.values_and_gradients(positions)
        found_values, found_gradients = part.values_and_gradients(on_the_rows)
        assert found_values == pytest.approx(values, abs=1e-12)
        for k, (gradient, found) in enumerate(zip(gradients, found_gradients, strict=True)):
            assert found[:-1] == pytest.approx(gradient[np.isin(whole.atoms[k], moving)], abs=1e-12)
