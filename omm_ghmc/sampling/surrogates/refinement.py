"""Control variates as a refinement of a sampler's observations. `stein` computes their terms."""

import math

import numpy as np

from omm_ghmc.forces.surrogates.pairs import Pairs
from omm_ghmc.sampling.moves.schedule import Saved
from omm_ghmc.sampling.sampler import Sampler
from omm_ghmc.sampling.state import Refinement
from omm_ghmc.support.units import Array

from .stein import Basis, find_terms


class ControlVariates:
    """Replaces λ in a sampler's observations by λ - Σ c Lu, once its `refinement` is the observer's.

    `saved` has the "atoms" and "shifts" of the pairs, the "centres", and for each coordinate the "coefficients" c.
    Without those last, λ stays as it is, and `seen` gets a row for each observation: λ, its mean over the velocities,
    and each Lu.
    """

    def __init__(self, sampler: Sampler, saved: Saved) -> None:
        manifold = sampler.manifold
        self._manifold = manifold
        self._metric = sampler.chain.observer.physical
        self._point = manifold.point()
        self._coefficients = np.array(saved["coefficients"]) if "coefficients" in saved else None
        self.seen: list[Array] = []

        in_small_clusters = np.setdiff1d(manifold.bonds, manifold.constraints.atoms)
        mobilities = self._metric.inverse_masses.copy()
        mobilities[in_small_clusters] = 0
        pairs = len(saved["atoms"])
        products = math.comb(len(saved["centres"]) + 1, 2)
        rows = len(self._point.residuals)
        self._basis = Basis(
            pairs=Pairs(saved["atoms"], saved["shifts"]),
            centres=saved["centres"],
            mobilities=mobilities,
            kt=sampler.settings.kt,
            terms=np.zeros(pairs + products),
            multipliers=np.zeros(rows),
            gaps=np.zeros((pairs, 3)),
            closeness=np.zeros(pairs),
            rates=np.zeros(pairs),
            curvatures=np.zeros(rows),
            vectors=np.zeros_like(sampler.positions),
            no_forces=np.zeros_like(sampler.positions),
        )
        forces = np.zeros_like(sampler.positions)
        self.refinement = Refinement(id(self), self._point.positions, forces, np.zeros(len(manifold.targets)))

    def __call__(self, _: int) -> float:
        basis = self._basis
        refinement = self.refinement
        constraints = self._manifold.constraints
        self._manifold.linearize(self._metric, self._point)
        find_terms(basis, constraints, self._metric, self._point, refinement.forces)
        averaged = basis.multipliers[len(constraints.bonds) :]
        if self._coefficients is None:
            self.seen.append(np.concatenate([refinement.multipliers, averaged, basis.terms]))
        else:
            refinement.multipliers[:] = averaged - self._coefficients @ basis.terms
        return 0.0
