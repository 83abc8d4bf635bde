"""ASE calculators for the tests."""

import os
import threading
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import CalculationFailed, Calculator

KJ_PER_MOL = units.kJ / units.mol  # eV


class Morse(Calculator):
    """The well of `models.pair`. It computes only what it is asked for, and keeps every geometry."""

    implemented_properties = ["energy", "forces"]
    default_parameters = {"depth": 20.0, "force_factor": 1.0, "fails_above": np.inf, "writes": False}

    def __init__(self, **keywords):
        super().__init__(**keywords)
        self.seen = []

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        self.seen.append(atoms.positions.tobytes())
        if self.parameters.writes:
            Path(self.directory, f"{os.getpid()}-{threading.get_ident()}").touch()
        gap = atoms.positions[1] - atoms.positions[0]
        r = np.linalg.norm(gap)
        if self.fails(gap, r):
            raise CalculationFailed("SCF not converged")
        decay = np.exp(-0.8 * (r - 3.5))
        depth = self.parameters.depth * KJ_PER_MOL
        pull = self.parameters.force_factor * 1.6 * depth * (1 - decay) * decay * gap / r
        results = {"energy": depth * (1 - decay) ** 2, "forces": np.array([pull, -pull])}
        self.results.update({name: results[name] for name in properties})

    def fails(self, gap, r):
        return r > self.parameters.fails_above


def dimer(calculator=None):
    return Atoms("HeMg", [[0, 0, 0], [3.5, 0, 0]], masses=[3, 25], calculator=calculator)
