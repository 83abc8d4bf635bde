"""A Profile as columns."""

import csv
import io
import re

import numpy as np

from ..free_energy.profile import Profile
from ..units import Array


def _word(text: str) -> str:
    """Safe in a header: no separators, and nothing that a spreadsheet would take for a formula."""
    return re.sub(r"\W+", "_", text).strip("_")


def columns(profile: Profile) -> dict[str, Array]:
    """Headers give the unit, the sign of the mean force, and whether 2kT ln r has been added."""
    axes, table = profile._axes, {}
    for k, (axis, values) in enumerate(zip(axes, np.meshgrid(*(a.values for a in axes), indexing="ij"), strict=True)):
        factor, symbol = axis.label.shown_unit
        header = _word(f"{axis.label.name} {symbol}")
        table[header if header and header not in table else f"coordinate{k + 1}"] = np.round(values * factor, 9) + 0
    table["free_energy_kj_per_mol"], table["error_kj_per_mol"] = profile.free_energy, profile.error
    for k, axis in enumerate(axes):
        per = _word(f"kj_per_mol_per {axis.label.symbol or 'unit'}")
        z = "z" if len(axes) == 1 else f"z{k + 1}"
        for name, values in (("", profile.mean_force), ("_error", profile.mean_force_error)):
            table[f"mean_force_plus_dFrigid_d{z}{name}_{per}"] = values.reshape(-1, len(axes))[:, k]
    table["fixman_term_kj_per_mol"], table["fixman_term_error_kj_per_mol"] = (
        profile.fixman_term,
        profile.fixman_term_error,
    )
    if len(axes) == 1 and axes[0].label.shell_power:
        name = _word(f"free_energy_plus {axes[0].label.shell_term}")
        table[f"{name}_kj_per_mol"], table[f"{name}_error_kj_per_mol"] = profile.jacobian_corrected()
    table["acceptance"] = np.array([statistics.acceptance for statistics in profile.window_statistics])
    return {name: np.ravel(values) for name, values in table.items()}


def profile_csv(profile: Profile) -> str:
    table, text = columns(profile), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    writer.writerows([f"{value:.10g}" for value in row] for row in zip(*table.values(), strict=True))
    return text.getvalue()


def conventions(profile: Profile) -> str:
    text = (
        "F is -kT ln of the coordinate's density, in kJ/mol, and includes the Fixman term. Errors are one standard "
        "error, relative to the minimum. The mean force is +dF_rigid/dz, without the Fixman term, in kJ/mol per "
        f"{' and per '.join(dict.fromkeys(axis.label.symbol or 'unit' for axis in profile._axes))}."
    )
    for term in dict.fromkeys(axis.label.shell_term for axis in profile._axes if axis.label.shell_power):
        text += f" F contains the -{term} of the growing shell; only what is named F + {term} has it removed."
    return text
