"""Reproduce the rejection table, histograms and residence times of Lelièvre, Rousset and Stoltz, and show
what its reflection at walls and its full mass matrix are good for.

Writes tables.md, histograms.png and residence.png to results/paper/.
"""

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from matplotlib.figure import Figure

from omm_ghmc import Expression, GHMCWarning
from scripts.common import RESULTS, SYSTEMS

sys.path.insert(0, str(SYSTEMS / "torus"))
from torus import DOUBLE_WELL, HARMONIC, PHI, torus_simulation  # noqa: E402

BATCHES = 50
CAUSES = ("total", "newton_forward", "newton_reverse", "non_reversible", "metropolis")
METHODS = {"MRW": {"scheme": "random-walk"}, "MALA": {"scheme": "hmc"}}
METHODS |= {f"GHMC α={alpha}": {"alpha": alpha} for alpha in (0.1, 0.5, 0.9)}
# The paper's rates as it prints them, so that their rounding is known: by time step, in the order of METHODS.
PAPER = {
    1.0: ["0.675 0.562 3.02e-4 0.0742 0.0385"] + ["0.675 0.509 5.83e-4 0.149 0.0167"] * 4,
    0.3: ["0.158 0.0803 1.06e-4 0.0127 0.0652"] + ["0.107 0.0763 1.22e-4 0.0138 0.0168"] * 4,
    0.1: [
        "0.0259 5e-7 0 7e-8 0.0259",
        "6.73e-4 5e-7 1e-9 5e-8 6.73e-4",
        "6.72e-4 5e-7 1e-9 6e-8 6.72e-4",
        "6.73e-4 5e-7 2e-9 8e-8 6.72e-4",
        "6.74e-4 5e-7 0 7e-8 6.73e-4",
    ],
}
TIMESTEPS = (0.025, 0.05, 0.1, 0.2, 0.4, 0.7, 1.0, 1.4, 2.0)
DYNAMICS = {"MALA": {"scheme": "hmc"}}
DYNAMICS |= {f"GHMC γ={gamma}": {"scheme": "lie-trotter", "friction": gamma} for gamma in (0.3, 1)}
warnings.simplefilter("ignore", GHMCWarning)  # the longest steps are meant to accept little


def mean_and_error(batches: list) -> tuple[np.ndarray, np.ndarray]:
    return np.mean(batches, axis=0), np.std(batches, axis=0, ddof=1) / np.sqrt(len(batches))


