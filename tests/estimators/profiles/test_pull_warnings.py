"""Each warning of slow growth, on works drawn to obey Crooks's relation and then spoilt in one way."""

from dataclasses import replace

import numpy as np
import pytest
from models import KT

from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.profiles.pulls import Pulls
from omm_ghmc.estimators.profiles.work import profile_from_work
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.sampling.statistics import Statistics

LINE = Axis(Label("z", "nm", None, False), np.linspace(0, 1, 6), False)
CIRCLE = Axis(Label("phi", "rad", 2 * np.pi, False), np.arange(12) * np.pi / 6, True)
HEALTHY = Statistics(100, 90, metropolis=10)


def draw(heights, each=25, spread=0.2, seed=0):
    """Eight chains. The work of each leg is Gaussian, and dissipates half its variance."""
    rng, chains = np.random.default_rng(seed), []
    for number in range(8):
        rises = np.diff(heights[::-1] if number % 2 else heights)
        legs = rng.normal(rises + spread**2 / 2, spread, (each, len(rises)))
        works = np.column_stack([np.zeros(each), legs.cumsum(axis=1)])
        chains.append(Pulls(works, np.ones_like(works), np.ones_like(works), np.zeros((*works.shape, 0))))
    return chains


def analyse(chains, axis=LINE, statistics=HEALTHY):
    return profile_from_work(axis, chains, 300, [], [statistics] * 8)


def with_work(chain, extra):
    return replace(chain, works=chain.works + np.outer(extra, np.linspace(0, 1, chain.works.shape[1])))


@pytest.mark.parametrize("each", [2, 3, 25])
def test_sound_pulls_get_no_warning(each):
    profile = analyse(draw(LINE.values, each))
    assert profile.warnings == []
    assert abs(profile.free_energy[-1] - KT) < 4 * profile.error[-1]


def test_chains_that_disagree_widen_the_error():
    chains = draw(LINE.values)
    sound = analyse(chains)
    chains[0], chains[1] = with_work(chains[0], 2.0), with_work(chains[1], -2.0)
    profile = analyse(chains)
    assert profile.warnings[0].startswith("Chains disagree on the work of the pulls from z = 0 nm; z = 1 nm.")
    assert profile.error[-1] > 6 * sound.error[-1]


def test_drift():
    chains = draw(LINE.values)
    chains[1::2] = [with_work(chain, np.where(np.arange(25) < 12, 0.7, 0)) for chain in chains[1::2]]
    (warning,) = analyse(chains).warnings
    assert warning.startswith("The work drifts between the first and second half of the pulls from z = 1 nm.")


def test_too_few_pulls():
    assert analyse(draw(LINE.values, each=1)).warnings[-1].startswith("Too few pulls")


def test_pulls_that_repeat_each_other_are_too_few():
    chains = draw(LINE.values)
    slow = np.cos(np.linspace(0, 1.5 * np.pi, 25) + np.array([[0], [0.5], [1], [1.5]]) * np.pi)
    chains[::2] = [with_work(chain, 4 * extra) for chain, extra in zip(chains[::2], slow, strict=True)]
    assert "Too few independent samples for a reliable error bar at z = 0 nm. Raise pulls." in analyse(chains).warnings


def test_uneven_weights():
    chains = draw(LINE.values)
    chains[0].mass_weights[0, 2] = chains[0].weights[0, 2] = 1e3
    assert analyse(chains).warnings[0].startswith("The weights leave too small an effective sample size at z = 0.4 nm.")


@pytest.mark.parametrize(
    ("statistics", "message"),
    [
        (Statistics(100, 5, metropolis=95), "Low acceptance (5%) at z = 0 nm; z = 1 nm: the energy error"),
        (replace(HEALTHY, volume_moves=100, volume_out_of_bounds=30), "30% of the volume moves"),
    ],
)
def test_moves_that_fail(statistics, message):
    (warning,) = analyse(draw(LINE.values), statistics=statistics).warnings
    assert warning.startswith(message)


def test_a_circle_that_does_not_close():
    assert analyse(draw(np.sin(CIRCLE.knots), spread=0.1), CIRCLE).warnings == []
    profile = analyse(draw(np.sin(CIRCLE.knots) + 0.1 * CIRCLE.knots, spread=0.1), CIRCLE)
    assert profile.warnings[0].startswith("The profile does not close")


def test_values_too_far_apart_to_interpolate():
    (warning,) = analyse(draw(np.array([0, 0, -8, 0, 0, 0]))).warnings
    assert warning.startswith("The grid is too coarse") and "Add values there" in warning
