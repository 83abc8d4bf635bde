"""How hydrogens limit the time step, and the repartitioning of mass that eases the limit."""

import numpy as np

from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.support.units import Array

_LIGHT = 2.5  # amu; a lighter particle with a mass counts as a hydrogen
_LIGHTEST_CARRIER = 9  # amu; an atom must be heavier to give mass to its hydrogens


def safe_timestep(physical_masses: Array, masses: Array, constraints: Integers) -> float:
    """Return a time step in ps at which plain Langevin dynamics with `masses` is stable."""
    constrained = np.zeros(len(masses), bool)
    constrained[constraints.ravel()] = True
    light = (masses > 0) & (masses < _LIGHT)
    if (light & ~constrained).any():
        return 0.001
    hydrogens = (physical_masses > 0) & (physical_masses < _LIGHT)
    if hydrogens.any() and masses[hydrogens].min() > _LIGHT and constrained[hydrogens].all():
        return 0.0035
    return 0.002


def repartitioned(masses: Array, bonds: Integers, hydrogen_mass: float) -> Array:
    """Return new masses, with each hydrogen's raised at the cost of the atom that carries it.

    A hydrogen gets `hydrogen_mass`, or an equal share of its group's mass if that is less, so that the carrier never
    becomes the lighter.
    """
    both_ways = np.vstack([bonds, bonds[:, ::-1]])
    first_masses, second_masses = masses[both_ways].T
    from_hydrogen = (first_masses > 0) & (first_masses < min(hydrogen_mass, _LIGHT))
    carried = both_ways[from_hydrogen & (second_masses > _LIGHTEST_CARRIER)]
    hydrogens, first_bonds = np.unique(carried[:, 0], return_index=True)
    carriers = carried[first_bonds, 1]  # one for each hydrogen

    hydrogens_carried = np.bincount(carriers, minlength=len(masses))
    group_masses = masses + np.bincount(carriers, masses[hydrogens], len(masses))
    result = masses.copy()
    result[hydrogens] = np.minimum(hydrogen_mass, group_masses / (hydrogens_carried + 1))[carriers]
    left_for_carriers = group_masses - np.bincount(carriers, result[hydrogens], len(masses))
    result[carriers] = left_for_carriers[carriers]
    return result


def raised(masses: Array, hydrogen_mass: float, atoms: Integers) -> Array:
    """Return new masses, in which the hydrogens among these atoms have `hydrogen_mass` at no other atom's cost."""
    result = masses.copy()
    hydrogens = atoms[(masses[atoms] > 0) & (masses[atoms] < min(hydrogen_mass, _LIGHT))]
    result[hydrogens] = hydrogen_mass
    return result
