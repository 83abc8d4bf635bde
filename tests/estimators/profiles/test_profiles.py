"""Quadrature, error bars, derived quantities and diagnostics, on made-up samples with a known answer."""

import pickle
import re
import tracemalloc

import numpy as np
import pytest
from models import KT
from scipy import integrate, signal

from omm_ghmc import GHMCError, Statistics
from omm_ghmc.campaign.windows.allocation import pilot_noise, shares
from omm_ghmc.campaign.windows.rounds import decide
from omm_ghmc.estimators.core.estimates import Series
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.profiles.assembly import assemble
from omm_ghmc.geometry.coordinates.label import Label

ANGLE, OTHER, LENGTH = (
    Label("a", "rad", 2 * np.pi, False),
    Label("b", "rad", 2 * np.pi, False),
    Label("r", "nm", None, True),
)
CIRCLE = np.radians(np.arange(-180, 180, 15))


def height(a):
    return 5 * np.cos(a - 1) + 3 * np.sin(3 * a)


def slope(a):
    return -5 * np.sin(a - 1) + 9 * np.cos(3 * a)


def walker(forces, rng, noise=0.0, count=2000, accepted=0.8):
    """Noise with a correlation time of 19 samples."""
    wander = signal.lfilter([1], [1, -0.9], rng.standard_normal((count + 100, np.size(forces))), axis=0)[100:]
    observations = np.column_stack([np.ones((count, 2)), forces + noise * wander])
    return Series(
        np.ones(count), observations, Statistics(100, int(100 * accepted), metropolis=100 - int(100 * accepted))
    )


def profile_of(
    values=CIRCLE, force=slope, noise=0.0, seed=0, label=ANGLE, edit=lambda value, walkers: walkers, **keywords
):
    rng = np.random.default_rng(seed)
    windows = [([z], edit(z, [walker(force(z), rng, noise, **keywords) for _ in range(2)])) for z in values]
    return assemble([label], windows, 300)


def surface_of(noise=0.0, swirl=0.0, skip=()):
    rng, grid = np.random.default_rng(0), np.radians(np.arange(-180, 180, 20))

    def forces(a, b):
        return [slope(a) - 2 * np.sin(a - b) + swirl * np.cos(b), 2 * np.sin(a - b) + 4 * np.cos(b)]

    windows = [([a, b], [walker(forces(a, b), rng, noise, 400) for _ in range(2)]) for a in grid for b in grid]
    return assemble([ANGLE, OTHER], [(z, [] if i in skip else w) for i, (z, w) in enumerate(windows)], 300)


def surface_height(a, b):
    return height(a) + 2 * np.cos(a - b) + 4 * np.sin(b)


def from_minimum(values):
    return values - values.min()


@pytest.mark.parametrize(
    ("values", "closed", "tolerance"),
    [(CIRCLE, True, 1e-9), (CIRCLE + 0.05 * np.sin(7 * CIRCLE), True, 0.02), (CIRCLE[3:17], False, 0.03)],
)
def test_quadrature_is_of_high_order(values, closed, tolerance):
    profile = profile_of(values)
    assert profile.free_energy == pytest.approx(from_minimum(height(profile.values)), abs=tolerance)
    assert (profile.closure is not None) == closed
    assert profile.warnings == []


def test_an_arc_across_the_seam_is_integrated_the_short_way():
    axis = Axis.through(ANGLE, np.radians([-165, 150, 165, 180, -150]))
    assert np.degrees(axis.values) == pytest.approx([150, 165, 180, 195, 210])
    assert not axis.closed


def test_error_bars_cover_and_sound_runs_are_not_flagged():
    runs = [profile_of(noise=2, seed=seed) for seed in range(100)]
    truth = height(CIRCLE)
    covered = [
        np.abs(r.free_energy - truth + truth[r.free_energy.argmin()])[r.error > 0] < 2 * r.error[r.error > 0]
        for r in runs
    ]
    assert 0.92 < np.mean(covered) < 0.985
    assert sum(bool(run.warnings) for run in runs) <= 5
    differences, errors = np.transpose([run.difference((-3, -1), (0.5, 2)) for run in runs])
    assert differences.std() == pytest.approx(errors.mean(), rel=0.25)


def test_differences_between_points_and_basins():
    profile = profile_of()

    def basin(low, high):
        return -KT * np.log(integrate.quad(lambda a: np.exp(-height(a) / KT), low, high)[0])

    assert profile.difference(-1.0, 0.4)[0] == pytest.approx(height(0.4) - height(-1.0), abs=0.01)
    assert profile.difference((-1, 1), (2, -2))[0] == pytest.approx(basin(2, 2 * np.pi - 2) - basin(-1, 1), abs=0.01)
    noisy = profile_of(noise=2)
    assert noisy.difference(CIRCLE[3], CIRCLE[4])[1] < 0.7 * np.hypot(*noisy.error[3:5])
    with pytest.raises(GHMCError, match="outside the windows"):
        profile_of(CIRCLE[3:10]).difference(-2, 2)
    with pytest.raises(GHMCError, match="two of one kind"):
        profile.difference(0, (1, 2))


