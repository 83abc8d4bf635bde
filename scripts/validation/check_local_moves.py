"""Local moves in water, against sampling of the whole box. All the checks take about 80 minutes on one core.

python -m scripts.validation.check_local_moves [profile] [structure] [coverage] [torsion] [protein] [membrane]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from openmm import unit

from omm_ghmc import Displacement, Distance, GHMCSimulation, Profile, thermodynamic_integration
from scripts.benchmarks.boxes import amber_bilayer, ion_pair_in
from scripts.benchmarks.water_efficiency import DISTANCES, villin
from scripts.common import PHI, RESULTS, alanine, describe_coverage, kept, mean_and_error, positions_in

SIDE = 3.1  # nm; about the smallest box that holds a region, so that sampling all of it is affordable
RADIUS = 0.65  # nm
_SHELLS = np.array([0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2])  # nm from the nearer ion
_NEIGHBOURS = np.array([0.24, 0.27, 0.29, 0.33, 0.4, 0.5])  # nm between oxygens
_SEEDS = 20
_BRIEFLY = {"auto": 60_000, "none": 16_000}  # steps


def _campaign(name: str, build: Callable[[], tuple], *arguments: object, **keywords: object) -> dict:
    """Run a campaign once, resumably, and return its profile with the CPU seconds of its last sitting."""

    def run() -> dict:
        began = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are listed below
            profile: Profile = thermodynamic_integration(
                *build(), *arguments, temperature=300, output=RESULTS / name, **keywords
            )
        return {
            "free_energy": profile.free_energy,
            "covariance": profile.covariance,
            "forces": profile.mean_force,
            "force_errors": profile.mean_force_error,
            "seconds": time.process_time() - began,
            "warnings": profile.warnings,
            "local_moves": [profile.statistics.local_accepted, profile.statistics.local_moves],
        }

    return {key: np.array(value) for key, value in kept(name, run).items()}


def _ion_pair(name: str, values: np.ndarray, **keywords: object) -> dict:
    return _campaign(f"local-moves-{name}", partial(ion_pair_in, SIDE), Distance(0, 1), values, **keywords)


def _compare(first: dict, second: dict) -> str:
    """Return how far two runs' mean forces are apart, in their own errors."""
    deviations = (first["forces"] - second["forces"]) / np.hypot(first["force_errors"], second["force_errors"])
    largest = abs(deviations).max()
    return f"χ² = {deviations @ deviations:.1f} for {len(deviations)} mean forces, the largest {largest:.1f} σ"


def _error(run: dict) -> float:
    """Return a profile's RMS error, with the offset removed."""
    centring = np.eye(len(run["forces"])) - 1 / len(run["forces"])
    return float(np.sqrt((centring @ run["covariance"] @ centring).diagonal().mean()))


def profile() -> None:
    whole = _ion_pair("whole-box", DISTANCES, steps=36_000, seed=1, local_moves="none")
    local = _ion_pair("region", DISTANCES, steps=100_000, seed=2, local_moves=RADIUS)
    gap = np.std(whole["free_energy"] - local["free_energy"])
    print(f"Na⁺-Cl⁻: {gap:.2f} kJ/mol RMS apart, with errors of {_error(whole):.2f} and {_error(local):.2f} (local)")
    print(f"  {_compare(whole, local)}")


def _structure(local_moves: float | str, frames: int, steps: int) -> np.ndarray:
    """Return for each frame the waters in each shell, and the pairs of them that straddle the edge, by distance."""
    topology, system, positions = ion_pair_in(SIDE)
    held = [(Distance(0, 1), 0.47)]
    simulation = GHMCSimulation(
        topology, system, temperature=300, timestep="auto", constraints=held, seed=3, local_moves=local_moves
    )
    simulation.context.setPositions(positions)
    simulation.equilibrate(3000)
    rows = []
    for _ in range(frames):
        simulation.step(steps)
        now = positions_in(simulation.context)
        oxygens = now[2::3]
        from_ions = _distances(oxygens, now[:2]).min(axis=1)
        across = _distances(oxygens[from_ions < RADIUS + 0.1], oxygens[from_ions >= RADIUS + 0.1])
        rows.append([*np.histogram(from_ions, _SHELLS)[0], *np.histogram(across, _NEIGHBOURS)[0]])
    return np.array(rows)


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    gaps = first[:, None] - second
    return np.linalg.norm(gaps - SIDE * np.round(gaps / SIDE), axis=2)


