"""Squared error x CPU seconds of a whole profile: ours against umbrella sampling, and our settings against each other.

Run this file for the second comparison. benchmark.py prints the first.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import openmm
from common import CIRCLE, KT, PHI, alanine, butane, butane_torsion, reference, rms
from openmm import unit
from scipy.interpolate import CubicSpline

from omm_ghmc import Dihedral, thermodynamic_integration

STEPS, SEEDS = 40_000, 8
CENTRES = CIRCLE.value_in_unit(unit.radian)
REFERENCE = "alanine-dipeptide/phi-reference.csv"
# Spring constant in kJ/mol/rad², and time step in ps. A spring under 400 leaves the top of the barrier unsampled.
UMBRELLAS = [(500, 0.002), (500, 0.003), (1000, 0.003)]
_INTERVAL, _BIN = 50, np.radians(5)


def wrapped(angles: np.ndarray) -> np.ndarray:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def umbrella_error(spring: float, timestep: float, seed: int) -> float:
    """One sweep through 24 windows, each starting from the last, with its first 5% dropped."""
    import pymbar

    _, system, positions = alanine()
    bias = openmm.CustomTorsionForce(f"{spring / 2}*min(d, 2*{np.pi} - d)^2; d = abs(theta - centre)")
    bias.addGlobalParameter("centre", 0)
    bias.addTorsion(4, 6, 8, 14)
    system.addForce(bias)
    integrator = openmm.LangevinMiddleIntegrator(300, 1, timestep)
    integrator.setRandomNumberSeed(seed + 1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    centres, frames = np.roll(CENTRES, -7), []
    for centre in centres:
        context.setParameter("centre", centre)
        integrator.step(STEPS // 20)
        for _ in range(STEPS // _INTERVAL):
            integrator.step(_INTERVAL)
            frames.append(context.getState(positions=True).getPositions(asNumpy=True)._value[[4, 6, 8, 14]])
    a, b, c = np.diff(frames, axis=1).swapaxes(0, 1)
    phi = np.arctan2(np.linalg.norm(b, axis=1) * (a * np.cross(b, c)).sum(1), (np.cross(a, b) * np.cross(b, c)).sum(1))
    reduced, counts = spring / (2 * KT) * wrapped(phi - centres[:, None]) ** 2, np.full(24, STEPS // _INTERVAL)
    weights = 1 / (counts @ np.exp(pymbar.MBAR(reduced, counts, solver_protocol="robust").f_k[:, None] - reduced))
    estimate = -KT * np.log((np.abs(wrapped(phi - CENTRES[:, None])) < _BIN / 2) @ weights)
    # The reference is binned in the same way, so that the histogram's smoothing is not held against it.
    knots = np.radians(np.arange(-180, 181, 5))
    curve = CubicSpline(knots, reference(REFERENCE, wrapped(knots))[0], bc_type="periodic")
    return rms(
        estimate, -KT * np.log(np.exp(-curve(CENTRES[:, None] + _BIN * np.linspace(-0.45, 0.45, 10)) / KT).mean(1))
    )


def alanine_error(seed: int, **keywords: object) -> float:
    profile = thermodynamic_integration(*alanine(), PHI, CIRCLE, temperature=300, steps=STEPS, seed=seed, **keywords)
    return rms(profile.free_energy, reference(REFERENCE, profile.values)[0])


def butane_error(seed: int, **keywords: object) -> float:
    torsion = Dihedral(0, 1, 2, 3)
    profile = thermodynamic_integration(
        *butane(), torsion, CIRCLE[::2], temperature=300, steps=STEPS, seed=seed, **keywords
    )
    return rms(profile.free_energy, butane_torsion(profile.values))


def measure(contenders: dict[str, Callable[[int], float]]) -> dict[str, np.ndarray]:
    """For each contender, a row of RMS error and CPU seconds for each seed. They take turns."""
    results: dict[str, list] = {name: [] for name in contenders}
    for seed in range(SEEDS):
        for name, contender in contenders.items():
            began = time.process_time()
            results[name].append((contender(seed), time.process_time() - began))
    return {name: np.array(rows) for name, rows in results.items()}


def cost(rows: np.ndarray) -> float:
    return float(np.mean(rows[:, 0] ** 2) * np.median(rows[:, 1]))


def ratio(above: np.ndarray, below: np.ndarray) -> str:
    """With the central 68% of a bootstrap over the seeds."""
    rng = np.random.default_rng(0)
    draws = [cost(rng.choice(above, len(above))) / cost(rng.choice(below, len(below))) for _ in range(2000)]
    return "{:.2f} x ({:.2f}-{:.2f})".format(cost(above) / cost(below), *np.percentile(draws, [16, 84]))


def describe(name: str, rows: np.ndarray) -> str:
    return f"{name}: {np.sqrt(np.mean(rows[:, 0] ** 2)):.2f} kJ/mol in {np.median(rows[:, 1]):.1f} s"


def compare_with_umbrella_sampling() -> tuple[str, str, str, str]:
    peers = {f"k = {k}, {1000 * dt:g} fs": partial(umbrella_error, k, dt) for k, dt in UMBRELLAS}
    results = measure({"ours": alanine_error, **peers})
    best = min(peers, key=lambda name: cost(results[name]))
    detail = "; ".join(describe(*item) for item in results.items())
    return (
        f"umbrella sampling with MBAR, best of {len(peers)} ({best})",
        "≤ 1 x",
        ratio(results["ours"], results[best]),
        detail,
    )


if __name__ == "__main__":
    variants = {
        "default": {},
        "even": {"allocation": "even"},
        "verlet": {"splitting": "verlet", "steps_per_proposal": 25},
    }
    for system_name, error in (("butane", butane_error), ("alanine dipeptide", alanine_error)):
        found = measure({name: partial(error, **keywords) for name, keywords in variants.items()})
        for variant, found_rows in found.items():
            print(f"{system_name}, {describe(variant, found_rows)}; {ratio(found_rows, found['default'])}", flush=True)
