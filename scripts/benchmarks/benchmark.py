"""Our cost beside that of the peers, in one run. Needs the extra: pip install ".[benchmark]".

Contenders take turns, and each ratio is the median over the rounds, with its range. Times are CPU seconds on one
thread. Name rows to run only those. The rows gromacs and force-fields need gmx on the PATH, from conda-forge:
micromamba create -p gromacs -c conda-forge gromacs
"""

import os

os.environ["OPENMM_CPU_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import copy
import logging
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np
import openmm
from openmm import app

from omm_ghmc import Distance, GHMCIntegrator, GHMCSimulation
from scripts.benchmarks import ion_pair_in_boxes, steps_in_water
from scripts.benchmarks.efficiency import compare_with_umbrella_sampling
from scripts.benchmarks.water_efficiency import SIZES, compare_diffusion, compare_profiles
from scripts.common import PHI, SYSTEMS, alanine, free_water, spread

sys.path.insert(0, str(SYSTEMS / "torus"))
from torus import HARMONIC, torus_simulation

logging.disable(logging.WARNING)
ROUNDS = 7
Contender = tuple[Callable[[int], object], int]  # a step function, and its steps per round


def row(work: str, against: str, reach: str, measured: str, detail: str) -> None:
    print(f"| {work} | {against} | {reach} | {measured} | {detail} |", flush=True)


def seconds_per_step(contenders: dict[str, Contender]) -> dict[str, np.ndarray]:
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(1 + ROUNDS):
        for name, (step, count) in contenders.items():
            began = time.process_time()
            step(count)
            times[name].append((time.process_time() - began) / count)
    return {name: np.array(values[1:]) for name, values in times.items()}


def against_langevin(
    work: str, reach: str, model: tuple, coordinate: object, platform: str, steps: int, others: int
) -> None:
    """`others` is the steps per round of the two CustomIntegrators."""
    from openmmtools.integrators import GHMCIntegrator as PeerIntegrator

    topology, system, positions = model
    keywords = {"temperature": 300, "timestep": 0.002, "constraints": [(coordinate, None)], "seed": 1}
    ours = GHMCSimulation(topology, system, platform=platform, **keywords)
    ours.context.setPositions(positions)
    ours.equilibrate(900 if system.getNumForces() else 30)
    state = ours.context.getState(positions=True, velocities=True)

    def plain(own_system: openmm.System, integrator: openmm.Integrator) -> Callable[[int], object]:
        simulation = app.Simulation(topology, own_system, integrator, openmm.Platform.getPlatformByName(platform))
        simulation.context.setState(state)
        return simulation.step

    with_helpers = copy.deepcopy(system)
    times = seconds_per_step(
        {
            "Langevin": (plain(system, openmm.LangevinMiddleIntegrator(300, 1, 0.002)), steps),
            "ours": (ours.step, steps),
            "our GHMCIntegrator": (
                plain(with_helpers, GHMCIntegrator(with_helpers, steps_per_proposal=10, **keywords)),
                others,
            ),
            "openmmtools' GHMC": (plain(system, PeerIntegrator(timestep=0.002 * openmm.unit.picosecond)), others),
        }
    )
    peer = times.pop("Langevin")
    measured = spread(times.pop("ours") / peer)
    detail = "; ".join(f"{name}: {spread(values / peer)}" for name, values in times.items())
    row(work, f"LangevinMiddleIntegrator, {np.median(peer) * 1e6:.0f} µs a step", reach, measured, detail)


def vacuum() -> None:
    against_langevin(
        "Alanine dipeptide in vacuum, φ held, Reference", "≤ 1.3 x", alanine(), PHI, "Reference", 30_000, 2000
    )


def solvated() -> None:
    model = alanine(solvated=True)
    against_langevin(
        f"The same in water, {model[1].getNumParticles():,} atoms, PME, CPU", "≤ 1.1 x", model, PHI, "CPU", 300, 50
    )


def water() -> None:
    against_langevin(
        "20,000 atoms of rigid water, no forces, Reference",
        "≤ 1.5 x",
        free_water(20_001),
        Distance(0, 3),
        "Reference",
        300,
        40,
    )


def torus() -> None:
    import mici

    def residual(q: np.ndarray) -> np.ndarray:
        return np.array([(1 - np.hypot(q[0], q[1])) ** 2 + q[2] ** 2 - 0.25])

    def jacobian(q: np.ndarray) -> np.ndarray:
        factor = 2 * (1 - 1 / np.hypot(q[0], q[1]))
        return np.array([[factor * q[0], factor * q[1], 2 * q[2]]])

    system = mici.systems.DenseConstrainedEuclideanMetricSystem(
        lambda q: q @ q / 2, residual, grad_neg_log_dens=lambda q: q, jacob_constr=jacobian
    )
    integrator = mici.integrators.ConstrainedLeapfrogIntegrator(system, 0.3)
    moves = [
        mici.transitions.CorrelatedMomentumTransition(system, 0.75**0.5),
        mici.transitions.MetropolisStaticIntegrationTransition(system, integrator, 1),
    ]
    states, rng = [mici.states.ChainState(pos=np.array([1.5, 0, 0]), mom=np.zeros(3), dir=1)], np.random.default_rng(1)

    def step(count: int) -> None:
        for move in moves * count:
            states[0] = move.sample(states[0], rng)[0]

    times = seconds_per_step(
        {"mici": (step, 500), "ours": (torus_simulation(0.3, HARMONIC, alpha=0.5, seed=1).step, 50_000)}
    )
    against, detail = (
        f"mici, {np.median(times['mici']) * 1e6:.0f} µs a step",
        f"ours: {np.median(times['ours']) * 1e6:.1f} µs a step",
    )
    row(
        "The torus as an Expression, Δt = 0.3",
        against,
        "≥ 30 x faster",
        spread(times["mici"] / times["ours"], "x faster"),
        detail,
    )


def profile() -> None:
    row("Profile along φ: squared RMS error x CPU seconds", *compare_with_umbrella_sampling())


def water_profile() -> None:
    row("Na⁺-Cl⁻ in 256 waters: squared error x CPU seconds", *compare_profiles())


def diffusion() -> None:
    for name in SIZES:
        for forces in ("auto", "openmm"):
            row(*compare_diffusion(name, forces))


def gromacs() -> None:
    for cells in steps_in_water.against_gromacs():
        row(*cells)


def force_fields() -> None:
    for cells in steps_in_water.force_fields():
        row(*cells)


def scaling() -> None:
    for cells in steps_in_water.scaling():
        row(*cells)


def subset() -> None:
    for cells in steps_in_water.subset():
        row(*cells)


def local_moves() -> None:
    for cells in ion_pair_in_boxes.against_gromacs():
        row(*cells)


def startup() -> None:
    script = (
        "from openmm import app; from omm_ghmc import *;"
        f"pdb = app.PDBFile({str(SYSTEMS / 'alanine-dipeptide/alanine-dipeptide.pdb')!r});"
        "system = app.ForceField('amber14-all.xml').createSystem(pdb.topology, constraints=app.HBonds);"
        "s = GHMCSimulation(pdb.topology, system, temperature=300, timestep=0.002,"
        "constraints=[(Dihedral(4, 6, 8, 14), None)]);"
        "s.context.setPositions(pdb.positions); s.step(50)"
    )
    times = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(1 + ROUNDS):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", script],
                check=True,
                capture_output=True,
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
            )
            times.append(time.perf_counter() - began)
    row(
        "Start to first step, wall clock",
        "",
        "< 3 s; < 45 s the first time",
        spread(np.array(times[1:]), "s"),
        f"the first time: {times[0]:.0f} s",
    )


_FUNCTIONS = (
    vacuum,
    solvated,
    water,
    torus,
    gromacs,
    force_fields,
    scaling,
    subset,
    profile,
    water_profile,
    local_moves,
    diffusion,
    startup,
)
ROWS = {function.__name__.replace("_", "-"): function for function in _FUNCTIONS}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    chosen = parser.parse_args().rows or ROWS
    print("| Work | Against | Aim | Measured | Also |\n|---|---|---|---|---|")
    for name in chosen:
        ROWS[name]()