def structure() -> None:
    whole = np.array(kept("local-moves-structure-whole-box", partial(_structure, "none", 500, 192)))
    local = np.array(kept("local-moves-structure-region", partial(_structure, RADIUS, 500, 1500)))
    labels = [f"waters {low:g}-{high:g} nm from an ion" for low, high in zip(_SHELLS, _SHELLS[1:], strict=False)]
    labels += [
        f"pairs {low:g}-{high:g} nm long across the edge"
        for low, high in zip(_NEIGHBOURS, _NEIGHBOURS[1:], strict=False)
    ]
    for label, first, second in zip(labels, whole.T, local.T, strict=True):
        (expected, its_error), (found, error) = mean_and_error(first, 20), mean_and_error(second, 20)
        deviation = (found - expected) / np.hypot(its_error, error)
        print(f"{label}: {expected:.2f} ± {its_error:.2f}, local {found:.2f} ± {error:.2f} ({deviation:+.1f} σ)")


def coverage() -> None:
    runs = [_ion_pair(f"coverage-{seed}", DISTANCES[3:7], steps=20_000, seed=seed) for seed in range(_SEEDS)]
    rises = np.array([run["free_energy"][1:] - run["free_energy"][0] for run in runs])
    variances = [
        run["covariance"].diagonal()[1:] + run["covariance"][0, 0] - 2 * run["covariance"][0, 1:] for run in runs
    ]
    quantities = {
        "mean forces": (np.array([run["forces"] for run in runs]), np.array([run["force_errors"] for run in runs])),
        "free energies": (rises, np.sqrt(variances)),
    }
    for name, (values, errors) in quantities.items():
        print(f"{name}: {describe_coverage(values, errors)}")


def _with_and_without(name: str, build: Callable[[], tuple], *arguments: object, steps: dict[str, int]) -> None:
    """Print the mean forces with local moves and without, and the gain in their variance times the CPU time."""
    runs = {
        choice: _campaign(f"local-moves-{name}-{choice}", build, *arguments, steps=own, seed=1, local_moves=choice)
        for choice, own in steps.items()
    }
    for choice, run in runs.items():
        forces = f"{run['forces'].round(1)} ± {run['force_errors'].round(1)}"
        print(f"{name}, {choice}: {forces} in {run['seconds']:.0f} s; local moves accepted, of: {run['local_moves']}")
        print(*(f"  {warning}" for warning in run["warnings"]), sep="\n")
    costs = {choice: (run["force_errors"] ** 2).mean() * run["seconds"] for choice, run in runs.items()}
    print(f"  {_compare(*runs.values())}; local moves gain {costs['none'] / costs['auto']:.1f} x")


def torsion() -> None:
    """φ of alanine dipeptide in 9,000 atoms, on which nothing was tuned."""
    build = partial(alanine, solvated=True, side=4.5)
    values = np.array([-150, -120, -90, -60]) * unit.degrees
    _with_and_without("phi", build, PHI, values, steps={"auto": 24_000, "none": 24_000})


def protein() -> None:
    """The distance of villin's tryptophan ring from the centre of the rest, which mostly stands still."""
    topology, system, positions, _ = villin()
    residues = [residue for residue in topology.residues() if residue.name not in ("HOH", "Cl", "CL")]
    tryptophan = next(residue for residue in residues if residue.name == "TRP")
    side_chain = [atom.index for atom in tryptophan.atoms() if atom.name[:2] in ("CG", "CD", "CE", "CZ")]
    rest = [atom.index for residue in residues for atom in residue.atoms() if residue is not tryptophan]
    places = np.array(positions.value_in_unit(unit.nanometer))
    start = round(np.linalg.norm(places[side_chain].mean(axis=0) - places[rest].mean(axis=0)), 2)
    distance = Distance(side_chain, rest)
    _with_and_without("villin", lambda: (topology, system, positions), distance, [start], steps=_BRIEFLY)


def membrane() -> None:
    """The height of one water above the centre of a POPC bilayer, among the head groups."""
    topology, system, positions = amber_bilayer()
    lipids = [atom.index for atom in topology.atoms() if atom.residue.name != "HOH"]
    oxygens = np.array([atom.index for atom in topology.atoms() if atom.residue.name == "HOH" and atom.name == "O"])
    water = oxygens[np.abs(positions[oxygens, 2] - positions[lipids, 2].mean() - 1.5).argmin()]
    height = Displacement(lipids, water, "z")
    _with_and_without("bilayer", lambda: (topology, system, positions), height, [1.3], steps=_BRIEFLY)


CHECKS = {check.__name__: check for check in (profile, structure, coverage, torsion, protein, membrane)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checks", nargs="*", metavar="CHECK", help=", ".join(CHECKS))
    for chosen in parser.parse_args().checks or CHECKS:
        CHECKS[chosen]()
