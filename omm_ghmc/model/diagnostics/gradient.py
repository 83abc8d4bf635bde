"""Whether the forces of Python code are the gradient of its energy. If not, the mean force is wrong."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.model.model import Model
from omm_ghmc.support.contexts.transport import has_python_forces, python_part
from omm_ghmc.support.units import Array

_STEPS = (0.004, 0.02, 0.1)  # nm for all atoms together; the first that changes the energy enough is judged
_MOST_DIRECTIONS = 5
_TOLERANCE = 0.05  # of the change
_NOISE = 0.03  # kJ/mol, as an iterative method leaves it
_ROUNDING = 3e-7  # of an energy in single precision
_CLEAR_OF_NOISE = 10
# What a mistake of units multiplies the forces by.
_MISTAKES = {
    -1.0: "the wrong sign",
    10.0: "Å for nm, or the reverse",
    1.88973: "bohr for Å, or the reverse",
    4.184: "kcal for kJ, or the reverse",
    23.0605: "kcal/mol for eV, or the reverse",
    27.2114: "hartree for eV, or the reverse",
    51.4221: "hartree/bohr for eV/Å, or the reverse",
    96.4853: "kJ/mol for eV, or the reverse",
    964.853: "kJ/mol/nm for eV/Å, or the reverse",
}


class Verdict(NamedTuple):
    """What is wrong with the forces, if anything, and how many calls it took to find out."""

    problem: str | None
    evaluations: int


def judge_python_forces(model: Model, positions: Array) -> Verdict:
    """Compare the work of a System's Python forces with their change of energy, on short paths from the positions.

    Forces that are right usually take two or three calls. A jump in the energy or a failure on one path does not count.
    """
    if not has_python_forces(model.system):
        return Verdict(None, 0)
    particles = model.particles
    of_python = python_part(model.system, particles.box if model.periodic else None, particles.parameters)
    evaluations = 0

    def evaluate(at: Array) -> Array:
        nonlocal evaluations
        evaluations += 1
        return of_python(at)

    problem = _problem(evaluate, positions, is_mobile=(model.masses > 0)[:, None])
    return Verdict(problem, evaluations)


def _problem(evaluate: Callable[[Array], Array], positions: Array, is_mobile: NDArray[np.bool_]) -> str | None:
    """Return a message if two paths show a mismatch before one shows none."""
    start = evaluate(positions)
    if not np.isfinite(start).all():
        return None
    uphill = _unit(-start[1:].reshape(-1, 3) * is_mobile)
    rng = np.random.default_rng(0)
    mismatches = []
    for _ in range(_MOST_DIRECTIONS):
        direction = _unit(uphill + 0.7 * _unit(rng.standard_normal(positions.shape) * is_mobile))
        compared = _change_and_work(evaluate, positions, start, direction)
        if compared is None:
            continue
        if _agree(*compared, start[0]):
            return None
        mismatches.append(compared)
        if len(mismatches) == 2:
            return _message(*compared)
    return None


def _message(change: float, work: float) -> str:
    return (
        f"The forces of the calculator or PythonForce are not the gradient of its energy: over a short step, the "
        f"energy changes by {change:.4g} kJ/mol, but the forces give {work:.4g} kJ/mol.{_likely_cause(change, work)} "
        "Few proposals would be accepted, and the mean force would be wrong. Check the units and the sign (eV and eV/Å "
        "for ASE, kJ/mol and kJ/mol/nm for a PythonForce), that no term is missing, and that the method has converged."
    )


def _unit(vector: Array) -> Array:
    return vector / (np.linalg.norm(vector) or 1.0)


def _noise(energy: float) -> float:
    return _NOISE + _ROUNDING * abs(energy)


def _agree(change: float, work: float, energy: float) -> bool:
    return abs(work - change) <= _TOLERANCE * abs(change) + _noise(energy)


def _change_and_work(
    evaluate: Callable[[Array], Array], positions: Array, start: Array, direction: Array
) -> tuple[float, float] | None:
    """Return the change of energy along a direction, and what the forces give for it, or None if that tells nothing."""
    for length in _STEPS:
        step = length * direction
        end = evaluate(positions + step)
        if not np.isfinite(end).all():
            return None
        change = end[0] - start[0]
        work = -float((start[1:] + end[1:]) @ step.ravel()) / 2  # by the trapezoidal rule
        if max(abs(change), abs(work)) < _CLEAR_OF_NOISE * _noise(start[0]):
            continue
        if not _agree(change, work, start[0]):
            middle = evaluate(positions + step / 2)
            work = (work - 2 * float(middle[1:] @ step.ravel())) / 3  # by Simpson's
        return (change, work) if math.isfinite(work) else None
    return None


def _likely_cause(change: float, work: float) -> str:
    """Return a sentence on the mistake that the ratio points to, or nothing."""
    if not change or not work:
        return ""
    ratio = work / change
    for factor, mistake in _MISTAKES.items():
        if any(math.isclose(ratio, candidate, rel_tol=0.02) for candidate in (factor, 1 / factor)):
            return f" The ratio of {ratio:.3g} points to {mistake}."
    return ""
