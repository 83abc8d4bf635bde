"""Three atoms on anharmonic springs, as a potential in Python, with the exact force between the ends."""

import numpy as np
import openmm
from models import KT, particles
from openmm import app
from scipy.special import logsumexp

from omm_ghmc import Distance

ENDS = Distance(0, 2)
START = np.array([[0.0, 0, 0], [0.12, 0.09, 0], [0.24, 0, 0]])
MASSES = (12, 16, 1)
DEPTH, WIDTH, LENGTH = 300, 12, 0.15


def morse(r):
    """The energy of a spring, and its slope."""
    decay = np.exp(-WIDTH * (r - LENGTH))
    return DEPTH * (1 - decay) ** 2, 2 * DEPTH * WIDTH * decay * (1 - decay)


class Springs:
    """The function of a PythonForce, which counts its calls. `field` pulls the middle atom along z, in kJ/mol/nm."""

    calls = 0

    def __init__(self, field=0.0):
        self.field = field

    def __call__(self, state):
        Springs.calls += 1
        positions = state.getPositions(asNumpy=True)._value
        gaps = positions[[0, 2]] - positions[1]
        lengths = np.linalg.norm(gaps, axis=1)
        energies, slopes = morse(lengths)
        pulls = (slopes / lengths)[:, None] * gaps
        forces = np.array([-pulls[0], pulls.sum(axis=0) + [0, 0, self.field], -pulls[1]])
        forces[0, 2] -= self.field
        return energies.sum() - self.field * (positions[1, 2] - positions[0, 2]), forces


def expensive(field=0.0):
    system = particles(*MASSES)
    system.addForce(openmm.PythonForce(Springs(field)))
    Springs.calls = 0
    return app.Topology(), system, START


def in_openmm(length=LENGTH):
    """The same springs as an ordinary force. With another length, they are a wrong surrogate."""
    system = particles(*MASSES)
    force = openmm.CustomBondForce(f"{DEPTH}*(1 - exp(-{WIDTH}*(r - {length})))^2")
    force.addBond(0, 1)
    force.addBond(1, 2)
    system.addForce(force)
    return app.Topology(), system, START


def _middle_atom(distance, field):
    """The log of its density on a grid in cylindrical coordinates about the ends, and the first spring's length."""
    along, across = np.meshgrid(np.linspace(-0.1, 0.4, 500), np.linspace(1e-4, 0.25, 250))
    first = np.hypot(along, across)
    logarithms = np.log(across) - (morse(first)[0] + morse(np.hypot(distance - along, across))[0]) / KT
    if field:  # averaged over the directions of the first spring
        logarithms += np.log(np.sinh(field * first / KT) / first)
    return logarithms, first


def free_energy(distance, field):
    return -KT * (logsumexp(_middle_atom(distance, field)[0]) + 2 * np.log(distance))


def spring_length(distance):
    logarithms, first = _middle_atom(distance, 0.0)
    return np.average(first, weights=np.exp(logarithms))


def mean_force(distance, field=0.0):
    return (free_energy(distance + 1e-5, field) - free_energy(distance - 1e-5, field)) / 2e-5