def test_surface_and_its_marginals():
    surface = surface_of()
    a, b = surface.values
    assert surface.free_energy == pytest.approx(from_minimum(surface_height(a[:, None], b)), abs=1e-6)
    assert surface.mean_force.shape == (18, 18, 2)
    assert surface.warnings == []
    fine = np.linspace(-np.pi, np.pi, 400, endpoint=False)
    for name, heights in (("a", surface_height(a[:, None], fine)), ("b", surface_height(fine, b[:, None]))):
        exact = -KT * np.log(np.exp(-heights / KT).sum(axis=1))
        assert surface.marginal(name).free_energy == pytest.approx(from_minimum(exact), abs=0.02)
    assert surface.difference((a[1], b[2]), (a[5], b[9]))[0] == pytest.approx(
        surface.free_energy[5, 9] - surface.free_energy[1, 2]
    )


def test_a_surface_with_curl_or_holes_says_so():
    assert surface_of(noise=0.3).warnings == []
    assert any("curl" in warning for warning in surface_of(noise=0.3, swirl=15).warnings)
    holed = surface_of(skip=(5, 40))
    assert np.flatnonzero(np.isnan(holed.free_energy)).tolist() == [5, 40]
    assert np.nanmax(np.abs(holed.free_energy - surface_of().free_energy)) < 0.1
    assert "holes" in holed.warnings[0]


def shifted(offsets):
    def edit(value, walkers):
        if abs(value - CIRCLE[6]) < 1e-9:
            for series, offset in zip(walkers, offsets, strict=True):
                series.observations[:, 2] += offset
        return walkers

    return edit


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"force": lambda a: slope(a) + 1}, r"does not close.*6\.\d+ ±.*second coordinate"),
        ({"edit": shifted([-5, 5])}, "Walkers disagree on the mean force at a = -90 deg"),
        ({"edit": shifted([np.repeat([-4, 4], 1000)] * 2)}, "drifts.*at a = -90 deg"),
        ({"count": 10}, "Too few independent samples"),
        ({"accepted": 0.05}, "Low acceptance .5%.*energy error"),
        ({"values": CIRCLE[::4]}, "too coarse"),
        (
            {"values": np.linspace(0.28, 0.7, 7), "label": LENGTH, "force": lambda r: -300 * (0.3 / r) ** 13},
            "too coarse.*r = 0.28",
        ),
        ({"values": [0.26, 0.35], "label": LENGTH, "force": lambda r: -300 * (0.3 / r) ** 13}, "2 windows along r"),
        ({"values": np.array([-1, 0, 1]) * np.pi / 3, "force": lambda a: 30 * np.sin(3 * a)}, "3 windows along a"),
    ],
)
def test_each_diagnostic_names_its_windows(keywords, message):
    assert any(re.search(message, warning) for warning in profile_of(noise=1, **keywords).warnings)


def test_rounds_do_not_stop_at_three_windows_on_a_well_a_barrier_and_a_well():
    line = profile_of([0.3, 0.4, 0.5], lambda r: 30 * np.sin(10 * np.pi * r), noise=0.1, label=LENGTH)
    assert line.error.max() < 0.25
    assert decide(line, np.full(3, 1000.0), 0.25, 100_000, 0.1).new_values == pytest.approx([0.35, 0.45])


def test_the_error_bar_grows_where_walkers_disagree():
    assert profile_of(noise=1).mean_force_error[6] < 0.3
    assert profile_of(noise=1, edit=shifted([-5, 5])).mean_force_error[6] > 4.5


def test_a_noisy_window_and_its_neighbours_round_the_circle_get_more_steps():
    noise = {i: np.array([10.0 if i == 0 else 1.0]) for i in range(24)}
    found = shares([ANGLE], CIRCLE[:, None].tolist(), noise)
    assert np.mean(list(found.values())) == pytest.approx(1)
    assert found[0] > 2 * found[1] > 3 * found[2] > 1
    assert (found[23], found[22]) == pytest.approx((found[1], found[12]))


def test_a_wide_window_gets_more_steps_whatever_the_unit_of_its_coordinate():
    def found(scale):
        targets = [[scale * r, a] for r in (0.3, 0.31, 0.32, 0.5, 0.7) for a in (0.0, 0.2)]
        return shares([LENGTH, ANGLE], targets, {i: np.array([20 / scale, 1.0]) for i in range(10)})

    assert found(1)[6] > 3 * found(1)[2]
    assert found(10) == pytest.approx(found(1))


def test_pilots_that_disagree_count_as_noise_and_missing_ones_share_evenly():
    assert pilot_noise([[[3.0], [4.0]], [[-3.0], [4.0]], []], 1) == pytest.approx([5])
    assert shares([LENGTH], [[0.3], [0.4], [0.6]], {1: pilot_noise([], 1), 2: np.zeros(1)}) == {1: 1, 2: 1}


def test_a_large_surface_needs_memory_linear_in_its_windows():
    grid, rng = np.radians(np.arange(-180, 180, 9)), np.random.default_rng(0)
    windows = [([a, b], [walker([slope(a), slope(b)], rng, 1, 4)]) for a in grid for b in grid]
    surface = assemble([ANGLE, OTHER], windows, 300)
    tracemalloc.start()
    errors = surface.error
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000 * errors.size
    assert "covariance" not in vars(surface)
    assert errors.ravel() ** 2 == pytest.approx(pickle.loads(pickle.dumps(surface)).covariance.diagonal())
