"""What a whole step costs in a periodic box: the benchmark's rows `gromacs`, `force-fields`, `scaling` and `subset`.

Ours is a GHMCSimulation with `timestep="auto"`. Its time includes OpenMM's evaluations, the constraints and their
reverse check, and the observations of the mean force that a campaign makes.
"""

import multiprocessing
import re
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from openmm import app
from scipy.spatial import cKDTree

from omm_ghmc import Distance, GHMCSimulation
from omm_ghmc.forces.local.source import RegionPotentials
from omm_ghmc.sampling.observer import ACCEPTANCE, STEPS
from scripts.benchmarks.boxes import BOXES
from scripts.benchmarks.gromacs import GromacsWater
from scripts.common import RESULTS, spread

Row = tuple[str, str, str, str, str]
ROUNDS = 5
_WORK = 5_000_000  # atoms times steps, in a round
_SUBSET_CALLS = 500
_USUAL = "tip3p-8800"


def _held_pair(topology: app.Topology, positions: np.ndarray) -> Distance:
    """Return the distance between the oxygens of two neighbouring waters."""
    oxygens = [next(residue.atoms()).index for residue in topology.residues() if residue.name == "HOH"]
    _, nearest = cKDTree(positions[oxygens]).query(positions[oxygens[0]], 2)
    return Distance(oxygens[0], oxygens[nearest[1]])


