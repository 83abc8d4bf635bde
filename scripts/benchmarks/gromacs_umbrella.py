"""Umbrella sampling of Na⁺-Cl⁻ in GROMACS, with its pull code, at 4 fs on one thread.

The windows, the spring and the smoothing are those of the OpenMM peer in water_efficiency.py. The cost of a profile is
`variance_times_steps`, measured in a small box where steps are cheap, times `seconds_per_step` in the box of interest.
"""

import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openmm
from openmm import app

from scripts.benchmarks.gromacs import gmx, parameters_like, prepare, time_a_step, write_box
from scripts.common import KT, SYSTEMS, kept, reference, rms

TIMESTEP = 0.004  # ps
RUNS = 6
STEPS = 16_000  # sampled in each window of a run
EQUILIBRATION = STEPS // 10  # before them, and charged
_RELAXATION = 2500  # steps before a run's first window, which are not charged
_CENTRES = np.linspace(0.265, 0.59, 14)  # nm
_SPRING = 8000  # kJ/mol/nm²
_INTERVAL = 10  # steps between samples
_BLOCKS = 4  # in each window of a run
_KERNEL = 0.003  # nm, the width of the Gaussian that smooths the density
_EDGES = np.linspace(0.2, 0.7, 1001)  # nm; with bins this fine, WHAM is MBAR
_BINS = (_EDGES[1:] + _EDGES[:-1]) / 2
_SHORT_LIST = "nstlist = 8\n"  # the default's buffer does not fit into the small box
_PULL = f"""pull = yes
pull-ngroups = 2
pull-ncoords = 1
pull-group1-name = NA
pull-group2-name = CL
pull-coord1-groups = 1 2
pull-coord1-type = umbrella
pull-coord1-geometry = distance
pull-coord1-k = {_SPRING}
pull-nstxout = {_INTERVAL}
pull-nstfout = 0
"""


class Efficiency(NamedTuple):
    """The variance of a profile times its steps, in (kJ/mol)² x steps, with two checks of it."""

    value: float
    error: float  # one standard error
    between_runs: float  # the same quantity from the scatter of whole runs, which is much noisier
    stated_error: float  # of the profile from all runs together, in kJ/mol
    from_reference: float  # the RMS gap of that profile from reference.csv, in kJ/mol


def _restrained(system: openmm.System, centre: float) -> str:
    """Return the lines of an mdp file that every run in a window shares."""
    return f"{parameters_like(system)}{_PULL}dt = {TIMESTEP}\npull-coord1-init = {centre}\n"


def _advance(folder: Path, parameters: str, steps: int) -> None:
    """Run from conf.gro, and leave the last positions and velocities there."""
    prepare(folder, f"{parameters}nsteps = {steps}\n")
    gmx(folder, "-nobackup mdrun -nt 1 -nb cpu -c conf.gro")


def _relax(folder: Path, parameters: str, steps: int, seed: int) -> None:
    """Minimise the energy, draw velocities and run."""
    _advance(folder, f"{parameters}integrator = steep\n", 100)
    _advance(folder, f"{parameters}gen-vel = yes\ngen-seed = {seed}\nld-seed = {seed}\n", steps)


def _gaps_from_sodium(positions: np.ndarray, sides: np.ndarray) -> np.ndarray:
    gaps = positions - positions[0]
    return np.linalg.norm(gaps - sides * np.round(gaps / sides), axis=1)


def _small_box() -> tuple[openmm.System, np.ndarray, np.ndarray]:
    """Return the System, positions and sides of systems/sodium-chloride, with the ions about 0.45 nm apart.

    The file's ions are further apart than the pull code allows, so the chloride changes places with a water.
    """
    pdb = app.PDBFile(str(SYSTEMS / "sodium-chloride/sodium-chloride.pdb"))
    system = app.ForceField("amber14/tip3p.xml").createSystem(pdb.topology, app.PME, 0.9)
    positions = pdb.getPositions(asNumpy=True)._value
    sides = np.array(pdb.topology.getUnitCellDimensions()._value)
    oxygen = 2 + 3 * np.abs(_gaps_from_sodium(positions, sides)[2::3] - 0.45).argmin()
    shift = positions[oxygen] - positions[1]
    positions[1] += shift
    positions[oxygen : oxygen + 3] -= shift
    return system, positions, sides


