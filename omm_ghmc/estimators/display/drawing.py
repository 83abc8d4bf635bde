"""A Profile on matplotlib's Axes."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.core.quadrature import spline
from omm_ghmc.estimators.core.showing import Shown
from omm_ghmc.support.units import Array

if TYPE_CHECKING:
    from omm_ghmc.estimators.profiles.profile import Profile

_HIGHEST_CONTOUR = 24  # kT; peaks above it would leave the basins without detail


def plain(text: str) -> str:
    """matplotlib would typeset what stands between dollar signs."""
    return text.replace("$", r"\$")


def title(axis: Axis, shown: Shown) -> str:
    symbol = shown.values(axis.label)[1]
    return plain(f"{axis.label.name} ({symbol})" if symbol else axis.label.name)


def places(axis: Axis, shown: Shown) -> Array:
    return axis.values * shown.values(axis.label)[0]


def label_axis(side: Any, axis: Axis, shown: Shown) -> None:
    from matplotlib.ticker import MultipleLocator

    side.set_label_text(title(axis, shown))
    if axis.label.symbol == "rad" and np.ptp(axis.values) > 3:
        side.set_major_locator(MultipleLocator(60))


def _fine(axis: Axis, shown: Shown) -> tuple[Array, Array]:
    """Closely spaced points as people read them, and the matrix that interpolates to them."""
    points = np.linspace(axis.knots[0], axis.knots[-1], 240)
    return points * shown.values(axis.label)[0], spline(axis)(points)


def band(panel: Any, axis: Axis, shown: Shown, values: Array, errors: Array, label: str = "") -> None:
    (dots,) = panel.plot(places(axis, shown), values, "o", markersize=3.5, label=label)
    if len(axis) > 1:
        x, matrix = _fine(axis, shown)
        curve, width = matrix @ values, 2 * np.abs(matrix @ errors)
        panel.plot(x, curve, color=dots.get_color(), linewidth=1.2)
        panel.fill_between(x, curve - width, curve + width, color=dots.get_color(), alpha=0.25, linewidth=0)
    label_axis(panel.xaxis, axis, shown)


def chart(panel: Any, axes: list[Axis], shown: Shown, values: Array, label: str, ceiling: float = 0) -> None:
    """A value for each window of a surface. With a `ceiling`, as smooth contours up to there."""
    from matplotlib.ticker import MaxNLocator

    if ceiling and min(values.shape) > 1 and np.isfinite(values).all():
        (x, along), (y, across) = _fine(axes[0], shown), _fine(axes[1], shown)
        heights = np.maximum(along @ values @ across.T, 0).T
        levels = MaxNLocator(14, steps=[1, 2, 2.5, 5, 10]).tick_values(0, min(heights.max(), ceiling) + 1e-9)
        image = panel.contourf(x, y, heights, levels=levels, extend="max" if heights.max() > levels[-1] else "neither")
        panel.contour(x, y, heights, levels=levels, colors="white", linewidths=0.3)
        lowest = np.unravel_index(values.argmin(), values.shape)
        panel.plot(*(places(axis, shown)[i] for axis, i in zip(axes, lowest, strict=True)), "w+")
    else:
        image = panel.pcolormesh(
            places(axes[0], shown), places(axes[1], shown), values.T, shading="nearest", cmap="magma"
        )
    panel.figure.colorbar(image, ax=panel, label=label, shrink=0.85)
    panel.set_box_aspect(1)
    label_axis(panel.xaxis, axes[0], shown)
    label_axis(panel.yaxis, axes[1], shown)


def draw(profile: Profile, panel: Any, shown: Shown) -> Any:
    axes, energy, name = profile._axes, shown.energy, f"free energy ({shown.energy_unit})"
    if len(axes) > 1:
        chart(panel, axes, shown, energy * profile.free_energy, name, energy * _HIGHEST_CONTOUR * profile._kt)
    else:
        band(panel, axes[0], shown, energy * profile.free_energy, energy * profile.error, "F = -kT ln(density)")
        if axes[0].label.shell_power:
            heights, errors = profile.jacobian_corrected()
            band(panel, axes[0], shown, energy * heights, energy * errors, f"F + {axes[0].label.shell_term}")
        panel.set_ylabel(name)
        panel.legend(title="band: 2 standard errors")
    lines = textwrap.wrap(plain(f"Conditional on {'; '.join(profile.conditions)}"), 80)[:3] * bool(profile.conditions)
    lines += [f"{len(profile.warnings)} warning(s): read them before using this"] * bool(profile.warnings)
    panel.set_title("\n".join(lines), fontsize="small", color="firebrick" if profile.warnings else "black")
    return panel
