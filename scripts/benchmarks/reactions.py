"""Error² × calls on expensive potentials, beside constrained Langevin dynamics. All rows take about 30 minutes.

python -m scripts.benchmarks.reactions [transfer] [adatom] [solvated] [friction] [coverage] [alanine]

The peer is RATTLE with a Langevin thermostat and no Metropolis test, with the true masses, at the best of three
frictions. Its equilibration is not counted. Every call of ours is, training and set-up included.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import openmm
from ase import Atoms

from omm_ghmc import from_ase, thermodynamic_integration
from scripts.benchmarks.reactants import (
    HOP,
    HOP_VALUES,
    TRANSFER,
    TRANSFER_VALUES,
    adatom_on_copper,
    chloride_and_chloromethane,
)
from scripts.common import PHI, alanine, describe_coverage, kept

_DIRECT = {"surrogate": "none", "control_variates": "none"}
_SEEDS = 20


def _run(name: str, build: Callable[[], Atoms], coordinate: object, values: object, **keywords: object) -> dict:
    """Run a campaign once, and return its profile with the calls that the calculator saw."""

    def run() -> dict:
        atoms = build()
        calculator = type(atoms.calc)
        calculate = calculator.calculate
        calls = []
        calculator.calculate = lambda *given, **named: calls.append(1) or calculate(*given, **named)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # they are kept below
                settings = {"temperature": 300, "seed": 1} | keywords
                profile = thermodynamic_integration(*from_ase(atoms), coordinate, values, **settings)
        finally:
            calculator.calculate = calculate
        return {
            "heights": profile.free_energy,
            "errors": profile.error,
            "forces": profile.mean_force,
            "force_errors": profile.mean_force_error,
            "calls": len(calls),
            "remarks": profile.notes + profile.warnings,
        }

    return {key: np.array(value) for key, value in kept(f"reaction-{name}", run).items()}


def _cost(run: dict, calls: float | None = None) -> float:
    """Return error² of a window's mean force × its calls, in (kJ/mol/nm)², averaged over the windows."""
    return float((run["force_errors"] ** 2).mean() * (calls or run["calls"] / len(run["forces"])))


def _langevin(name: str, *arguments: object, timestep: float, frictions: tuple, steps: int) -> float:
    """Print the peer's cost at each friction, and return the least."""
    costs = {}
    for friction in frictions:
        dynamics = {"scheme": "unadjusted", "steps_per_proposal": 1, "timestep": timestep, "friction": friction}
        run = _run(f"{name}-langevin-{friction}", *arguments, steps=steps, walkers=1, **dynamics, **_DIRECT)
        costs[friction] = _cost(run, steps)
        print(f"  Langevin at {friction}/ps: {costs[friction]:.3g}; forces {run['forces'].round(1)}")
    return min(costs.values())


def _show(name: str, run: dict) -> None:
    print(f"{name}: {run['calls']:,} calls, largest error {run['errors'].max():.3f} kJ/mol, cost {_cost(run):.3g}")
    print(f"  heights {run['heights'].round(2)}\n  forces {run['forces'].round(1)} ± {run['force_errors'].round(1)}")
    print(*(f"  {remark}" for remark in run["remarks"]), sep="\n")


def transfer() -> None:
    """Cl⁻ + CH₃Cl with GFN2-xTB, and a long run with neither a surrogate nor control variates."""
    reaction = chloride_and_chloromethane, TRANSFER
    ours = _run("transfer", *reaction, TRANSFER_VALUES, steps=160_000)
    _show("defaults", ours)
    direct = _run("transfer-direct", *reaction, TRANSFER_VALUES, steps=5000, walkers=1, **_DIRECT)
    _show("directly", direct)
    deviations = (ours["forces"] - direct["forces"]) / np.hypot(ours["force_errors"], direct["force_errors"])
    print(f"  χ² = {deviations @ deviations:.1f} for {len(deviations)} mean forces")
    some = TRANSFER_VALUES[[3, 6]]
    peer = _langevin("transfer", *reaction, some, timestep=0.001, frictions=(5, 20, 80), steps=6000)
    ratio = (ours["force_errors"][[3, 6]] ** 2).mean() * ours["calls"] / len(TRANSFER_VALUES) / peer
    print(f"  at {some} nm, the defaults cost {ratio:.2g} x Langevin")


def adatom() -> None:
    """An adatom's hop on Cu(111) with EMT."""
    hop = adatom_on_copper, HOP, HOP_VALUES[1:3]
    ours = _run("adatom", *hop, steps=20_000)
    _show("adatom", ours)
    _show("with control variates alone", _run("adatom-stein", *hop, steps=4000, walkers=1, surrogate="none"))
    peer = _langevin("adatom", *hop, timestep=0.015, frictions=(1, 4, 16), steps=3000)
    print(f"  the defaults cost {_cost(ours) / peer:.2g} x Langevin")


def solvated() -> None:
    """The transfer with six waters, where the fit is poor."""
    reaction = partial(chloride_and_chloromethane, 6), TRANSFER, [-0.075]
    ours = _run("solvated", *reaction, steps=8000)
    _show("six waters", ours)
    peer = _langevin("solvated", *reaction, timestep=0.001, frictions=(7, 20, 60), steps=5000)
    print(f"  the defaults cost {_cost(ours) / peer:.2g} x Langevin")


def friction() -> None:
    """The exact chain without a surrogate, at its default friction of 20/ps and at others."""
    for rate in (1, 7, 20, 60):
        reaction = chloride_and_chloromethane, TRANSFER, TRANSFER_VALUES[[3, 6]]
        run = _run(f"friction-{rate}", *reaction, steps=5000, walkers=1, friction=rate, **_DIRECT)
        print(f"friction {rate}/ps: cost {_cost(run, 5000):.3g}")


def coverage() -> None:
    reaction = chloride_and_chloromethane, TRANSFER, TRANSFER_VALUES[[0, 6]]
    runs = [_run(f"coverage-{seed}", *reaction, steps=40_000, seed=seed) for seed in range(_SEEDS)]
    print(describe_coverage(np.array([run["forces"] for run in runs]), np.array([run["force_errors"] for run in runs])))


def _nothing(state: openmm.State) -> tuple[float, np.ndarray]:
    return 0.0, np.zeros((len(state.getPositions()), 3))


def alanine_dipeptide() -> None:
    """Control variates along φ in vacuum. An empty PythonForce makes the potential count as expensive."""
    for choice in ("none", "auto"):
        topology, system, positions = alanine()
        system.addForce(openmm.PythonForce(_nothing))
        keywords = {"surrogate": "none", "jumps": "none", "flatten": "none", "friction": 1, "control_variates": choice}
        profile = thermodynamic_integration(
            topology, system, positions, PHI, [-2.5, -1.4], temperature=300, steps=36_000, seed=1, **keywords
        )
        cost = (profile.mean_force_error**2).mean() * profile.statistics.evaluations / 2
        print(f"control_variates={choice}: cost {cost:.3g}; {profile.mean_force.round(2)}; {profile.notes[-1]}")


ROWS = {row.__name__: row for row in (transfer, adatom, solvated, friction, coverage)} | {"alanine": alanine_dipeptide}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    for chosen in parser.parse_args().rows or ROWS:
        ROWS[chosen]()
