"""A profile as a table: for programs in profile.csv, and for people on a page or a terminal."""

import csv
import io
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.estimators.core.display_units import DEFAULT_UNITS, DisplayUnits
from omm_ghmc.estimators.core.record import ProfileRecord
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.support.units import Array


@dataclass(frozen=True)
class Column:
    """A quantity and its standard error in each window of the flattened grid, in the unit shown."""

    name: str
    unit: str
    values: Array
    errors: Array


def window_values(record: ProfileRecord, coordinate: int, factor: float) -> Array:
    """Return one coordinate's value in each window of the flattened grid, times `factor`."""
    grid = np.meshgrid(*(axis.values for axis in record.axes), indexing="ij")
    return np.round(grid[coordinate] * factor, 9).ravel() + 0.0  # adding zero turns -0.0 into 0.0


def acceptances(record: ProfileRecord) -> Array:
    """Return the share of proposals accepted in each window, which is NaN where none was made."""
    return np.array([statistics.acceptance for statistics in record.window_statistics])


def free_energy_column(record: ProfileRecord, shown: DisplayUnits) -> Column:
    """Return F."""
    return _energy_column("F", record.free_energy, record.error, shown)


def fixman_column(record: ProfileRecord, shown: DisplayUnits) -> Column:
    """Return the Fixman term."""
    return _energy_column("Fixman term", record.fixman_term, record.fixman_term_error, shown)


def corrected_column(record: ProfileRecord, shown: DisplayUnits) -> Column:
    """Return F + 2kT ln r, of a profile that has that term."""
    heights, errors = record.jacobian_corrected()
    return _energy_column(f"F + {record.axes[0].label.shell_term}", heights, errors, shown)


def mean_force_column(record: ProfileRecord, coordinate: int, shown: DisplayUnits) -> Column:
    """Return the mean force along one coordinate."""
    label = record.axes[coordinate].label
    factor, symbol = shown.forces(label)
    name = f"mean force along {label.name}" if record.is_surface else "mean force"
    values, errors = _mean_force(record, coordinate)
    return Column(name, f"{shown.energy_unit} per {symbol}", factor * values, factor * errors)


def _energy_column(name: str, values: Array, errors: Array, shown: DisplayUnits) -> Column:
    return Column(name, shown.energy_unit, shown.energy * values.ravel(), shown.energy * errors.ravel())


def _mean_force(record: ProfileRecord, coordinate: int) -> tuple[Array, Array]:
    shape = (-1, len(record.axes))
    return record.mean_force.reshape(shape)[:, coordinate], record.mean_force_error.reshape(shape)[:, coordinate]


def text_table(record: ProfileRecord, shown: DisplayUnits = DEFAULT_UNITS, most_rows: int = 60) -> list[str]:
    """Return the lines of a table for a terminal. A surface, or a profile with more rows, gets none."""
    if record.is_surface or len(record.free_energy) > most_rows:
        return []
    columns = [free_energy_column(record, shown), mean_force_column(record, 0, shown)]
    if record.has_shell_term:
        columns.append(corrected_column(record, shown))
    factor, symbol = shown.values(record.axes[0].label)
    lines = [f"{symbol:>9}" + "".join(f"{column.name:>21}" for column in columns)]
    digits = f".{shown.decimals}f"
    for i, value in enumerate(window_values(record, 0, factor)):
        cells = "".join(f"{column.values[i]:12{digits}} ± {column.errors[i]:6{digits}}" for column in columns)
        lines.append(f"{value:9.4g}{cells}")
    return lines


def csv_columns(record: ProfileRecord, shown: DisplayUnits = DEFAULT_UNITS) -> dict[str, Array | NDArray[np.str_]]:
    """Return the columns of profile.csv. Users' programs read them by name, so the names never change.

    Each name gives the unit, the sign of the mean force, and whether 2kT ln r has been added.
    """
    table: dict[str, Array | NDArray[np.str_]] = {}
    unit = shown.energy_unit.lower().replace("/", "_per_")
    for k, axis in enumerate(record.axes):
        factor, symbol = _csv_units(axis.label, shown).values(axis.label)
        header = _header(f"{axis.label.name} {symbol}")
        if not header or header in table:
            header = f"coordinate{k + 1}"
        table[header] = window_values(record, k, factor)

    free_energy = free_energy_column(record, shown)
    table[f"free_energy_{unit}"] = free_energy.values
    table[f"error_{unit}"] = free_energy.errors

    for k, axis in enumerate(record.axes):
        own_units = _csv_units(axis.label, shown)
        factor, symbol = own_units.forces(axis.label)
        factor *= shown.energy / own_units.energy
        name = f"mean_force_plus_dFrigid_dz{k + 1}" if record.is_surface else "mean_force_plus_dFrigid_dz"
        values, errors = _mean_force(record, k)
        table[_header(f"{name}_{unit}_per {symbol}")] = factor * values
        table[_header(f"{name}_error_{unit}_per {symbol}")] = factor * errors

    further = {"fixman_term": fixman_column(record, shown)}
    if record.has_shell_term:
        further[_header(f"free_energy_plus {record.axes[0].label.shell_term}")] = corrected_column(record, shown)
    for name, column in further.items():
        table[f"{name}_{unit}"] = column.values
        table[f"{name}_error_{unit}"] = column.errors

    table["acceptance"] = acceptances(record)
    if record.conditions:
        conditions = shown.text("; ".join(record.conditions), record.names)
        table["conditional_on"] = np.full(record.free_energy.size, conditions)
    return table


def profile_csv(record: ProfileRecord, shown: DisplayUnits = DEFAULT_UNITS) -> str:
    """Return the text of profile.csv. No cell holds a comma, so that the simplest readers can split its lines."""
    table = csv_columns(record, shown)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    for row in zip(*table.values(), strict=True):
        writer.writerow([value.replace(",", "") if isinstance(value, str) else f"{value:.10g}" for value in row])
    return text.getvalue()


def _csv_units(label: Label, shown: DisplayUnits) -> DisplayUnits:
    """Return the units of a coordinate in profile.csv, where one in nm² or kJ/mol keeps that unit in its header."""
    return shown if label.symbol == "nm" else DEFAULT_UNITS


def _header(text: str) -> str:
    """Return a name with no separators, and nothing that a spreadsheet would take for a formula."""
    return re.sub(r"\W+", "_", text.replace("Å", "angstrom")).strip("_")
