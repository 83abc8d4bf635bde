"""Sampling per CPU second in water, beside plain OpenMM: the benchmark's rows `water-profile` and `diffusion`."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import openmm
from openmm import app

from omm_ghmc import Distance, GHMCSimulation, thermodynamic_integration
from scripts.benchmarks.efficiency import ratio_of
from scripts.common import (
    KT,
    OPENMM_DATA,
    PHI,
    SYSTEMS,
    alanine,
    kept,
    langevin,
    mbar_weights,
    positions_in,
    reference,
    rms,
)

DISTANCES = np.array([0.26, 0.275, 0.295, 0.32, 0.345, 0.365, 0.385, 0.41, 0.44, 0.475, 0.51, 0.55, 0.59])
STEPS = 6000
OUR_RUNS = {STEPS: range(8), 20_000: range(100, 104)}  # steps and seeds; equilibration weighs on the shorter runs
UMBRELLA_RUNS = {0.002: range(8), 0.004: range(3)}  # time step and seeds
_CENTRES, _SPRING, _INTERVAL, _BLOCKS, _KERNEL = np.linspace(0.265, 0.59, 14), 8000, 10, 5, 0.003


def ion_pair() -> tuple:
    pdb = app.PDBFile(str(SYSTEMS / "sodium-chloride/sodium-chloride.pdb"))
    return pdb.topology, app.ForceField("amber14/tip3p.xml").createSystem(pdb.topology, app.PME, 0.9), pdb.positions


def umbrella(timestep: float, seed: int) -> dict:
    """One sweep, each window starting from the last. The error is a jackknife's over blocks."""
    began, (_, system, positions) = time.process_time(), ion_pair()
    bias = openmm.CustomBondForce(f"{_SPRING / 2}*(r - centre)^2")
    bias.addGlobalParameter("centre", 0.45)
    bias.addBond(0, 1)
    bias.setUsesPeriodicBoundaryConditions(True)
    system.addForce(bias)
    context, r = langevin(system, positions, timestep, seed, "CPU"), np.zeros((len(_CENTRES), STEPS // _INTERVAL))
    for window in range(len(_CENTRES))[:: 1 - 2 * (seed % 2)]:
        context.setParameter("centre", _CENTRES[window])
        context.getIntegrator().step(STEPS // 10)
        for i in range(r.shape[1]):
            context.getIntegrator().step(_INTERVAL)
            gap = np.subtract(*positions_in(context)[:2])
            r[window, i] = np.linalg.norm(gap - 1.98 * np.round(gap / 1.98))

    def heights(samples: np.ndarray) -> np.ndarray:
        weights = mbar_weights(_SPRING / (2 * KT) * (samples.ravel() - _CENTRES[:, None]) ** 2)
        result = -KT * np.log(np.exp(-0.5 * ((samples.ravel() - DISTANCES[:, None]) / _KERNEL) ** 2) @ weights)
        return result - result.mean()

    whole, seconds = heights(r), time.process_time() - began
    others = [heights(np.delete(r, block, axis=1)) for block in np.split(np.arange(r.shape[1]), _BLOCKS)]
    return {"heights": whole, "variance": np.var(others, axis=0).mean() * (_BLOCKS - 1), "seconds": seconds}


def ours(steps: int, seed: int) -> dict:
    began = time.process_time()
    profile = thermodynamic_integration(*ion_pair(), Distance(0, 1), DISTANCES, temperature=300, steps=steps, seed=seed)
    centring = np.eye(len(DISTANCES)) - 1 / len(DISTANCES)
    variance = (centring @ profile.covariance @ centring).diagonal().mean()
    return {"heights": profile.free_energy, "variance": variance, "seconds": time.process_time() - began}


def compare_profiles() -> tuple[str, str, str, str]:
    """The cost is the stated variance, with the offset removed, times the CPU seconds."""
    own = {f"ours-{steps}": (partial(ours, steps), seeds) for steps, seeds in OUR_RUNS.items()}
    peers = {f"umbrella-{1000 * step:g}fs": (partial(umbrella, step), seeds) for step, seeds in UMBRELLA_RUNS.items()}
    truth, rows, lines = reference("sodium-chloride/reference.csv", DISTANCES)[0], {}, []
    for name, (contender, seeds) in (own | peers).items():
        runs = [kept(f"ion-pair-{name}-{seed}", partial(contender, seed)) for seed in seeds]
        rows[name] = np.array([[run["variance"], run["seconds"]] for run in runs])
        variance, seconds = rows[name].mean(axis=0)
        off = np.sqrt(np.mean([rms(np.array(run["heights"]), truth) ** 2 for run in runs]))
        lines.append(f"{name}: stated {variance**0.5:.2f}, {off:.2f} from the reference, in {seconds:.0f} s")
    peer = rows.pop("umbrella-2fs")
    ratios = [f"{name}: {ratio_of(lambda r: r.mean(axis=0).prod(), rows[name], peer)} umbrella-2fs" for name in rows]
    return "umbrella sampling with MBAR", "< 1 x at 2 fs", "; ".join(ratios), "; ".join(lines)


def villin(side: float | None = None) -> tuple:
    pdb, forcefield = app.PDBFile(str(OPENMM_DATA / "test.pdb")), app.ForceField("amber14-all.xml", "amber14/tip3p.xml")
    modeller = app.Modeller(pdb.topology, pdb.positions)
    if side:
        modeller.delete([residue for residue in pdb.topology.residues() if residue.name.upper() in ("HOH", "CL")])
        modeller.addSolvent(forcefield, boxSize=openmm.Vec3(side, side, side))
    alphas = [atom.index for atom in modeller.topology.atoms() if atom.name == "CA"]
    system = forcefield.createSystem(modeller.topology, app.PME, 0.9, app.HBonds)
    return modeller.topology, system, modeller.positions, Distance(alphas[:10], alphas[-10:])


# How to build each system, and the steps that are measured.
SIZES: dict[str, tuple[Callable[[], tuple], int]] = {
    "Ion pair": (lambda: (*ion_pair(), Distance(0, 1)), 9600),
    "Alanine dipeptide": (lambda: (*alanine(solvated=True), PHI), 7200),
    "Villin": (villin, 3840),
    "Villin in a larger box": (partial(villin, 6.4), 1920),
}


def _diffusion(context: openmm.Context, step: Callable[[int], object], oxygens: list[int], steps: int) -> float:
    """The growth of water's mean squared displacement per CPU second, between lags of 192 and 576 steps."""
    began, frames = time.process_time(), [positions_in(context)[oxygens]]
    for _ in range(steps // 96):
        step(96)
        frames.append(positions_in(context)[oxygens])
    seconds, x = (time.process_time() - began) / steps, np.array(frames)
    x -= x.mean(axis=1, keepdims=True)
    short, long = (((x[lag:] - x[:-lag]) ** 2).sum(axis=2).mean() for lag in (2, 6))
    return (long - short) / (384 * seconds)


def compare_diffusion(name: str, forces: str) -> tuple[str, str, str, str, str]:
    (topology, system, positions, coordinate), steps = SIZES[name][0](), SIZES[name][1]
    oxygens = [atom.index for atom in topology.atoms() if atom.name == "O" and atom.residue.name == "HOH"]
    plain = langevin(system, positions, 0.002, 1, "CPU", friction=20)
    openmm.LocalEnergyMinimizer.minimize(plain, 100, 30)
    plain.getIntegrator().step(300)
    held = [(coordinate, 0.5 if name == "Ion pair" else None)]  # the free ions can lie beyond half the box
    simulation = GHMCSimulation(
        topology, system, temperature=300, timestep="auto", constraints=held, seed=1, proposal_forces=forces
    )
    simulation.context.setState(plain.getState(positions=True, velocities=True))
    simulation.equilibrate(1200)
    plain.setState(simulation.context.getState(positions=True, velocities=True))
    plain.getIntegrator().setFriction(1)
    ratio = _diffusion(simulation.context, simulation.step, oxygens, steps)
    ratio /= _diffusion(plain, plain.getIntegrator().step, oxygens, max(steps // 2, 1152))
    counts, step = simulation.statistics, 1000 * simulation.integrator.getStepSize()._value
    work = f"{name}, {system.getNumParticles():,} atoms, {forces} forces: diffusion per CPU second"
    detail = f"{step:.1f} fs, {counts.accepted} of {counts.proposals} accepted"
    return work, "LangevinMiddleIntegrator at 2 fs", "≥ 1.2 x at 2,300; ≥ 0.8 x at 9,000", f"{ratio:.2f} x", detail
