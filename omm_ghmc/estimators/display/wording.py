"""The sentences that go with a profile, in the units shown."""

import math
import re

import numpy as np

from omm_ghmc.estimators.core.display_units import DEFAULT_UNITS, DisplayUnits
from omm_ghmc.estimators.core.grid import show_window
from omm_ghmc.estimators.core.record import ProfileRecord

_OUTCOMES = {
    "newton_forward": "no convergence forwards",
    "newton_reverse": "no convergence backwards",
    "non_reversible": "not reversible",
    "metropolis": "failed the Metropolis test",
    "inequality": "broke an inequality",
    "momentum_bound": "above the kinetic-energy limit",
}

# Runs and logs store their coordinates and restraints as Python would write them.
_POINT = r"\d+|\[[\d, ]+\]|<\d+ atoms>"
_GEOMETRIC = re.compile(
    rf"\b(?P<kind>Distance|Displacement|Angle|Dihedral)\((?P<points>(?:{_POINT})(?:, (?:{_POINT}))*)"
    r"(?:, (?:axes=)?'(?P<axes>[xyz]+)'"
    rf"|, \((?P<start>{_POINT}), (?P<end>{_POINT})\))?\)"
)
_OTHER_COORDINATES = (
    (re.compile(r"\bExpression\('(.*)', \[.*\]\)"), r"the expression \1"),
    (re.compile(r"\bForceCoordinate\((\w+)\)"), r"the coordinate given by \1"),
    (re.compile(r"\bFunctionCoordinate\(([^()]*)\)"), r"the function \1"),
)
_RESTRAINT = re.compile(r"Restraint\((?P<coordinate>.*), (?P<stiffness>\S+ kJ/mol/\S+), (?P<limits>[^()]*)\)")
_FUNNEL = re.compile(r"Funnel\((?P<displacement>.*\)), radius=(?P<shape>[^()]*)\)")
_LIMITS = {"target=": "at ", "lower=": "above ", "upper=": "below "}


def title(record: ProfileRecord) -> str:
    """Return the heading of a profile."""
    return f"Free energy along {' and '.join(record.names)}"


def headline(record: ProfileRecord, shown: DisplayUnits = DEFAULT_UNITS) -> str:
    """Return one sentence with the minimum, the range, the largest error and the acceptance."""
    lowest = tuple(map(int, np.unravel_index(record.lowest, record.free_energy.shape)))
    parts = [
        f"Minimum at {show_window(record.axes, lowest, shown)}",
        f"range {shown.energy * np.nanmax(record.free_energy):.{shown.decimals}f} {shown.energy_unit}",
        f"largest error {shown.energy * np.nanmax(record.error):.{shown.decimals}f} {shown.energy_unit}",
    ]
    statistics = record.statistics
    if statistics.proposals:
        parts.append(f"{statistics.acceptance:.0%} of proposals accepted")
    return "; ".join(parts) + "."


def conventions(record: ProfileRecord, shown: DisplayUnits = DEFAULT_UNITS) -> str:
    """Return a paragraph that gives the sign, the units and the terms that the numbers include."""
    force_units = dict.fromkeys(shown.forces(axis.label)[1] for axis in record.axes)
    text = (
        f"F is -kT ln of the coordinate's density, in {shown.energy_unit}, and includes the Fixman term. A number "
        "after ± is one standard error; that of F is relative to the minimum. The mean force is +dF_rigid/dz, without "
        f"the Fixman term, in {shown.energy_unit} per {' and per '.join(force_units)}."
    )
    for term in dict.fromkeys(axis.label.shell_term for axis in record.axes if axis.label.shell_power):
        text += f" F contains the -{term} of the growing shell; only what is named F + {term} has it removed."
    return text


def conditions(record: ProfileRecord, shown: DisplayUnits = DEFAULT_UNITS) -> str:
    """Return what the profile is conditional on, in words, or nothing."""
    return "; ".join(shown.text(in_words(condition), record.names) for condition in record.conditions)


def remarks(record: ProfileRecord, shown: DisplayUnits = DEFAULT_UNITS) -> list[str]:
    """Return a sentence about the conditions, if there are any, and the run's notes."""
    notes = [shown.text(note, record.names) for note in record.notes]
    if record.conditions:
        return [f"This profile is conditional on: {conditions(record, shown)}.", *notes]
    return notes


def binding_sentence(value: float, error: float, shown: DisplayUnits) -> str:
    """Return the line that gives a binding free energy, or nothing if it was refused and is NaN."""
    if not math.isfinite(value):
        return ""
    number = f"{shown.energy * value:.{shown.decimals}f} ± {shown.energy * error:.{shown.decimals}f}"
    return f"Standard binding free energy, at 1 mol/L: {number} {shown.energy_unit}"


def outcome(name: str) -> str:
    """Return the words for a field of Statistics that counts an outcome of proposals."""
    return _OUTCOMES.get(name, name.replace("_", " "))


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 window" or "2,000 steps"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def in_words(text: str) -> str:
    """Put into words a coordinate, a held coordinate or a restraint that is written as Python. Other text is kept."""
    if restraint := _RESTRAINT.fullmatch(text):
        limits = restraint["limits"].replace(", ", " and ")
        for keyword, word in _LIMITS.items():
            limits = limits.replace(keyword, word)
        text = f"{restraint['coordinate']} restrained {limits} by {restraint['stiffness']}"
    if funnel := _FUNNEL.fullmatch(text):
        shape = funnel["shape"].replace("cone_end=", "a cone up to ").replace("=", " ")
        text = f"a funnel (radius {shape}) about {funnel['displacement']}"
    for pattern, words in _OTHER_COORDINATES:
        text = pattern.sub(words, text)
    return _GEOMETRIC.sub(_geometric_in_words, text)


def _geometric_in_words(match: re.Match[str]) -> str:
    kind = match["kind"].lower()
    if match["axes"]:
        kind = f"{match['axes']} {kind}"
    points = re.findall(_POINT, match["points"])
    if len(points) == 2:
        words = f"the {kind} from {_point_in_words(points[0])} to {_point_in_words(points[1])}"
        if match["start"]:
            words += f", along the axis from {_point_in_words(match['start'])} to {_point_in_words(match['end'])}"
        return words
    if all(point.isdigit() for point in points):
        return f"the {kind} of atoms {'-'.join(points)}"
    return f"the {kind} of {' – '.join(map(_point_in_words, points))}"


def _point_in_words(point: str) -> str:
    if point.isdigit():
        return f"atom {point}"
    if point.startswith("["):
        return f"the centre of atoms {point[1:-1]}"
    return f"the centre of {point[1:-1]}"
