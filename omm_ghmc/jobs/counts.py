"""Counts that a job file may give as a quantity: steps as a time, and windows by the step between them."""

import math
import re

from openmm import unit

from omm_ghmc.estimators.core.grid import check_window_count
from omm_ghmc.model.readers.settings.quantities import parse_quantity
from omm_ghmc.support.errors import GHMCError

COUNTS_OF_STEPS = ("steps", "equilibration_steps", "trajectory_interval", "steps_per_proposal")
_EVEN_WITHIN = 0.01  # of a step, so that "0.0333 nm" divides 0.1 nm
_DIGITS = re.compile(r"\s*[0-9]{1,18}\s*")


def count_or_time(text: str) -> int | unit.Quantity:
    """Read a count of steps that stands in quotes."""
    if _DIGITS.fullmatch(text):
        return int(text)
    try:
        time = parse_quantity(text, "1 ns")
    except GHMCError:
        time = None
    if time is None or not time.unit.is_compatible(unit.picosecond):
        raise GHMCError(f'{text!r} is neither a whole number, such as 40_000, nor a time, such as "1 ns".')
    return time


def steps_in(time: unit.Quantity, timestep: object, name: str) -> int:
    """Return the whole number of steps that is nearest to a time. `timestep` is the value of that key, if any."""
    if not isinstance(timestep, unit.Quantity):
        raise GHMCError(
            f"In [sampling], {name} is a time, but the time step is tuned during the run, so that gives no number of "
            f'steps. Give a number, such as {name} = 40_000, or fix the time step, such as timestep = "2 fs".'
        )
    steps = time.value_in_unit(unit.picosecond) / timestep.value_in_unit(unit.picosecond)
    if not math.isfinite(steps) or (steps != 0 and round(steps) < 1):
        raise GHMCError(f"In [sampling], {name} is {steps:.3g} time steps. Give a time of at least one step.")
    return int(round(steps))


def intervals_in(span: float, step: float, coordinate_name: str) -> int:
    """Return how many times a grid's step goes into the span from its start to its stop."""
    if step == 0 or not math.isfinite(span / step):
        raise GHMCError(f"The windows of {coordinate_name} need a finite step that is not 0.")
    intervals = abs(span / step)
    check_window_count(round(intervals))
    if abs(intervals - round(intervals)) > _EVEN_WITHIN:
        raise GHMCError(
            f"The step of the windows of {coordinate_name} goes {intervals:.5g} times into the span from start to "
            "stop. Change the step or an end so that it divides the span, or give count in its place."
        )
    return round(intervals)
