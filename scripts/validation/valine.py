"""Capped valine, which no default was tuned on, and its profiles from replica exchange in plain OpenMM."""

import numpy as np
import openmm
from openmm import app

from scripts.build.structures import VALINE_DIPEPTIDE, from_internal_coordinates, relax
from scripts.common import KT, kept, langevin, mbar_weights, torsions

PSI_ATOMS, ENDS = [6, 8, 20, 22], [4, 22]
ANGLES, DISTANCES = np.radians(np.arange(-180, 180, 15)), np.linspace(0.30, 0.49, 20)
_KELVINS, _ROUNDS, _STEPS, _BLOCKS = np.array([300, 400, 540, 730, 1000]), 24_000, 150, 6


def valine() -> tuple:
    topology, positions = from_internal_coordinates(VALINE_DIPEPTIDE)
    system = app.ForceField("amber14-all.xml").createSystem(topology, constraints=app.HBonds)
    return topology, system, relax(system, positions)


def _exchange() -> np.ndarray:
    """[round, temperature]: the energy, ψ and the distance. Walls keep the hot peptide bonds trans."""
    _, system, positions = valine()
    walls, rng, rows = openmm.CustomTorsionForce("500*max(0, 1.7 - abs(theta))^2"), np.random.default_rng(1), []
    walls.addTorsion(1, 4, 6, 8)
    walls.addTorsion(8, 20, 22, 24)
    system.addForce(walls)
    replicas = [langevin(system, positions, 0.0015, k, "Reference", 5, kelvin) for k, kelvin in enumerate(_KELVINS)]
    for turn in range(_ROUNDS + 400):
        for replica in replicas:
            replica.getIntegrator().step(_STEPS)
        states = [replica.getState(positions=True, energy=True) for replica in replicas]
        x = np.array([state.getPositions(asNumpy=True)._value for state in states])
        energies = np.array([state.getPotentialEnergy()._value for state in states])
        rows.append([energies, torsions(x[:, PSI_ATOMS]), np.linalg.norm(x[:, ENDS[0]] - x[:, ENDS[1]], axis=1)])
        for k in range(turn % 2, len(replicas) - 1, 2):
            if np.log(rng.random()) < (energies[k] - energies[k + 1]) * 300 / KT * -np.diff(1 / _KELVINS)[k]:
                for own, other in ((k, k + 1), (k + 1, k)):
                    replicas[own].setPositions(x[other])
                    replicas[own].setVelocitiesToTemperature(_KELVINS[own], int(rng.integers(1, 2**31)))
    return np.array(rows[400:]).swapaxes(1, 2)


def _profiles(rows: np.ndarray) -> np.ndarray:
    """Kernel estimates, extrapolated from two widths to none."""
    energies, psi, distances = rows.swapaxes(0, 1).reshape(-1, 3).T
    weights = mbar_weights(np.outer(300 / _KELVINS - 1, energies) / KT)
    gaps = (psi - ANGLES[:, None] + np.pi) % (2 * np.pi) - np.pi, distances - DISTANCES[:, None]

    def heights(scale: float) -> np.ndarray:
        kernels = (np.exp(-0.5 * (gap / (scale * width)) ** 2) for gap, width in zip(gaps, (0.07, 0.002), strict=True))
        parts = [-KT * np.log(kernel @ weights + 1e-300) for kernel in kernels]
        return np.concatenate([part + KT * np.log(np.exp(-part / KT).sum()) for part in parts])

    return 2 * heights(1) - heights(2**0.5)


def references() -> list[np.ndarray]:
    """Along ψ and along the distance: a row of heights, and a row of jackknife errors."""

    def compute() -> list:
        blocks = np.split(rows := _exchange(), _BLOCKS)
        others = [_profiles(np.concatenate(blocks[:k] + blocks[k + 1 :])) for k in range(_BLOCKS)]
        return [_profiles(rows), np.std(others, axis=0) * (_BLOCKS - 1) ** 0.5]

    return np.split(np.array(kept("valine", compute)), [len(ANGLES)], axis=1)
