"""Reading a ConstraintReporter log, as it was written or as a spreadsheet has saved it again.

A spreadsheet may change the separator and the decimal mark, quote and pad cells, and move, add or drop columns.
"""

import csv
import json
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from omm_ghmc.engines.reporter import FORMAT_VERSION, PREFIX, measured_columns
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.sampling.statistics import OF_PROPOSALS
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.storage import check_version
from omm_ghmc.support.files.text import read_text
from omm_ghmc.support.units import Array

_SEPARATORS = ",;\t| "
_REJECTIONS = OF_PROPOSALS[2:]  # their columns are mostly zero, and may have been deleted
_SPACES_IN_NUMBERS = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3})")
_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


@dataclass(frozen=True)
class Log:
    """One log. `about` is its first line, and `rows` has the reporter's columns in the reporter's order."""

    path: Path
    about: dict[str, object]
    labels: list[Label]
    temperature: float
    rows: Array


def read_log(path: Path) -> Log:
    """Read a log, or say which line cannot be read. A last row that a kill cut short is dropped."""
    lines = read_text(path, lenient=True).split("\n")
    marked = [number for number, line in enumerate(lines) if PREFIX.strip("# ") in line]
    if not marked:
        raise GHMCError(
            f"{path} is not a log of ConstraintReporter: it lacks the line that begins with '{PREFIX.strip()}'. "
            "Copy that line from another log of the same coordinates, or leave the file out."
        )
    if len(marked) > 1:
        raise GHMCError(f"Another log begins at line {marked[1] + 1} of {path}. Give each log as a file of its own.")
    about = _description(lines[marked[0]], path)
    labels, temperature = _labels_and_temperature(about, path)

    content = {}  # by the number of the line, from 1
    for number, line in enumerate(lines):
        is_blank = not line.strip(f'{_SEPARATORS}"\u00a0')
        is_comment = line.lstrip('" ').startswith("#")
        if number > marked[0] and not is_blank and not is_comment:
            content[number + 1] = line
    names = [*measured_columns(len(labels)), *OF_PROPOSALS]
    return Log(path, about, labels, temperature, _numbers(_cells_by_line(content, names, path), names, path))


def _split(line: str, separator: str) -> list[str]:
    """Return the cells of one line, without their quotes and the spaces round them."""
    if '"' not in line and separator != " ":
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell of absurd length, which the caller will find to be no name or number
        return [line]
    return [cell.strip() for cell in cells]


def _description(line: str, path: Path) -> dict[str, object]:
    """Return the JSON of the first line, which a spreadsheet cuts into cells at its commas."""
    candidates = [line]
    for separator in _SEPARATORS.strip(" "):
        try:
            cells = next(csv.reader([line], delimiter=separator))
        except csv.Error:
            continue
        candidates.append(",".join(cells))
    for text in candidates:
        try:
            about, _ = json.JSONDecoder().raw_decode(text, text.index("{"))
        except (ValueError, RecursionError):
            continue
        check_version(about.get("format_version"), FORMAT_VERSION, path)
        return about
    raise _damaged_description(path)


def _labels_and_temperature(about: dict[str, object], path: Path) -> tuple[list[Label], float]:
    """Return the two things that a log's first line must give."""
    labels = about.get("labels")
    temperature = about.get("temperature")
    if not isinstance(labels, list) or not labels or not isinstance(temperature, int | float) or not temperature > 0:
        raise _damaged_description(path)
    try:
        return [Label(**label) for label in labels], temperature
    except TypeError:
        raise _damaged_description(path) from None


def _damaged_description(path: Path) -> GHMCError:
    return GHMCError(
        f"In {path}, the line that begins with '{PREFIX.strip()}' is damaged. Copy it from another log of the same "
        "coordinates, or leave the file out."
    )


