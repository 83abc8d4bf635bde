"""Recognising a custom force between pairs as a sum of powers of 1/r.

Force fields spell the same energy in many ways, so no expression is read. OpenMM evaluates each kind of pair over a
range of distances, and the force counts as recognised only if the fitted sum gives every one of those values.
"""

import math
from collections.abc import Mapping
from xml.etree import ElementTree

import numpy as np
import openmm
import scipy

from omm_ghmc.forces.kernels.radial import POWERS, Switch
from omm_ghmc.forces.nonbonded import force_of
from omm_ghmc.support.contexts.platforms import reference_context
from omm_ghmc.support.contexts.reader import ForceReader
from omm_ghmc.support.contexts.states import set_shared_parameters
from omm_ghmc.support.units import Array

# In cutoffs. The first few lie below the start of any switch, and the last two beyond it.
_DISTANCES = np.array([0.12, 0.18, 0.24, 0.3, 0.36, 0.43, 0.5, 0.57, 0.64, 0.71, 0.78, 0.85, 0.92, 0.99, 0.999])
_FITTED = 4
_TOLERANCE = 1e-6  # relative to the largest of the three terms
_NEGLIGIBLE = 1e-9  # kJ/mol/nm


def measure_pairs(tree: ElementTree.Element, pairs: int, reach: float, parameters: Mapping[str, float]) -> Array:
    """Return -dV/dr by distance and pair, for a force that acts between particles 2k and 2k + 1 for each pair k."""
    system = openmm.System()
    for _ in range(2 * pairs):
        system.addParticle(1)
    system.addForce(force_of(tree))
    context = reference_context(system)
    set_shared_parameters(context, dict(parameters))
    reader = ForceReader(context)
    side = math.ceil(pairs ** (1 / 3))
    lattice = 2.1 * reach * np.indices((side, side, side)).reshape(3, -1).T[:pairs]
    positions = np.repeat(lattice, 2, axis=0)
    forces = []
    for distance in reach * _DISTANCES:
        positions[1::2, 0] = lattice[:, 0] + distance
        reader.evaluate(positions, False)
        forces.append(reader.forces[1::2, 0].copy())
    return np.array(forces)


def _basis(reach: float, switch: Switch | None) -> Array:
    """Return -dV/dr by distance and power, for a coefficient of 1."""
    r = reach * _DISTANCES[:, None]
    half = r ** (-POWERS / 2)
    if switch:
        switched = (half - reach ** (-POWERS / 2)) / (1 - (switch.start / reach) ** (POWERS / 2))
        return POWERS / r * half * np.minimum(half, switched)
    return POWERS / r * half * half


def _explains(coefficients: Array, basis: Array, forces: Array) -> bool:
    allowed = _TOLERANCE * np.abs(basis) @ np.abs(coefficients) + _NEGLIGIBLE
    return bool((np.abs(basis @ coefficients - forces) <= allowed).all())


def _force_switch(coefficients: Array, forces: Array, reach: float) -> Switch | None:
    """Return the switch of the force that explains the outermost values best, if there is one."""
    pair = np.abs(forces[-1]).argmax()
    own = coefficients[:, pair]

    def excess(start: float) -> float:
        return float(_basis(reach, Switch(start, of_force=True))[-1] @ own - forces[-1, pair])

    earliest, latest = reach * _DISTANCES[[_FITTED - 1, -1]]
    if not excess(earliest) * excess(latest) < 0:
        return None
    return Switch(round(scipy.optimize.brentq(excess, earliest, latest, xtol=1e-13), 10), of_force=True)


def fit_powers(forces: Array, reach: float) -> tuple[Array, Switch | None] | None:
    """Return the coefficients by pair and power, and any switch of the force. None if no such sum gives `forces`."""
    if not np.isfinite(forces).all():
        return None
    basis = _basis(reach, None)
    for terms in (2, 3):
        rows = basis[:_FITTED, :terms] / basis[:_FITTED, 1:2]
        coefficients = np.zeros((len(POWERS), forces.shape[1]))
        coefficients[:terms] = np.linalg.lstsq(rows, forces[:_FITTED] / basis[:_FITTED, 1:2])[0]
        if _explains(coefficients, basis, forces):
            return coefficients.T, None
        switch = _force_switch(coefficients, forces, reach) if terms == 2 else None
        if switch and _explains(coefficients, _basis(reach, switch), forces):
            return coefficients.T, switch
    return None
