"""The tables of report.html, with headers in words and every number in the units shown."""

import math
from collections.abc import Mapping

import numpy as np

from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.engines.driver.regions import describe_cycle
from omm_ghmc.estimators.core.display_units import DisplayUnits
from omm_ghmc.estimators.core.record import ProfileRecord
from omm_ghmc.estimators.display import tables, wording
from omm_ghmc.estimators.display.drawing import axis_title
from omm_ghmc.sampling.statistics import OF_PROPOSALS, Statistics
from omm_ghmc.support.options.declaration import Declared

from . import markup
from .results import Results

_MISSING = "–"
_MOST_DECIMALS = 4
_MOST_LISTED = 8  # items of a list in one cell


def values(record: ProfileRecord, shown: DisplayUnits, with_acceptance: bool) -> str:
    """Return the table of results, with a row for each window."""
    listed: list[tuple[str, list[str]]] = []  # the header and the cells of each column
    if record.is_surface:
        listed.append(("row", [str(row + 1) for row in range(record.free_energy.size)]))
    for k, axis in enumerate(record.axes):
        factor, _ = shown.values(axis.label)
        listed.append((axis_title(axis, shown), [f"{value:.5g}" for value in tables.window_values(record, k, factor)]))

    columns = [tables.free_energy_column(record, shown)]
    if record.has_shell_term:
        columns.append(tables.corrected_column(record, shown))
    columns += [tables.mean_force_column(record, k, shown) for k in range(len(record.axes))]
    columns.append(tables.fixman_column(record, shown))
    listed += [(f"{column.name} ({column.unit})", _with_errors(column)) for column in columns]
    if with_acceptance:
        listed.append(("accepted", [_percentage(share) for share in tables.acceptances(record)]))

    header = [name for name, _ in listed]
    rows = list(zip(*(texts for _, texts in listed), strict=True))
    return markup.table(header, rows) + markup.paragraphs(["profile.csv has these numbers with all their digits."])


def _with_errors(column: tables.Column) -> list[str]:
    """Write each value ± its error, with the decimals that give a typical error two digits."""
    typical_error = float(np.nanmedian(column.errors))
    decimals = 2
    if typical_error > 10.0**-_MOST_DECIMALS:
        decimals = int(np.clip(1 - math.floor(math.log10(typical_error)), 0, _MOST_DECIMALS))
    return [
        f"{value:z.{decimals}f} ± {error:.{decimals}f}" if math.isfinite(value) else _MISSING
        for value, error in zip(column.values, column.errors, strict=True)
    ]


def _percentage(share: float) -> str:
    return f"{share:.1%}" if math.isfinite(share) else _MISSING


def outcomes(statistics: Statistics) -> str:
    """Return the table of what became of the proposals and of the further moves."""
    counts = [("proposals", name, getattr(statistics, name), statistics.proposals) for name in OF_PROPOSALS[1:]]
    counts += [
        ("jumps", "accepted", statistics.jumps_accepted, statistics.jumps),
        ("volume moves", "accepted", statistics.volume_accepted, statistics.volume_moves),
        ("volume moves", "out of bounds", statistics.volume_out_of_bounds, statistics.volume_moves),
        ("local moves", "accepted", statistics.local_accepted, statistics.local_moves),
    ]
    rows = []
    for move, name, count, tried in counts:
        if count or (tried and name == "accepted"):
            rows.append([move, wording.outcome(name), f"{count:,} of {tried:,}", _percentage(count / tried)])
    return markup.table(["move", "outcome", "count", "share"], rows, text_columns=2)


def windows(results: Results, shown: DisplayUnits) -> str:
    """Return the table of the run's folders: its windows, or in slow growth its chains of pulls."""
    manifest = results.manifest
    rows = []
    for window, steps, timesteps in zip(manifest.windows, results.steps, results.timesteps, strict=True):
        folder = f"windows/{window.number:04d}"
        targets = [
            label.show(target, shown.values(label))
            for label, target in zip(manifest.labels, window.targets, strict=True)
        ]
        femtoseconds = ", ".join(f"{1000 * timestep:.3g}" for timestep in timesteps)
        rows.append([folder, ", ".join(targets), f"{steps:,}", femtoseconds or _MISSING])
    if manifest.is_slow_growth:
        header = ["folder", "pulls start at", "steps of pulling", "time step (fs)"]
    else:
        header = ["folder", "held at", "production steps", "time step of each walker (fs)"]
    return markup.table(header, rows, text_columns=2)


def settings(manifest: Manifest, shown: DisplayUnits) -> str:
    """Return the table of what defines the run. Options go by their keywords, and those not set are left out."""
    rows = []
    for label, definition in zip(manifest.labels, manifest.coordinates, strict=True):
        rows.append([f"coordinate {label.name}", _coordinate(definition)])
    names = [label.name for label in manifest.labels]
    rows += [["condition", shown.text(condition, names)] for condition in manifest.conditions]
    rows.append(["steps", f"{manifest.steps:,}"])
    if manifest.settings.timestep is None:
        rows.append(["timestep", "auto"])
    rows += _options(manifest.settings.but(local_cycle=None), shown)
    if manifest.settings.local_cycle:
        rows.append(["cycle of local moves", describe_cycle(manifest.settings)])
    rows += _options(manifest.options, shown)
    rows += [[f"version of {package}", version] for package, version in manifest.versions.items()]
    return markup.table(["setting", "value"], rows, text_columns=2, most_open_rows=len(rows))


def _options(chosen: Declared, shown: DisplayUnits) -> list[list[str]]:
    """Return a row with the keyword, the value and its unit for each option that is set."""
    rows = []
    for name, value in chosen.by_name().items():
        declared = chosen.options[name]
        is_switched_off = value == 0 and declared.default == 0
        if value is None or value == {} or is_switched_off:
            continue
        factor, symbol = shown.unit(declared.unit.replace("1/", "per "))
        rows.append([name, f"{_value(value, factor)} {symbol}".strip()])
    return rows


def _value(value: object, factor: float = 1.0) -> str:
    """Write a stored value without Python's punctuation. A float is multiplied by `factor`."""
    if isinstance(value, float):
        return f"{factor * value:g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {item}" for key, item in value.items())
    if isinstance(value, list | tuple):
        items = [_value(item, factor) for item in value[:_MOST_LISTED]]
        if len(value) > _MOST_LISTED:
            items.append(f"... ({len(value):,} in all)")
        is_nested = any(isinstance(item, list | tuple) for item in value)
        return ("; " if is_nested else ", ").join(items)
    return str(value)


def _coordinate(definition: Mapping[str, object]) -> str:
    """Describe a coordinate from the definition that the run stores."""
    points = definition.get("points")
    if isinstance(points, list):
        atoms = [
            f"p{k + 1} = {'atom' if len(point) == 1 else 'atoms'} {_value(point)}" for k, point in enumerate(points)
        ]
        return f"{definition['expression']}, with {'; '.join(atoms)}"
    if "function" in definition:
        return wording.in_words(str(definition["function"]))
    return "the energy of an OpenMM Force, which run.json holds"