def _column_name(cell: str) -> str:
    """Return a column's name without what people vary: letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", cell).lower()


def _find_header(content: dict[int, str], path: Path) -> tuple[int, str]:
    """Return the number of the line that names the columns, and the separator that it uses."""
    for number, line in list(content.items())[:20]:
        for separator in _SEPARATORS:
            if {"step", "target1", "force1"} & set(map(_column_name, _split(line, separator))):
                return number, separator
    raise GHMCError(f"{path} lacks the line that names its columns. Copy it from another log, or leave the file out.")


def _cells_by_line(content: dict[int, str], names: list[str], path: Path) -> dict[int, list[str]]:
    """Return the cells of the named columns in each row, by the number of its line."""
    header_number, separator = _find_header(content, path)
    header = [_column_name(cell) for cell in _split(content[header_number], separator)]
    places: list[int | None] = []
    for name in names:
        found = [place for place, own in enumerate(header) if own == _column_name(name)]
        if len(found) > 1:
            raise GHMCError(f"{path} has {len(found)} columns named {name}. Remove or rename all but one.")
        if not found and name not in _REJECTIONS:
            raise GHMCError(f"{path} has no column named {name}. Restore that column, or leave the file out.")
        places.append(found[0] if found else None)

    rows = {}
    last_number = max(content)
    for number, line in content.items():
        if number <= header_number or line == content[header_number]:
            continue
        cells = _split(line, separator)
        if any(cells[len(header) :]):
            raise GHMCError(
                f"Line {number} of {path} has more cells than there are columns. If commas are both its decimal mark "
                "and its separator, save it with semicolons. Otherwise remove that row."
            )
        cells += [""] * (len(header) - len(cells))
        row = ["0" if place is None else cells[place] for place in places]
        if number != last_number or all(row):
            rows[number] = row
    return rows


def _numbers(rows: dict[int, list[str]], names: list[str], path: Path) -> Array:
    """Return the cells as finite numbers."""
    try:
        numbers = np.array(list(rows.values()), dtype=float).reshape(len(rows), len(names))
        if np.isfinite(numbers).all():
            return numbers
    except ValueError:  # not as the reporter wrote them
        pass

    decimal_mark = _decimal_mark(rows, path)
    numbers = np.zeros((len(rows), len(names)))
    for i, (line, row) in enumerate(rows.items()):
        for k, cell in enumerate(row):
            numbers[i, k] = _number(cell, decimal_mark)
            if not math.isfinite(numbers[i, k]):
                raise GHMCError(
                    f"Line {line} of {path} has {cell[:40]!r} under {names[k]}, where a number such as "
                    f"-1{decimal_mark}25 belongs. Correct or remove that row, or use the log as it was written."
                )
    return numbers


def _decimal_mark(rows: dict[int, list[str]], path: Path) -> str:
    """Return the file's decimal mark, from the first cell that can be read in only one way."""
    doubtful = None
    for line, row in rows.items():
        for cell in row:
            marks = [mark for mark in ".," if math.isfinite(_number(cell, mark))]
            if len(marks) == 1 and marks[0] in cell:
                return marks[0]
            if len(marks) == 2 and "," in cell and doubtful is None:
                doubtful = (line, cell)
    if doubtful:
        line, cell = doubtful
        raise GHMCError(
            f"In {cell!r} on line {line} of {path}, the comma may mark decimals or thousands. Save the file with "
            "decimal points and no separator of thousands."
        )
    return "."


def _number(cell: str, decimal_mark: str) -> float:
    """Return a cell's number, or NaN. The other mark may only set off thousands."""
    thousands_mark = "," if decimal_mark == "." else "."
    text = _SPACES_IN_NUMBERS.sub("", cell).replace("−", "-")
    whole, mark, fraction = text.partition(decimal_mark)
    if thousands_mark in fraction or (thousands_mark in whole and not _THOUSANDS[thousands_mark].fullmatch(whole)):
        return math.nan
    whole = whole.replace(thousands_mark, "")
    try:
        return float(f"{whole}.{fraction}" if mark else whole)
    except ValueError:
        return math.nan
