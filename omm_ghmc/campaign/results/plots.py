"""The figures of a run. They use no global matplotlib state, so they work without a screen."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Any

import numpy as np

from omm_ghmc.estimators.core.showing import Shown
from omm_ghmc.estimators.display.drawing import band, chart, draw, places, plain, title
from omm_ghmc.estimators.profiles.binding import binding_free_energy
from omm_ghmc.estimators.profiles.culprits import BINS, Record, Watched
from omm_ghmc.estimators.profiles.profile import Profile
from omm_ghmc.sampling.statistics import OF_PROPOSALS
from omm_ghmc.support.units import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _figure(panels: int = 1) -> tuple[Figure, Any]:
    from matplotlib.figure import Figure  # slow to import, and most scripts never need it

    width = 7.5 if panels == 1 else 11  # a layout engine would take longer than all the drawing
    figure, margins = Figure(figsize=(width, 4.6)), {"left": 0.85 / width, "right": 1 - 0.45 / width, "top": 0.87}
    return figure, figure.subplots(1, panels, squeeze=False, gridspec_kw=margins | {"bottom": 0.12, "wspace": 0.32})[0]


def free_energy_figure(profile: Profile, shown: Shown) -> Figure:
    figure, panels = _figure(len(profile._axes))
    draw(profile, panels[0], shown)
    if len(panels) > 1:
        chart(panels[1], profile._axes, shown, shown.energy * profile.error, f"standard error ({shown.energy_unit})")
    return figure


def mean_force_figure(profile: Profile, shown: Shown) -> Figure:
    axes, (figure, panels) = profile._axes, _figure(2)
    factors, symbols = zip(*(shown.forces(axis.label) for axis in axes), strict=True)
    labels = [
        plain(f"+dF_rigid/d({a.label.name}) ({shown.energy_unit} per {s})") for a, s in zip(axes, symbols, strict=True)
    ]
    if len(axes) > 1:
        for k, panel in enumerate(panels):
            chart(panel, axes, shown, factors[k] * profile.mean_force[..., k], labels[k])
    else:
        band(panels[0], axes[0], shown, factors[0] * profile.mean_force, factors[0] * profile.mean_force_error)
        band(panels[1], axes[0], shown, shown.energy * profile.fixman_term, shown.energy * profile.fixman_term_error)
        panels[0].set_ylabel(labels[0])
        panels[1].set_ylabel(f"Fixman term ({shown.energy_unit})")
    return figure


def _along(profile: Profile, shown: Shown) -> tuple[Array, str]:
    """Where each window is drawn, and that axis's title."""
    axis = profile._axes[0]
    one = len(profile._axes) == 1
    return (places(axis, shown), title(axis, shown)) if one else (np.arange(profile.free_energy.size * 1.0), "window")


def convergence_figure(history: dict[float, Profile], shown: Shown, bound: list[float] | None) -> Figure:
    """How the profile, its error and one number from it changed as the samples grew."""
    final, unit, (figure, (left, middle, right)) = history[1.0], shown.energy_unit, _figure(3)
    history = {part: early for part, early in history.items() if early.free_energy.shape == final.free_energy.shape}
    gaps = {part: shown.energy * (early.free_energy - final.free_energy) for part, early in history.items() if part < 1}
    gaps, (x, name) = {part: gap - np.nanmean(gap) for part, gap in gaps.items()}, _along(final, shown)
    for part, gap in gaps.items():
        left.plot(x, gap.ravel(), label=f"first {part:.0%}")
    left.set(xlabel=name, ylabel=f"F - final F, offset removed ({unit})")
    if gaps:
        left.legend()
    middle.plot(list(gaps), [np.sqrt(np.nanmean(gap**2)) for gap in gaps.values()], "o-", label="distance from final F")
    errors = [shown.energy * np.sqrt(np.nanmean(early.error**2)) for early in history.values()]
    middle.plot(list(history), errors, "s-", label="estimated error")
    middle.set(xlabel="fraction of the samples", ylabel=f"RMS ({unit})", xlim=(0, 1.05), ylim=(0, None))
    middle.legend()
    rise = np.zeros(final.free_energy.size)
    np.add.at(rise, [int(np.nanargmax(final.free_energy)), final._lowest], [1, -1])
    values, errors = np.transpose(
        [
            binding_free_energy(early, bound)[:2]
            if bound
            else (np.nansum(rise * early.free_energy.ravel()), early._error_of(rise))
            for early in history.values()
        ]
    )
    right.errorbar(list(history), shown.energy * values, 2 * shown.energy * np.array(errors), fmt="o-", capsize=3)
    what = "binding free energy" if bound else "highest F - lowest F"
    right.set(xlabel="fraction of the samples", ylabel=f"{what} ({unit})", xlim=(0, 1.05))
    return figure


def torsion_figure(profile: Profile, shown: Shown, item: Watched, records: dict[int, Record]) -> Figure:
    figure, (left, right) = _figure(2)
    (x, name), windows = _along(profile, shown), sorted(records)
    bins = (np.arange(BINS) + 0.5) / BINS
    y = 360 * bins - 180 if item.atoms else bins
    densities = np.transpose([records[window].density for window in windows])
    image = left.pcolormesh(x[windows], y, np.sqrt(densities), shading="nearest", cmap="Blues")
    figure.colorbar(image, ax=left, label="square root of the weight")
    left.set(xlabel=name, ylabel="torsion (deg)" if item.atoms else "place in its range")
    right.plot(x[windows], [records[window].crossings for window in windows], "o-")
    right.set(xlabel=name, ylabel="crossings between basins", yscale="symlog", ylim=(0, None))
    figure.suptitle(plain(item.name), fontsize="medium")
    return figure


def work_figure(work: Array, shown: Shown) -> Figure:
    figure, (panel,) = _figure()
    up, down = (shown.energy * sign * row[np.isfinite(row)] for sign, row in zip((1, -1), work, strict=True))
    panel.hist([up, down], "auto", histtype="stepfilled", alpha=0.5, label=["upwards", "downwards, negated"])
    panel.set(xlabel=f"work ({shown.energy_unit})", ylabel="pulls")
    panel.legend()
    return figure


def acceptance_figure(profile: Profile, shown: Shown) -> Figure:
    figure, (panel,) = _figure()
    (x, along), windows = _along(profile, shown), profile.window_statistics
    bottom = np.zeros(len(windows))
    width = 0.9 * np.diff(x).min() if len(x) > 1 else 1
    for name in OF_PROPOSALS[1:]:
        shares = np.array([getattr(window, name) / max(window.proposals, 1) for window in windows])
        if shares.any():
            if len(x) > 200:  # bars would take long to draw
                panel.fill_between(x, bottom, bottom + shares, step="mid", label=name)
            else:
                panel.bar(x, shares, width, bottom=bottom, label=name)
            bottom = bottom + shares
    panel.set(xlabel=along, ylabel="share of proposals")
    panel.legend(loc="lower right")
    return figure
