"""The mean force from the forces on the anchors alone, for a coordinate that also reads a large group.

Most of that group stands still in a local move, so the forces on it would not average out. But the mean force can be
taken along any direction B that changes one coordinate at unit rate, and no other constraint. With masses M' that make
all but the anchors very heavy, B = M'⁻¹ ∇ξ G'⁻¹ moves only those, and

    ⟨λ⟩ = ⟨λ' + ½ kT B · ∇ ln(det G' / det G)⟩
"""

import numpy as np
from numpy.random import Generator

from omm_ghmc.geometry.manifold.observables import log_determinant
from omm_ghmc.sampling.observer import FORCES, MASS_WEIGHT
from omm_ghmc.sampling.sampler import Sampler
from omm_ghmc.sampling.state import Phase
from omm_ghmc.sampling.two_level import observation_at
from omm_ghmc.support.units import Array

from .region import ALWAYS, Layout

_HEAVIER = 1e5
_PROBE = 1e-4  # nm, for the central difference along B


def anchored_masses(whole: Sampler, layout: Layout) -> Array | None:
    """Return M', or None if the held coordinates read nothing that could stand still."""
    masses = whole.manifold.masses
    read = whole.manifold.coordinates.table.slot_atoms.astype(int)
    if ((layout.groups[read] == ALWAYS) | (masses[read] == 0)).all():
        return None
    return np.where(layout.groups == ALWAYS, masses, _HEAVIER * masses)


def anchored_observation(masses: Array, whole: Sampler, phase: Phase, rng: Generator) -> Array:
    """Do as `observation_at`, with the forces on the anchors alone. `masses` are M'."""
    manifold = whole.manifold
    heavy = manifold.metric(masses)
    observation = observation_at(whole, phase, rng)
    with whole.overriding(whole.chain.observer, physical=heavy, corrected=1):
        anchored = observation_at(whole, phase, rng)
    point = manifold.point()

    def log_ratio(k: int, shift: float) -> float:
        """Return ln(det G' / det G) where B leads when coordinate k is shifted."""
        point.positions[:] = phase.point.positions
        manifold.linearize(heavy, point)
        moved = point.positions.copy()
        target = manifold.targets[k]
        manifold.targets[k] += shift
        try:
            manifold.project(heavy, point, moved)
        finally:
            manifold.targets[k] = target
        point.positions[:] = moved
        logarithms = []
        for metric in (heavy, whole.chain.observer.physical):
            manifold.linearize(metric, point)
            logarithms.append(log_determinant(manifold.constraints, metric, point))
        return logarithms[0] - logarithms[1]

    for k, shift in enumerate(_PROBE * manifold.slopes(phase.point)):
        slope = (log_ratio(k, shift) - log_ratio(k, -shift)) / (2 * shift)
        force = anchored[FORCES + k] / anchored[MASS_WEIGHT] + whole.chain.thermostat.kt * slope / 2
        observation[FORCES + k] = observation[MASS_WEIGHT] * force
    return observation
