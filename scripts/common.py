"""Systems and helpers that the scripts share."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app, unit
from scipy.special import logsumexp

from omm_ghmc import Dihedral, Profile, load_profile

ROOT = Path(__file__).resolve().parent.parent
SYSTEMS = ROOT / "systems"
RESULTS = Path(os.environ.get("OMM_GHMC_RESULTS", ROOT / "results"))
OPENMM_DATA = Path(app.__file__).parent / "data"
PHI, PSI = Dihedral(4, 6, 8, 14, name="phi"), Dihedral(6, 8, 14, 16, name="psi")
CIRCLE = np.arange(-180, 180, 15) * unit.degrees
KT = (unit.MOLAR_GAS_CONSTANT_R * 300 * unit.kelvin).value_in_unit(unit.kilojoule_per_mole)


def alanine(solvated: bool = False, side: float = 2.9) -> tuple[app.Topology, openmm.System, unit.Quantity]:
    pdb = app.PDBFile(str(SYSTEMS / "alanine-dipeptide/alanine-dipeptide.pdb"))
    forcefield = app.ForceField("amber14-all.xml", "amber14/tip3p.xml")
    modeller = app.Modeller(pdb.topology, pdb.positions)
    if solvated:
        modeller.addSolvent(forcefield, boxSize=openmm.Vec3(side, side, side))
    system = forcefield.createSystem(modeller.topology, app.PME if solvated else app.NoCutoff, 0.9, app.HBonds)
    return modeller.topology, system, modeller.positions


def butane() -> tuple[app.Topology, openmm.System, unit.Quantity]:
    pdb = app.PDBFile(str(SYSTEMS / "butane/butane.pdb"))
    return pdb.topology, app.ForceField(str(SYSTEMS / "butane/butane.xml")).createSystem(pdb.topology), pdb.positions


def butane_torsion(phi: np.ndarray) -> np.ndarray:
    return 2.95188 * (1 + np.cos(phi)) - 0.566963 * (1 - np.cos(2 * phi)) + 6.57940 * (1 + np.cos(3 * phi))


def free_water(atoms: int) -> tuple[app.Topology, openmm.System, np.ndarray]:
    """Rigid waters on a lattice, with no forces."""
    count, system = atoms // 3, openmm.System()
    for i in range(0, 3 * count, 3):
        for mass in (15.999, 1.008, 1.008):
            system.addParticle(mass)
        for a, b, length in ((0, 1, 0.09572), (0, 2, 0.09572), (1, 2, 0.15139)):
            system.addConstraint(i + a, i + b, length)
    side = int(np.ceil(count ** (1 / 3)))
    sites = 0.31 * np.indices((side,) * 3).reshape(3, -1).T[:count]
    shape = np.array([[0, 0, 0], [0.075695, 0.058588, 0], [-0.075695, 0.058588, 0]])
    return app.Topology(), system, (sites[:, None] + shape).reshape(-1, 3)


def reference(path: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A reference profile and its errors at the given values, in rad or nm."""
    table = np.loadtxt(SYSTEMS / path, delimiter=",", skiprows=1)
    points = np.radians(table[:, 0]) if "alanine" in path else table[:, 0]
    return np.interp(values, points, table[:, 1]), np.interp(values, points, table[:, 2])


def rms(a: np.ndarray, b: np.ndarray) -> float:
    """With the constant offset removed."""
    return float(np.std(a - b))


def kept(name: str, compute: Callable[[], object]) -> Any:
    """A long run of a peer or a reference, computed once. Delete results/kept to repeat them."""
    path = RESULTS / "kept" / f"{name}.json"
    if not path.exists():
        text = json.dumps(compute(), default=lambda array: array.tolist())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())


def langevin(
    system: openmm.System,
    positions: object,
    timestep: float,
    seed: int,
    platform: str,
    friction: float = 1,
    kelvin: float = 300,
) -> openmm.Context:
    integrator = openmm.LangevinMiddleIntegrator(kelvin, friction, timestep)
    integrator.setRandomNumberSeed(seed + 1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName(platform))
    context.setPositions(positions)
    context.setVelocitiesToTemperature(kelvin, seed + 1)
    return context


def positions_in(context: openmm.Context) -> np.ndarray:
    return context.getState(positions=True).getPositions(asNumpy=True)._value


def torsions(frames: np.ndarray) -> np.ndarray:
    """Of four atoms in each frame."""
    a, b, c = np.diff(frames, axis=1).swapaxes(0, 1)
    return np.arctan2(np.linalg.norm(b, axis=1) * (a * np.cross(b, c)).sum(1), (np.cross(a, b) * np.cross(b, c)).sum(1))


def mbar_weights(reduced: np.ndarray) -> np.ndarray:
    """Of each sample in the state of zero energy, from [state, sample] energies with as many samples from each."""
    import pymbar

    counts = np.full(len(reduced), reduced.shape[1] // len(reduced))
    logarithms = -logsumexp(pymbar.MBAR(reduced, counts, solver_protocol="robust").f_k[:, None] - reduced, axis=0)
    return np.exp(logarithms - logarithms.max())


def covered(profile: Profile, truth: np.ndarray, truth_error: np.ndarray | float = 0.0) -> np.ndarray:
    """For each window but the minimum, whether two standard errors reach the truth."""
    lowest = profile.free_energy.argmin()
    gaps = np.abs(profile.free_energy - (truth - truth[lowest]))
    return np.delete(gaps <= 2 * np.hypot(profile.error, truth_error), lowest)


def describe_coverage(values: np.ndarray, errors: np.ndarray) -> str:
    """With a row for each seed. Its truth is the mean of the others, whose own error is allowed for."""
    others = (values.sum(axis=0) - values) / (len(values) - 1)
    of_others = np.sqrt((errors**2).sum(axis=0) - errors**2) / (len(values) - 1)
    within = np.abs(values - others) <= 2 * np.hypot(errors, of_others)
    ratio = np.sqrt(values.var(axis=0, ddof=1).sum() / (errors**2).mean(axis=0).sum())
    return f"two errors cover {within.sum()} of {within.size}; the scatter is {ratio:.2f} stated errors"


def run_job(job: str, workers: int, seed: int = 1) -> Profile:
    output = RESULTS / f"{Path(job).stem}-{seed}"
    command = ["run", SYSTEMS / job, "--output", output, "--seed", str(seed), "--workers", str(workers)]
    subprocess.run([sys.executable, "-m", "omm_ghmc", *command], check=True, stdout=subprocess.DEVNULL)
    return load_profile(output)


def mean_and_error(samples: np.ndarray, blocks: int = 10) -> tuple[float, float]:
    means = [block.mean() for block in np.array_split(np.asarray(samples), blocks)]
    return float(np.mean(samples)), float(np.std(means, ddof=1) / blocks**0.5)


def spread(values: np.ndarray, symbol: str = "x") -> str:
    """Return the median with the range, as text."""
    return f"{np.median(values):.3g} {symbol} ({np.min(values):.3g}-{np.max(values):.3g})"
