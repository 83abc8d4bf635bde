"""A fitted model is a smooth, bounded potential that learns what it is shown."""

import json

import numpy as np
import pytest
import reacting
from models import KT

from omm_ghmc.forces.surrogates.fitted import describe_model, fitted_energy, rebuild_model
from omm_ghmc.forces.surrogates.pairs import closeness, near_pairs
from omm_ghmc.forces.surrogates.regression import Regression


def truth(positions):
    gaps = positions[[0, 2]] - positions[1]
    lengths = np.linalg.norm(gaps, axis=1)
    energies, slopes = reacting.morse(lengths)
    pulls = (slopes / lengths)[:, None] * gaps
    return energies.sum(), np.array([-pulls[0], pulls.sum(axis=0), -pulls[1]])


def shaken(count, size, seed):
    return reacting.START + np.random.default_rng(seed).normal(0, size, (count, 3, 3))


@pytest.fixture(scope="module")
def model():
    pairs = near_pairs(reacting.START, np.zeros((3, 3)), np.full(3, np.inf), range(3))
    regression = Regression(pairs, np.ones(3, bool), np.arange(3), reacting.START)
    regression.capacity = 30  # so that it has to forget
    for positions in shaken(45, 0.006, seed=1):
        regression.add(positions, *truth(positions))
    return rebuild_model(json.loads(json.dumps(describe_model(regression.model(KT)))))


def test_it_foresees_new_structures(model):
    forces = np.zeros((3, 3))
    errors = []
    for positions in shaken(20, 0.003, seed=2):
        energy, true_forces = truth(positions)
        errors.append(fitted_energy(model, positions, forces) - energy)
        assert np.abs(forces - true_forces).max() < 5  # of some 400 kJ/mol/nm
    assert np.std(errors) < 0.01 * KT


@pytest.mark.parametrize("size", [0.003, 0.05], ids=["within the walls", "beyond them"])
def test_its_forces_are_the_gradient_of_its_energy(model, size):
    forces, unused = np.zeros((2, 3, 3))
    for positions, direction in zip(shaken(5, size, seed=3), shaken(5, 1, seed=4), strict=True):
        fitted_energy(model, positions, forces)
        ahead, behind = (fitted_energy(model, positions + step * direction, unused) for step in (1e-6, -1e-6))
        assert (behind - ahead) / 2e-6 == pytest.approx(np.vdot(forces, direction), rel=1e-4, abs=0.05)


def test_it_has_no_hole_far_from_its_data(model):
    forces = np.zeros((3, 3))
    lowest = fitted_energy(model, reacting.START, forces)
    assert min(fitted_energy(model, positions, forces) for positions in shaken(3000, 0.1, seed=5)) > lowest - KT


def test_pairs_cover_every_image_within_reach_in_a_small_skewed_cell():
    box = np.array([[0.3, 0, 0], [0.15, 0.26, 0], [-0.1, 0.1, 0.4]])
    positions = np.array([[0.02, 0.03, 0.01], [1.1, -0.6, 0.9]])
    pairs = near_pairs(positions, box, np.array([0.55, 0]), range(2))
    lattice = (np.indices((21, 21, 21)).reshape(3, -1).T - 10) @ box
    distances = np.linalg.norm(positions[1] - positions[0] + lattice, axis=1)
    expected = 1 / np.hypot(distances[distances < 0.55], 0.05)
    assert np.sort(closeness(pairs, positions)) == pytest.approx(np.sort(expected))