def rejection_rates(timestep: float, method: str, steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    simulation, batches = torus_simulation(timestep, HARMONIC, seed=seed, **METHODS[method]), []
    simulation.step(2000)
    for _ in range(BATCHES):
        before = simulation.statistics
        simulation.step(steps // BATCHES)
        counts = simulation.statistics - before
        batches.append([1 - counts.acceptance, *(getattr(counts, cause) / counts.proposals for cause in CAUSES[1:])])
    mean, error = mean_and_error(batches)
    return mean, np.maximum(error, 1 / steps)  # a count of zero is still uncertain by one


def rounding(text: str) -> float:
    digits, _, exponent = text.partition("e")
    return 0.5 * 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) if float(text) else 0.0


def rejection_table(pool: ProcessPoolExecutor, steps: int) -> list[str]:
    rows = [
        (timestep, method, paper) for timestep in PAPER for method, paper in zip(METHODS, PAPER[timestep], strict=True)
    ]
    tasks = [
        pool.submit(rejection_rates, timestep, method, steps, seed) for seed, (timestep, method, _) in enumerate(rows)
    ]
    lines = [f"| Δt | method | {' | '.join(CAUSES)} | agrees |", "|---" * 8 + "|"]
    for (timestep, method, paper), task in zip(rows, tasks, strict=True):
        cells = list(zip(*task.result(), paper.split(), strict=True))
        agrees = all(abs(ours - float(theirs)) <= 4 * error + rounding(theirs) for ours, error, theirs in cells)
        shown = " | ".join(f"{ours:.3g} ± {error:.1g} ({theirs})" for ours, error, theirs in cells)
        lines.append(f"| {timestep} | {method} | {shown} | {'yes' if agrees else 'NO'} |")
    return lines


def histogram(potential: str | None, tolerance: float, steps: int) -> tuple:
    simulation = torus_simulation(1.0, potential, alpha=0.5, reverse_tolerance=tolerance, seed=1)
    angles = simulation.trace(PHI, steps).reshape(BATCHES, -1) % (2 * np.pi)
    densities = [np.histogram(batch, 100, (0, 2 * np.pi), density=True)[0] for batch in angles]
    return mean_and_error(densities), mean_and_error(np.cos(angles).mean(axis=1))


def histograms(pool: ProcessPoolExecutor, steps: int) -> tuple[list[str], Figure]:
    figure, lines = (
        Figure(figsize=(10, 3.8), layout="constrained"),
        ["| k | check | ⟨cos φ⟩ | exact |", "|---" * 4 + "|"],
    )
    phi = (np.arange(100) + 0.5) * 2 * np.pi / 100
    for k, panel in enumerate(figure.subplots(1, 2)):
        exact = (1 + 0.5 * np.cos(phi)) * np.exp(-0.5 * k * np.cos(phi))
        tasks = {
            name: pool.submit(histogram, HARMONIC if k else None, tolerance, steps)
            for name, tolerance in (("full", 1e-12), ("partial", 100))
        }
        for name, task in tasks.items():
            (density, error), (cosine, cosine_error) = task.result()
            panel.errorbar(phi, density, error, fmt=".", markersize=3, label=f"{name} check")
            lines.append(
                f"| {k} | {name} | {cosine:.4f} ± {cosine_error:.4f} | {np.average(np.cos(phi), weights=exact):.4f} |"
            )
        panel.plot(phi, exact / exact.mean() / (2 * np.pi), "k", linewidth=1, label="exact")
        panel.set(xlabel="φ", ylabel="density", title=f"k = {k}")
        panel.legend()
    return lines, figure


def residence(timestep: float, keywords: dict, steps: int) -> tuple[float, float, float]:
    """The mean gap between switches from x > R to x < -R and back, its error, and the non-reversibility rate."""
    simulation = torus_simulation(timestep, DOUBLE_WELL, seed=1, **keywords)
    x = simulation.trace(Expression("x1", [0]), steps)
    inside = np.flatnonzero(np.abs(x) > 1)
    gaps = np.diff(inside[1:][np.diff(np.sign(x[inside])) != 0], prepend=0)
    mean, error = mean_and_error(gaps) if len(gaps) > 1 else (np.nan, np.nan)
    return mean, error, simulation.statistics.non_reversible / steps


def residence_times(pool: ProcessPoolExecutor, steps: int) -> tuple[list[str], Figure]:
    figure = Figure(figsize=(10, 7), layout="constrained")
    lines = [
        f"| proposal | scheme | {' | '.join(map(str, TIMESTEPS))} | best Δt | slope for Δt ≤ 0.1 |",
        "|---" * 13 + "|",
    ]
    rate_lines = [f"| proposal | scheme | {' | '.join(map(str, TIMESTEPS))} |", "|---" * 11 + "|"]
    for (left, right), (proposal, groups) in zip(
        figure.subplots(2, 2), (("forces", None), ("no forces", [])), strict=True
    ):
        for name, keywords in DYNAMICS.items():
            options = keywords | {"proposal_force_groups": groups}
            tasks = [pool.submit(residence, dt, options, round(steps * max(1, 0.1 / dt))) for dt in TIMESTEPS]
            times, errors, rates = np.transpose([task.result() for task in tasks])
            left.errorbar(TIMESTEPS, times, errors, marker="o", markersize=3, label=name)
            right.plot(TIMESTEPS, rates, marker="o", markersize=3)
            slope = "too few switches"
            if np.isfinite(times[:3]).all():
                fit, covariance = np.polyfit(
                    np.log(TIMESTEPS[:3]), np.log(times[:3]), 1, w=(times / errors)[:3], cov="unscaled"
                )
                slope = f"{fit[0]:.2f} ± {covariance[0, 0] ** 0.5:.2f}"
            cells = " | ".join(f"{time:.0f} ± {error:.0f}" for time, error in zip(times, errors, strict=True))
            lines.append(f"| {proposal} | {name} | {cells} | {TIMESTEPS[np.nanargmin(times)]} | {slope} |")
            rate_lines.append(f"| {proposal} | {name} | {' | '.join(f'{rate:.3f}' for rate in rates)} |")
        left.set(
            xscale="log",
            yscale="log",
            xlabel="Δt",
            ylabel="mean residence (steps)",
            title=f"{proposal} in the proposal",
        )
        right.set(xlabel="Δt", ylabel="non-reversibility rate")
        left.legend()
    return [*lines, "", *rate_lines], figure


def reflection(steps: int) -> list[str]:
    """A thin band of the torus, |z| < 0.02. Only its outer ring is reached, where cos φ is all but 1."""
    lines = [
        "| walls | accepted | turn about the axis per proposal (rad) | ⟨z²⟩ / that of a uniform band |",
        "|---|---|---|---|",
    ]
    band, longitude = Expression("z1", [0]), Expression("atan2(y1, x1)", [0])
    for walls in ("reject", "reflect"):
        keywords = {"scheme": "hmc", "steps_per_proposal": 8, "reverse_tolerance": 1e-8, "seed": 1}
        simulation = torus_simulation(0.05, inequalities=[(band, -0.02, 0.02)], walls=walls, **keywords)
        z, angle = simulation.trace([band, longitude], steps).T
        turn, spread = np.sqrt(np.mean(np.diff(np.unwrap(angle)) ** 2)), np.mean(z**2) / (0.02**2 / 3)
        lines.append(f"| {walls} | {simulation.statistics.acceptance:.0%} | {turn:.3f} | {spread:.2f} |")
    return lines


def mass_matrix(steps: int) -> list[str]:
    """A stiff spring across the diagonal x = y limits the time step, unless M is heavy that way alone."""
    lines = ["| mass matrix | tuned Δt | accepted | squared move along the torus per step |", "|---|---|---|---|"]
    across = np.outer([1, -1, 0], [1, -1, 0])
    for name, matrix in (("1", np.eye(3)), ("1 + 1000 (1, −1, 0)(1, −1, 0)ᵀ", np.eye(3) + 1000 * across)):
        keywords = {"scheme": "hmc", "splitting": "verlet", "reverse_tolerance": 1e-8, "seed": 1}
        simulation = torus_simulation("auto", "2000*(x - y)^2", mass_matrix=matrix, **keywords)
        simulation.context.setPositions([[1.5 / 2**0.5, 1.5 / 2**0.5, 0]])
        simulation.equilibrate(600)
        moves = np.diff(np.unwrap(simulation.trace(PHI, steps)))
        step, accepted = simulation.integrator.getStepSize()._value, simulation.statistics.acceptance
        lines.append(f"| {name} | {step:.3f} | {accepted:.0%} | {np.mean(moves**2):.2g} |")
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the steps")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    steps, folder = 100_000 if arguments.quick else 1_000_000, RESULTS / "paper"
    folder.mkdir(parents=True, exist_ok=True)
    torus_simulation(0.1).step(1)  # compiles once, for all the workers
    with ProcessPoolExecutor(arguments.workers) as pool:
        lines = rejection_table(pool, steps)
        print("\n".join(lines), flush=True)
        for name, part in (("histograms", histograms), ("residence", residence_times)):
            table, figure = part(pool, 2 * steps)
            print("", *table, sep="\n", flush=True)
            lines += ["", *table]
            figure.savefig(folder / f"{name}.png", dpi=90)
    for table in (reflection(steps // 125), mass_matrix(steps // 125)):
        print("", *table, sep="\n", flush=True)
        lines += ["", *table]
    (folder / "tables.md").write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
