"""Validations of binding free energies and of runs with a target error. validate.py runs them."""

import time

import numpy as np
import openmm
from scipy.interpolate import CubicSpline

from omm_ghmc import Profile, thermodynamic_integration
from scripts.build.models import RING, SLAB_BOX, host_guest, slab
from scripts.common import KT, PHI, SYSTEMS, alanine, covered, kept, langevin, positions_in, reference, rms, run_job

_BOUND, _FREE, _BIAS = (0.02, 0.7), (1.15, 1.45), 6.0


def _counted_binding() -> list[float]:
    """Plain dynamics in a sphere, with a fixed bump on the site that makes the guest leave more often."""
    _, system, positions = host_guest()
    bias = openmm.CustomCentroidBondForce(2, f"{_BIAS}*exp(-r^2/0.1) + 500*max(0, r - 1.5)^2; r = distance(g1, g2)")
    bias.addBond([bias.addGroup(list(range(RING))), bias.addGroup([RING, RING + 1])])
    system.addForce(bias)
    context, r = langevin(system, positions, 0.015, 1, "Reference", friction=1), np.zeros(60_000)
    for i in range(len(r)):
        context.getIntegrator().step(150)
        x = positions_in(context)
        r[i] = np.linalg.norm(x[:RING].mean(axis=0) - x[RING:].mean(axis=0))
    weights, shell = np.exp(_BIAS * np.exp(-(r**2) / 0.1) / KT), 4 / 3 * np.pi * (_FREE[1] ** 3 - _FREE[0] ** 3)
    bound, free = ((weights * (low < r) * (r < high)).reshape(10, -1).sum(axis=1) for low, high in (_BOUND, _FREE))
    others = -KT * np.log((bound.sum() - bound) / (free.sum() - free) * shell / 1.66054)
    return [others.mean(), 3 * others.std()]


def binding(workers: int) -> None:
    print("  plain OpenMM: {:.2f} ± {:.2f} kJ/mol".format(*kept("host-guest", _counted_binding)))
    profile = run_job("host-guest/host-guest.toml", workers)
    print("  ours: {:.2f} ± {:.2f}".format(*profile.binding_free_energy(_BOUND)), profile.notes, profile.warnings)


def slab_reference() -> np.ndarray:
    """By the midpoint rule over one cell of the sheets."""
    _, system, positions = slab()
    context, x, heights = langevin(system, positions, 0.001, 1, "Reference"), positions._value.copy(), []
    for z in (values := np.linspace(-1.2, 1.2, 25)):
        energies = []
        for x[32, 0], x[32, 1] in 0.4 / 12 * np.indices((12, 12)).reshape(2, -1).T:
            x[32, 2] = z % SLAB_BOX[2]
            context.setPositions(x)
            energies.append(context.getState(energy=True).getPotentialEnergy()._value)
        heights.append(-KT * np.log(np.mean(np.exp(-np.array(energies) / KT))))
    return np.column_stack([values, heights - np.min(heights), 0 * values])


def slab_profile(workers: int) -> None:
    table, profile = slab_reference(), run_job("slab/slab.toml", workers)
    np.savetxt(
        SYSTEMS / "slab/reference.csv", table, "%.4f", ",", header="z_nm,free_energy_kj_per_mol,error", comments=""
    )
    print(
        f"  {rms(profile.free_energy, table[:, 1]):.3f} RMS off; largest error {profile.error.max():.3f}",
        profile.warnings,
    )


def _phi_truth(profile: Profile) -> tuple[np.ndarray, np.ndarray]:
    knots = np.radians(np.arange(-180, 181, 5))
    heights, errors = reference("alanine-dipeptide/phi-reference.csv", (knots + np.pi) % (2 * np.pi) - np.pi)
    return CubicSpline(knots, heights, bc_type="periodic")(profile.values), np.interp(profile.values, knots, errors)


def _along_phi(windows: int, seed: int, workers: int, **keywords: object) -> tuple[Profile, float]:
    began, values = time.process_time(), np.linspace(-np.pi, np.pi, windows, endpoint=False)
    profile = thermodynamic_integration(
        *alanine(), PHI, values, temperature=300, seed=seed, workers=workers, **keywords
    )
    return profile, time.process_time() - began


def _worst(profile: Profile) -> float:
    return profile.error[profile.free_energy < 10 * KT].max()


def _cost(runs: list[tuple[Profile, float]]) -> str:
    """The CPU seconds for a largest error of just 0.3, if it falls as the root of the time."""
    costs = [seconds * (_worst(run) / 0.3) ** 2 for run, seconds in runs]
    return f"{np.mean(costs):.1f} ± {np.std(costs, ddof=1) / len(costs) ** 0.5:.1f} s for 0.3"


def target_error(workers: int, seeds: range = range(20)) -> None:
    """From 8 windows. The costs are in CPU seconds, so it uses one worker."""
    runs = [_along_phi(8, seed, 1, steps=400_000, target_error=0.3) for seed in seeds]
    coverage = np.concatenate([covered(run, *_phi_truth(run)) for run, _ in runs]).mean()
    off = np.sqrt(np.mean([rms(run.free_energy, _phi_truth(run)[0]) ** 2 for run, _ in runs]))
    print(f"  coverage {coverage:.1%}; {off:.2f} RMS off; {sum(bool(r.warnings) for r, _ in runs)} flagged")
    windows, seconds = np.mean([(len(run.values), seconds) for run, seconds in runs], axis=0)
    print(f"  {windows:.0f} windows; {seconds:.1f} s as run; {_cost(runs)}", flush=True)


def fixed_grids(workers: int) -> None:
    for windows in (16, 20, 24):
        runs = [_along_phi(windows, seed, 1, steps=840_000 // windows) for seed in range(6)]
        off = np.mean([rms(run.free_energy, _phi_truth(run)[0]) for run, _ in runs])
        print(f"  {windows} windows: {_cost(runs)}; {off:.2f} RMS off as run", flush=True)