class Ours:
    """An equilibrated simulation of one of the BOXES. Its checkpoint is kept, so that a second run starts at once."""

    def __init__(self, name: str) -> None:
        topology, system, positions = BOXES[name]()
        held = [(_held_pair(topology, positions), 0.3)]
        self.simulation = GHMCSimulation(
            topology, system, temperature=300, timestep="auto", constraints=held, seed=1, platform="CPU"
        )
        checkpoint = RESULTS / "kept" / f"{name}.chk"
        if not checkpoint.exists():
            self.simulation.context.setPositions(positions)
            self.simulation.context.computeVirtualSites()
            self.simulation.equilibrate(1500)
            checkpoint.parent.mkdir(parents=True, exist_ok=True)
            self.simulation.saveCheckpoint(checkpoint)
        self.simulation.loadCheckpoint(checkpoint)
        self.driver = self.simulation._driver
        self.driver.sampler.evaluate()
        self.atoms = system.getNumParticles()
        self._acceptances: list[float] = []

    def seconds_per_step(self, steps: int) -> float:
        """Run whole proposals for about this many steps, and return the CPU time of one step."""
        began = time.process_time()
        done = 0
        while done < steps:
            sample = self.driver.sampler.sample_one()
            done += sample[STEPS]
            self._acceptances.append(sample[ACCEPTANCE])
        return (time.process_time() - began) / done

    def per_atom(self) -> float:
        return self.seconds_per_step(_WORK // self.atoms) / self.atoms

    def __str__(self) -> str:
        step = 1000 * self.driver.sampler.chain.timestep
        length = self.driver.settings.steps_per_proposal
        accepted = f"{np.mean(self._acceptances):.0%} accepted over {len(self._acceptances)} proposals"
        return f"{step:.1f} fs, {length} steps a proposal, {accepted}"


def _in_turns(contenders: dict[str, Callable[[], float]], rounds: int) -> dict[str, np.ndarray]:
    """Return what each function gives in each round."""
    results = [[measure() for measure in contenders.values()] for _ in range(rounds)]
    return dict(zip(contenders, np.transpose(results), strict=True))


def _gromacs_per_atom(ours: Ours) -> Callable[[], float]:
    peer = GromacsWater(ours.simulation.context)
    return lambda: peer.seconds_per_step(_WORK // ours.atoms) / ours.atoms


def against_gromacs() -> Iterator[Row]:
    for name in ("tip3p-2400", _USUAL, "tip3p-25000"):
        ours = Ours(name)
        times = _in_turns({"ours": ours.per_atom, "peer": _gromacs_per_atom(ours)}, ROUNDS)
        peer = f"GROMACS, {np.median(times['peer']) * ours.atoms * 1e3:.2f} ms a step"
        yield f"TIP3P, {ours.atoms:,} atoms", peer, "≤ 1.5 x", spread(times["ours"] / times["peer"]), str(ours)


def force_fields(names: tuple[str, ...] = ("opls", "tip5p", "tight", "charmm36")) -> Iterator[Row]:
    usual = Ours(_USUAL)
    peer = _gromacs_per_atom(usual)
    for name in names:
        ours = Ours(name)
        times = _in_turns({"ours": ours.per_atom, "usual": usual.per_atom, "peer": peer}, 3)
        began = time.process_time()
        ours.driver.full_potential()
        evaluation = (time.process_time() - began) / ours.atoms / np.median(times["ours"])
        detail = (
            f"{spread(times['ours'] / times['peer'])} GROMACS's in TIP3P; {ours}; OpenMM's takes {evaluation:.0f} x"
        )
        against = f"Our step in TIP3P, {np.median(times['usual']) * 1e6:.2f} µs an atom"
        yield f"{name}, {ours.atoms:,} particles", against, "≤ 2 x", spread(times["ours"] / times["usual"]), detail


def _memory(field: str) -> int:
    """Return one of Linux's figures for this process, in bytes. The peak in `getrusage` would be its parent's."""
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _peak_bytes(name: str) -> float:
    """Return how far building a box and running it raises the memory of a process whose kernels are loaded."""
    Ours("tip3p-2400").seconds_per_step(1)
    before = _memory("VmRSS")
    ours = Ours(name)
    ours.seconds_per_step(1)
    return (_memory("VmHWM") - before) / ours.atoms


def scaling() -> Iterator[Row]:
    names = _USUAL, "tip3p-90000"
    small, large = map(Ours, names)
    times = _in_turns({"small": small.per_atom, "large": large.per_atom}, 3)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        memory = list(pool.map(_peak_bytes, names))
    detail = f"{large}; memory {memory[1] / memory[0]:.2f} x, {memory[1]:,.0f} bytes an atom"
    work = f"TIP3P, {large.atoms:,} atoms, per atom"
    yield work, f"{small.atoms:,} atoms", "≤ 1.5 x", spread(times["large"] / times["small"]), detail


def _subset_seconds(ours: Ours, waters: int) -> Callable[[], float]:
    """Return a function that times the forces on the waters nearest to one atom."""
    sampler = ours.driver.sampler
    box = ours.driver.model.particles.box
    gaps = sampler.positions[::3] - sampler.positions[0]
    distances = np.linalg.norm(gaps - np.round(gaps / box.diagonal()) * box.diagonal(), axis=1)
    nearest = np.argsort(distances)[:waters]
    moving = (3 * nearest[:, None] + np.arange(3)).ravel()
    potentials = RegionPotentials(ours.simulation.context, ours.driver.potential, box)
    potential = potentials(sampler.positions, moving, sampler.positions[:1], distances[nearest[-1]])
    positions = sampler.positions[moving]
    forces = np.zeros_like(positions)
    potential.evaluate(positions, False, forces)

    def measure() -> float:
        began = time.process_time()
        for _ in range(_SUBSET_CALLS):
            potential.evaluate(positions, False, forces)
        return (time.process_time() - began) / _SUBSET_CALLS

    return measure


def subset() -> Iterator[Row]:
    small, large = Ours(_USUAL), Ours("tip3p-25000")
    for waters in (35, 140, 280):
        times = _in_turns({"small": _subset_seconds(small, waters), "large": _subset_seconds(large, waters)}, ROUNDS)
        work = f"Forces on {3 * waters} of {large.atoms:,} atoms"
        detail = f"{np.median(times['large']) / (3 * waters) * 1e6:.2f} µs for each moving atom"
        yield work, f"As many of {small.atoms:,}", "1 x", spread(times["large"] / times["small"]), detail
