"""κ from drawn pairs of shots: its error, and its warnings."""

import re

import numpy as np
import pytest

from omm_ghmc.estimators.kinetics.transmission import Pairs, estimate_transmission, frame_of_pair

TIMES = np.linspace(0.1, 1, 10)


def pairs(rng, frames, returns_at):
    """The upward shot of each pair comes back at its time in `returns_at`, and the downward one never."""
    speeds = np.abs(rng.normal(size=len(frames)))
    upward = np.where(returns_at[:, None] > TIMES, 9.0, -1.0)
    return Pairs(TIMES, frames % 2, frames // 2, np.ones(len(frames)), speeds, upward, np.full(upward.shape, -9.0))


def test_the_error_counts_what_shots_from_one_frame_and_its_neighbours_share():
    rng = np.random.default_rng(0)
    frames = np.arange(1600) % 160
    found = []
    for _ in range(100):
        chances = rng.uniform(size=40)[frames // 8 * 2 + frames % 2]  # alike for four frames of a walker
        result = estimate_transmission(pairs(rng, frames, np.where(rng.uniform(size=1600) < chances, np.inf, 0.2)))
        assert result.warnings == []
        found.append((result.value, result.error))
    values, errors = np.transpose(found)
    assert abs(values.mean() - 0.5) < 4 * values.std() / 10
    assert 0.8 < values.std() / errors.mean() < 1.25  # for independent pairs it would be 3


@pytest.mark.parametrize(
    "frames, returns_at, expected",
    [
        (100, np.linspace(0, 2, 400), "no plateau: from 0.5 to 1 ps"),
        (5, np.full(400, np.inf), "only 5 frames.*trajectory_interval"),
        (100, np.zeros(400), "cannot be told from zero"),
    ],
)
def test_warnings(frames, returns_at, expected):
    result = estimate_transmission(pairs(np.random.default_rng(0), np.arange(400) % frames, returns_at))
    (warning,) = result.warnings
    assert re.search(expected, warning)
    assert result.error > 0


def test_frames_get_pairs_in_proportion_to_their_flux():
    fluxes = np.array([1, 0, 6, 3])
    counts = np.bincount([frame_of_pair(number, np.cumsum(fluxes), 0.3) for number in range(1, 201)])
    assert np.abs(counts - 20 * fluxes).max() <= 2 and counts[1] == 0
