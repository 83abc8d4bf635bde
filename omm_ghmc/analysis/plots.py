"""The figures of a run. They use no global matplotlib state, so they work without a screen."""

from __future__ import annotations

import io
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from ..free_energy.grid import Axis
from ..free_energy.profile import Profile
from ..free_energy.quadrature import spline
from ..sampling.statistics import Statistics
from ..units import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENERGY = "F (kJ/mol)"


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _figure(panels: int = 1) -> tuple[Figure, Any]:
    from matplotlib.figure import Figure  # slow to import, and most scripts never need it

    figure = Figure(figsize=(7.5 if panels == 1 else 11, 4.4), layout="constrained")
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def _plain(text: str) -> str:
    """matplotlib would typeset what stands between dollar signs."""
    return text.replace("$", r"\$")


def _title(axis: Axis) -> str:
    symbol = axis.label.shown_unit[1]
    return _plain(f"{axis.label.name} ({symbol})" if symbol else axis.label.name)


def _shown(axis: Axis) -> Array:
    return axis.values * axis.label.shown_unit[0]


def _fine(axis: Axis) -> tuple[Array, Array]:
    """Closely spaced points as people read them, and the matrix that interpolates to them."""
    points = np.linspace(axis.knots[0], axis.knots[-1], 240)
    return points * axis.label.shown_unit[0], spline(axis)(points)


def _band(panel: Any, axis: Axis, values: Array, errors: Array, label: str) -> None:
    (dots,) = panel.plot(_shown(axis), values, "o", markersize=3.5, label=label)
    if len(axis) > 1:
        x, matrix = _fine(axis)
        curve, width = matrix @ values, 2 * np.abs(matrix @ errors)
        panel.plot(x, curve, color=dots.get_color(), linewidth=1.2)
        panel.fill_between(x, curve - width, curve + width, color=dots.get_color(), alpha=0.25, linewidth=0)
    panel.set_xlabel(_title(axis))


def _map(figure: Figure, panel: Any, axes: list[Axis], values: Array, label: str, smooth: bool = False) -> None:
    if smooth and min(values.shape) > 1 and np.isfinite(values).all():
        (x, along), (y, across) = _fine(axes[0]), _fine(axes[1])
        heights = np.maximum(along @ values @ across.T, 0).T
        image = panel.contourf(x, y, heights, levels=20)
        panel.contour(x, y, heights, levels=image.levels, colors="white", linewidths=0.3)
    else:
        image = panel.pcolormesh(_shown(axes[0]), _shown(axes[1]), values.T, shading="nearest")
    figure.colorbar(image, ax=panel, label=label)
    panel.set(xlabel=_title(axes[0]), ylabel=_title(axes[1]))


def free_energy_figure(profile: Profile) -> Figure:
    axes = profile._axes
    figure, panels = _figure(len(axes))
    if len(axes) > 1:
        _map(figure, panels[0], axes, profile.free_energy, _ENERGY, smooth=True)
        _map(figure, panels[1], axes, profile.error, "standard error (kJ/mol)")
    else:
        _band(panels[0], axes[0], profile.free_energy, profile.error, "F = -kT ln(density)")
        if axes[0].label.shell_power:
            _band(panels[0], axes[0], *profile.jacobian_corrected(), f"F + {axes[0].label.shell_term}")
        panels[0].set_ylabel("free energy (kJ/mol)")
        panels[0].legend(title="band: 2 standard errors")
    if profile.warnings:
        figure.suptitle(f"{len(profile.warnings)} warning(s): see report.html before using this", color="firebrick")
    return figure


def mean_force_figure(profile: Profile) -> Figure:
    axes = profile._axes
    figure, panels = _figure(2)
    labels = [_plain(f"+dF_rigid/d({a.label.name}) (kJ/mol per {a.label.symbol or 'unit'})") for a in axes]
    if len(axes) > 1:
        for k, panel in enumerate(panels):
            _map(figure, panel, axes, profile.mean_force[..., k], labels[k])
    else:
        _band(panels[0], axes[0], profile.mean_force, profile.mean_force_error, "")
        _band(panels[1], axes[0], profile.fixman_term, profile.fixman_term_error, "")
        panels[0].set_ylabel(labels[0])
        panels[1].set_ylabel("Fixman term (kJ/mol)")
    return figure


def convergence_figure(history: dict[float, Profile]) -> Figure:
    final = history[1.0]
    figure, (left, right) = _figure(2)
    history = {fraction: early for fraction, early in history.items() if early.error.shape == final.error.shape}
    gaps = {fraction: early.free_energy - final.free_energy for fraction, early in history.items()}
    gaps = {fraction: gap - np.nanmean(gap) for fraction, gap in gaps.items() if fraction < 1}
    one = len(final._axes) == 1
    for fraction, gap in gaps.items():
        left.plot(_shown(final._axes[0]) if one else np.arange(gap.size), gap.ravel(), label=f"first {fraction:.0%}")
    left.set(xlabel=_title(final._axes[0]) if one else "window", ylabel="F - final F, offset removed (kJ/mol)")
    if gaps:
        left.legend()
    right.plot(list(gaps), [np.sqrt(np.nanmean(gap**2)) for gap in gaps.values()], "o-", label="distance from final F")
    errors = [np.sqrt(np.nanmean(early.error**2)) for early in history.values()]
    right.plot(list(history), errors, "s-", label="estimated error")
    right.set(xlabel="fraction of the run", ylabel="RMS (kJ/mol)", xlim=(0, 1.05), ylim=(0, None))
    right.legend()
    return figure


def acceptance_figure(profile: Profile) -> Figure:
    figure, (panel,) = _figure()
    axis, windows = profile._axes[0], profile.window_statistics
    one = len(profile._axes) == 1
    x, bottom = _shown(axis) if one else np.arange(len(windows)), np.zeros(len(windows))
    width = 0.9 * np.diff(x).min() if len(x) > 1 else 1
    for field in fields(Statistics)[1:]:
        shares = np.array([getattr(window, field.name) / max(window.proposals, 1) for window in windows])
        if shares.any():
            panel.bar(x, shares, width, bottom=bottom, label=field.name)
            bottom = bottom + shares
    panel.set(xlabel=_title(axis) if one else "window", ylabel="share of proposals")
    figure.legend(loc="outside right upper")
    return figure
