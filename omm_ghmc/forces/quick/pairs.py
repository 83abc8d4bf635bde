"""The pair potentials of a System's nonbonded forces."""

from collections.abc import Mapping
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np
import openmm

from omm_ghmc.forces.kernels.direct import PairPotential
from omm_ghmc.forces.kernels.radial import POWERS, Polynomial, Switch, fitted_polynomial, meshed_part
from omm_ghmc.forces.nonbonded import (
    MOST_TYPES,
    ewald_alpha,
    lennard_jones,
    pairs_of,
    particle_types,
    particles_of,
    times_counted,
    with_only,
)
from omm_ghmc.support.jit.records import Indices2D
from omm_ghmc.support.units import Array

from .powers import fit_powers, measure_pairs

_MOST_MIXED_TYPES = 2000  # their table then takes 100 MB


class NotCovered(Exception):
    """Our kernels cannot stand in for a System. The message completes "because ..."."""


def _sorted_pairs(pairs: Indices2D) -> Indices2D:
    return np.unique(np.sort(pairs, axis=1), axis=0)


def _energy_switch(tree: Element) -> Switch | None:
    return Switch(float(tree.attrib["switchingDistance"])) if tree.attrib["useSwitchingFunction"] == "1" else None


def _screening(tree: Element) -> Polynomial:
    """Return what the mesh takes from 1/r³, or else what the reaction field does."""
    cutoff = float(tree.attrib["cutoff"])
    if alpha := ewald_alpha(tree):
        return fitted_polynomial(lambda r: meshed_part(alpha, r), cutoff)
    dielectric = float(tree.attrib["rfDielectric"])
    field = 2 * (dielectric - 1) / (2 * dielectric + 1) / cutoff**3
    return fitted_polynomial(lambda r: np.full_like(r, field), cutoff)


def of_nonbonded_force(tree: Element, parameters: Mapping[str, float]) -> PairPotential:
    """Return a NonbondedForce's direct space. Atoms with the same σ and ε share a type."""
    particles = particles_of(tree, parameters)
    sigmas_and_epsilons = particles[:, 1:] * (particles[:, 2:] != 0)
    kinds, types = np.unique(sigmas_and_epsilons, axis=0, return_inverse=True)
    if len(kinds) > _MOST_MIXED_TYPES:
        raise NotCovered(f"its NonbondedForce has more than {_MOST_MIXED_TYPES:,} Lennard-Jones types")
    sigmas, epsilons = kinds.T
    table = np.zeros((len(kinds), len(kinds), len(POWERS)))
    table[..., :2] = lennard_jones(np.add.outer(sigmas, sigmas) / 2, np.sqrt(np.outer(epsilons, epsilons)))
    return PairPotential(
        cutoff=float(tree.attrib["cutoff"]),
        switch=_energy_switch(tree),
        excluded=_sorted_pairs(pairs_of(tree, "Exceptions/*")),
        types=types.ravel(),
        table=table,
        charges=particles[:, 0].copy(),
        screening=_screening(tree),
    )


def of_custom_force(tree: Element, parameters: Mapping[str, float], screening: Polynomial) -> PairPotential:
    """Return the potential of a CustomNonbondedForce. It has no charges, so any `screening` serves."""
    name = tree.get("name", "CustomNonbondedForce")
    kinds, types = particle_types(tree)
    if int(tree.attrib["method"]) != openmm.CustomNonbondedForce.CutoffPeriodic:
        raise NotCovered(f"its {name} has no periodic cutoff")
    if len(kinds) > MOST_TYPES:
        raise NotCovered(f"its {name} has more than {MOST_TYPES} types of particle")
    cutoff = float(tree.attrib["cutoff"])
    first, second = np.triu_indices(len(kinds))
    particles = [Element("Particle", dict(kinds[k].parameters)) for k in np.column_stack([first, second]).flat]
    probe = with_only(tree, Particles=particles, Exclusions=[], InteractionGroups=[])
    probe.attrib.update(method="1", useSwitchingFunction="0", useLongRangeCorrection="0")
    counted = np.array([times_counted(kinds[i], kinds[j]) for i, j in zip(first, second, strict=True)])

    def forces_up_to(reach: float) -> Array:
        probe.set("cutoff", repr(reach))
        return np.where(counted, counted * measure_pairs(probe, len(first), reach, parameters), 0)

    fit = fit_powers(forces_up_to(cutoff), cutoff)
    repels_at_contact = forces_up_to(cutoff / 8).any(axis=0)  # a small core is zero at all the distances of the fit
    if fit is None or (fit[1] and _energy_switch(tree)) or (repels_at_contact & ~fit[0].any(axis=1)).any():
        raise NotCovered(f"the energy of its {name} is no sum of 1/r¹², 1/r⁶ and 1/r⁴ with one of the usual switches")
    coefficients, force_switch = fit
    table = np.zeros((len(kinds), len(kinds), len(POWERS)))
    table[first, second] = table[second, first] = coefficients
    return PairPotential(
        cutoff=cutoff,
        switch=force_switch or _energy_switch(tree),
        excluded=_sorted_pairs(pairs_of(tree, "Exclusions/*")),
        types=types,
        table=table,
        charges=np.zeros(len(types)),
        screening=screening,
    )


def _joined(main: PairPotential, other: PairPotential) -> PairPotential | None:
    """Return the sum of two potentials, of which only `main` has charges, or None if they cannot share a kernel call.

    That needs the same cutoff, exclusions and switch. Each combination of an atom's two types is a type of the sum.
    """
    if main.cutoff != other.cutoff or not np.array_equal(main.excluded, other.excluded):
        return None
    if main.table.any() and main.switch != other.switch:
        return None
    kinds, types = np.unique(np.column_stack([main.types, other.types]), axis=0, return_inverse=True)
    if len(kinds) > _MOST_MIXED_TYPES:
        return None
    own, others = kinds.T
    table = main.table[np.ix_(own, own)] + other.table[np.ix_(others, others)]
    return replace(main, switch=other.switch, types=types.ravel(), table=table)


def with_custom(potentials: list[PairPotential], custom: PairPotential) -> list[PairPotential]:
    """Return the potentials with a custom one added, as part of one of them where that is possible."""
    if not custom.table.any():
        return potentials
    for k, potential in enumerate(potentials):
        if joined := _joined(potential, custom):
            return [*potentials[:k], joined, *potentials[k + 1 :]]
    return [*potentials, custom]
