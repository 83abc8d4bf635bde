"""Squared error x CPU seconds of a whole profile, for us and for umbrella sampling. benchmark.py prints it."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import openmm
from openmm import unit
from scipy.interpolate import CubicSpline

from omm_ghmc import thermodynamic_integration
from scripts.common import CIRCLE, KT, PHI, alanine, langevin, mbar_weights, positions_in, reference, torsions

STEPS, SEEDS = 40_000, 20
CENTRES = CIRCLE.value_in_unit(unit.radian)
REFERENCE = "alanine-dipeptide/phi-reference.csv"
TIMESTEP = 0.004  # the best of 2, 3 and 4 fs
# The best of a scan: springs of 150-500 kJ/mol/rad², frictions of 1-5 per ps, 10-100 steps between frames, and bins
# of 5 and 15 degrees. A weaker spring leaves the top of the barrier unsampled.
_SPRING, _FRICTION, _INTERVAL, _BIN = 300, 2, 20, np.radians(15)


def wrapped(angles: np.ndarray) -> np.ndarray:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def umbrella_error(timestep: float, seed: int) -> np.ndarray:
    """One sweep through 24 windows, each starting from the last, with its first 5% dropped."""
    _, system, positions = alanine()
    bias = openmm.CustomTorsionForce(f"{_SPRING / 2}*min(d, 2*{np.pi} - d)^2; d = abs(theta - centre)")
    bias.addGlobalParameter("centre", 0)
    bias.addTorsion(4, 6, 8, 14)
    system.addForce(bias)
    context = langevin(system, positions, timestep, seed, "Reference", _FRICTION)
    integrator = context.getIntegrator()
    centres, frames = np.roll(CENTRES, -7), []
    for centre in centres:
        context.setParameter("centre", centre)
        integrator.step(STEPS // 20)
        for _ in range(STEPS // _INTERVAL):
            integrator.step(_INTERVAL)
            frames.append(positions_in(context)[[4, 6, 8, 14]])
    phi = torsions(np.array(frames))
    weights = mbar_weights(_SPRING / (2 * KT) * wrapped(phi - centres[:, None]) ** 2)
    estimate = -KT * np.log((np.abs(wrapped(phi - CENTRES[:, None])) < _BIN / 2) @ weights)
    # The reference is binned in the same way, so that the histogram's smoothing is not held against it.
    knots = np.radians(np.arange(-180, 181, 5))
    curve = CubicSpline(knots, reference(REFERENCE, wrapped(knots))[0], bc_type="periodic")
    return estimate + KT * np.log(np.exp(-curve(CENTRES[:, None] + _BIN * np.linspace(-0.475, 0.475, 20)) / KT).mean(1))


def alanine_error(seed: int, **keywords: object) -> np.ndarray:
    profile = thermodynamic_integration(*alanine(), PHI, CIRCLE, temperature=300, steps=STEPS, seed=seed, **keywords)
    return profile.free_energy - reference(REFERENCE, profile.values)[0]


def measure(contenders: dict[str, Callable[[int], np.ndarray]]) -> dict[str, np.ndarray]:
    """For each contender and seed: the CPU seconds, then the gaps from the reference. They take turns."""
    results: dict[str, list] = {name: [] for name in contenders}
    for seed in range(SEEDS):
        for name, contender in contenders.items():
            began, gaps = time.process_time(), contender(seed)
            results[name].append([time.process_time() - began, *(gaps - gaps.mean())])
    return {name: np.array(rows) for name, rows in results.items()}


def squared_error(rows: np.ndarray, scatter: bool) -> float:
    """The scatter between seeds leaves out the reference's own error, which no method can get below."""
    return float(rows[:, 1:].var(axis=0, ddof=1).mean() if scatter else np.mean(rows[:, 1:] ** 2))


def ratio(above: np.ndarray, below: np.ndarray, scatter: bool = False) -> str:
    return ratio_of(lambda rows: squared_error(rows, scatter) * np.median(rows[:, 0]), above, below)


def ratio_of(cost: Callable[[np.ndarray], float], above: np.ndarray, below: np.ndarray) -> str:
    """With the central 68% of a bootstrap over the rows, one for each seed."""
    rng = np.random.default_rng(0)
    draws = [cost(rng.choice(above, len(above))) / cost(rng.choice(below, len(below))) for _ in range(2000)]
    return "{:.2f} x ({:.2f}-{:.2f})".format(cost(above) / cost(below), *np.percentile(draws, [16, 84]))


def describe(name: str, rows: np.ndarray) -> str:
    off, scatter = (squared_error(rows, flag) ** 0.5 for flag in (False, True))
    return f"{name}: {off:.2f} kJ/mol off, scatter {scatter:.2f}, in {np.median(rows[:, 0]):.1f} s"


def compare_with_umbrella_sampling() -> tuple[str, str, str, str]:
    results = measure({"ours": alanine_error, "umbrella": partial(umbrella_error, TIMESTEP)})
    ratios = f"{ratio(*results.values())}; by scatter {ratio(*results.values(), scatter=True)}"
    return (
        "umbrella sampling with MBAR at 4 fs",
        "≤ 0.2 x",
        ratios,
        "; ".join(describe(*item) for item in results.items()),
    )