def _sweep(run: int) -> np.ndarray:
    """Return the distances by [window, sample]. Each window starts from the last, and odd runs go inwards."""
    system, positions, sides = _small_box()
    order = np.arange(len(_CENTRES))
    if run % 2:
        order = order[::-1]
    distances = np.zeros((len(_CENTRES), STEPS // _INTERVAL))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_box(folder, positions, sides, ion_pair=True)
        _relax(folder, _restrained(system, _CENTRES[order[0]]) + _SHORT_LIST, _RELAXATION, seed=run + 1)
        for window in order:
            seed = 100 * (run + 1) + window
            parameters = _restrained(system, _CENTRES[window]) + _SHORT_LIST
            _advance(folder, f"{parameters}ld-seed = {seed}\n", EQUILIBRATION + STEPS)
            distances[window] = np.loadtxt(folder / "pullx.xvg", comments=("#", "@"))[-distances.shape[1] :, 1]
    return distances


def _profile(counts: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return WHAM's free energies at the distances, with their mean removed, from counts by [window, bin]."""
    factors = np.exp(-_SPRING / (2 * KT) * (_BINS - _CENTRES[:, None]) ** 2)
    in_bins = counts.sum(axis=0)
    in_windows = counts.sum(axis=1)
    partitions = np.ones(len(_CENTRES))
    change = np.inf
    while change > 1e-8:
        density = in_bins / ((in_windows / partitions) @ factors)
        updated = factors @ density
        change = np.abs(updated / partitions - 1).max()
        partitions = updated
    heights = -KT * np.log(np.exp(-0.5 * ((_BINS - distances[:, None]) / _KERNEL) ** 2) @ density)
    return heights - heights.mean()


def _jackknife(counts: np.ndarray, distances: np.ndarray) -> tuple[float, float]:
    """Return the profile's mean variance and its standard error, from counts by [window, block, bin].

    The windows are independent, so blocks are left out of one window at a time, and the windows' variances add.
    """
    windows, blocks, _ = counts.shape
    shares = np.zeros((windows, blocks))
    for window in range(windows):
        profiles = []
        for block in counts[window]:
            rest = counts.sum(axis=1)
            rest[window] -= block
            profiles.append(_profile(rest, distances))
        shares[window] = (blocks - 1) / blocks * ((profiles - np.mean(profiles, axis=0)) ** 2).mean(axis=1)
    return float(shares.sum()), float(np.sqrt(blocks * shares.var(axis=1, ddof=1).sum()))


def variance_times_steps(distances: np.ndarray) -> Efficiency:
    """Return the profile's variance, with the offset removed and averaged over the distances, times all its steps.

    The steps include equilibration. The runs take about 12 CPU minutes, and are kept.
    """
    samples = np.array([kept(f"ion-pair-gromacs-umbrella-{run}", partial(_sweep, run)) for run in range(RUNS)])
    blocks = samples.reshape(RUNS, len(_CENTRES), _BLOCKS, -1)
    counts = np.apply_along_axis(lambda block: np.histogram(block, _EDGES)[0], -1, blocks)
    variance, error = _jackknife(np.concatenate(counts, axis=1), distances)
    steps_of_a_run = len(_CENTRES) * (EQUILIBRATION + STEPS)
    scatter = np.var([_profile(run.sum(axis=1), distances) for run in counts], axis=0, ddof=1).mean()
    pooled = _profile(counts.sum(axis=(0, 2)), distances)
    return Efficiency(
        value=variance * RUNS * steps_of_a_run,
        error=error * RUNS * steps_of_a_run,
        between_runs=float(scatter * steps_of_a_run),
        stated_error=variance**0.5,
        from_reference=rms(pooled, reference("sodium-chloride/reference.csv", distances)[0]),
    )


def seconds_per_step(topology: app.Topology, system: openmm.System, positions: np.ndarray, steps: int = 1000) -> float:
    """Return the CPU seconds of a step in a window at the ions' present distance, after a short relaxation.

    The box is rectangular. It holds Na⁺, Cl⁻ and then TIP3P waters, and the positions are in nm.
    """
    sides = np.array(topology.getUnitCellDimensions()._value)
    parameters = _restrained(system, _gaps_from_sodium(positions, sides)[1])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_box(folder, positions, sides, ion_pair=True)
        _relax(folder, parameters, 200, seed=1)
        prepare(folder, f"{parameters}ld-seed = 1\n")
        return time_a_step(folder, steps)
