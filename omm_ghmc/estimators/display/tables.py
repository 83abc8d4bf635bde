"""A Profile as columns and as text."""

from __future__ import annotations

import csv
import io
import re
from typing import TYPE_CHECKING

import numpy as np

from omm_ghmc.estimators.core.grid import show_window
from omm_ghmc.estimators.core.showing import USUAL, Shown
from omm_ghmc.support.units import Array

if TYPE_CHECKING:
    from omm_ghmc.estimators.profiles.profile import Profile


def _word(text: str) -> str:
    """Safe in a header: no separators, and nothing that a spreadsheet would take for a formula."""
    return re.sub(r"\W+", "_", text.replace("Å", "angstrom")).strip("_")


def columns(profile: Profile, shown: Shown = USUAL) -> dict[str, Array]:
    """Headers give the unit, the sign of the mean force, and whether 2kT ln r has been added."""
    axes, table, unit = profile._axes, {}, shown.energy_unit.lower().replace("/", "_per_")
    for k, (axis, values) in enumerate(zip(axes, np.meshgrid(*(a.values for a in axes), indexing="ij"), strict=True)):
        factor, symbol = shown.values(axis.label)
        header = _word(f"{axis.label.name} {symbol}")
        table[header if header and header not in table else f"coordinate{k + 1}"] = np.round(values * factor, 9) + 0
    table[f"free_energy_{unit}"], table[f"error_{unit}"] = (
        shown.energy * profile.free_energy,
        shown.energy * profile.error,
    )
    for k, axis in enumerate(axes):
        (factor, symbol), z = shown.forces(axis.label), "z" if len(axes) == 1 else f"z{k + 1}"
        for name, values in (("", profile.mean_force), ("_error", profile.mean_force_error)):
            header = _word(f"mean_force_plus_dFrigid_d{z}{name}_{unit}_per {symbol}")
            table[header] = factor * values.reshape(-1, len(axes))[:, k]
    pairs = {"fixman_term": (profile.fixman_term, profile.fixman_term_error)}
    if len(axes) == 1 and axes[0].label.shell_power:
        pairs[_word(f"free_energy_plus {axes[0].label.shell_term}")] = profile.jacobian_corrected()
    for name, (values, errors) in pairs.items():
        table[f"{name}_{unit}"], table[f"{name}_error_{unit}"] = shown.energy * values, shown.energy * errors
    table["acceptance"] = np.array([statistics.acceptance for statistics in profile.window_statistics])
    if profile.conditions:
        table["conditional_on"] = np.full(profile.free_energy.size, "; ".join(profile.conditions))
    return {name: np.ravel(values) for name, values in table.items()}


def profile_csv(profile: Profile, shown: Shown = USUAL) -> str:
    """No cell holds a comma, so that the simplest readers can split its lines."""
    table, text = columns(profile, shown), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    for row in zip(*table.values(), strict=True):
        writer.writerow([value.replace(",", "") if isinstance(value, str) else f"{value:.10g}" for value in row])
    return text.getvalue()


def conventions(profile: Profile, shown: Shown = USUAL) -> str:
    per = " and per ".join(dict.fromkeys(shown.forces(axis.label)[1] for axis in profile._axes))
    text = (
        f"F is -kT ln of the coordinate's density, in {shown.energy_unit}, and includes the Fixman term. Errors are "
        "one standard error, relative to the minimum. The mean force is +dF_rigid/dz, without the Fixman term, in "
        f"{shown.energy_unit} per {per}."
    )
    for term in dict.fromkeys(axis.label.shell_term for axis in profile._axes if axis.label.shell_power):
        text += f" F contains the -{term} of the growing shell; only what is named F + {term} has it removed."
    return text


def text_lines(profile: Profile, shown: Shown = USUAL, most_rows: int = 60) -> list[str]:
    """The title, a table if it is short, the extremes, and what the profile is conditional on."""
    axes, heights, energy = profile._axes, profile.free_energy, shown.energy
    lines = [f"Free energy along {' and '.join(profile.names)}"]
    if len(axes) == 1 and len(heights) <= most_rows:
        label = axes[0].label
        (factor, symbol), per = shown.values(label), shown.forces(label)[0]
        table = {
            "F": (energy, heights, profile.error),
            "mean force": (per, profile.mean_force, profile.mean_force_error),
        }
        if label.shell_power:
            table[f"F + {label.shell_term}"] = energy, *profile.jacobian_corrected()
        lines.append(f"{symbol:>9}" + "".join(f"{name:>21}" for name in table))
        for i, value in enumerate(profile.values):
            cells = "".join(
                f"{scale * values[i]:12.2f} ± {scale * errors[i]:6.2f}" for scale, values, errors in table.values()
            )
            lines.append(f"{round(value * factor, 9) + 0:9.4g}{cells}")
    return [*lines, headline(profile, shown), *remarks(profile)]


def headline(profile: Profile, shown: Shown = USUAL) -> str:
    heights, unit = profile.free_energy, shown.energy_unit
    lowest = tuple(map(int, np.unravel_index(profile._lowest, heights.shape)))
    return (
        f"Minimum at {show_window(profile._axes, lowest, shown)}; range {shown.energy * np.nanmax(heights):.2f} {unit}"
        f"; largest error {shown.energy * np.nanmax(profile.error):.2f} {unit}; {profile.statistics.acceptance:.0%} of "
        "proposals accepted."
    )


def remarks(profile: Profile) -> list[str]:
    conditions = f"This profile is conditional on: {'; '.join(profile.conditions)}."
    return [conditions] * bool(profile.conditions) + profile.notes
