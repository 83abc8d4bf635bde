"""Monte Carlo changes of the box, in the ensembles of OpenMM's barostats."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from omm_ghmc.geometry.coordinates.base import Particles
from omm_ghmc.geometry.coordinates.geometric import Displacement, Distance
from omm_ghmc.geometry.manifold.manifold import Manifold
from omm_ghmc.sampling.rattle import evaluate_potential
from omm_ghmc.sampling.state import Chain, copy_phase, inside_walls
from omm_ghmc.support.errors import warn
from omm_ghmc.support.jit.compiled import entry
from omm_ghmc.support.jit.vectors import copy_rows
from omm_ghmc.support.units import Array

from .bodies import Bodies
from .schedule import Move

_STEPS_PER_TRY = 24
_TRIES_PER_GAP = 3  # at most, since each needs the energy, as an observation does
_AIM, _LARGEST_STRIDE = 0.4, 1.0
_COMMON, _ENOUGH_TRIES = 0.05, 40


@dataclass(frozen=True)
class Mode:
    """A way to change the box: its sides grow by exp(`powers` x), where exp(x) is the growth of the volume or area in
    which the ensemble is uniform. In kJ/mol and nm."""

    powers: tuple[float, float, float]
    pressure: float
    tension: float = 0.0


@entry
def _take_trial(chain: Chain, threshold: float) -> bool:
    """Move to the trial point if the energy rises by less than the threshold."""
    evaluate_potential(chain, chain.trial, True)
    if not -math.inf < chain.trial.energy - chain.current.energy < threshold:
        return False
    if not inside_walls(chain.walls, chain.trial.point.positions):
        return False
    copy_rows(chain.current.velocities, chain.trial.velocities)
    copy_phase(chain.trial, chain.current)
    return True


class VolumeMoves(Move):
    """`set_box` changes the Context's box and the particles'. No side may fall below `shortest_side`."""

    name = "volume"

    def __init__(
        self,
        modes: list[Mode],
        manifold: Manifold,
        particles: Particles,
        set_box: Callable[[Array], None],
        shortest_side: float,
        steps_per_proposal: int,
        gap: int,
    ) -> None:
        super().__init__()
        self.modes, self._manifold, self._particles, self._set_box = modes, manifold, particles, set_box
        self._shortest_side = shortest_side
        steps_per_try = max(_STEPS_PER_TRY, gap // _TRIES_PER_GAP)
        self.tries = max(1, steps_per_proposal // steps_per_try)
        self.interval = max(1, steps_per_try // steps_per_proposal)
        self._bodies: Bodies | None = None
        self._warned = False
        self.load({})

    def run(self, chain: Chain, rng: Generator) -> int:
        for pick, size, uniform in rng.random((self.tries, 3)).tolist():
            k = int(pick * len(self.modes))
            accepted = self._try(chain, self.modes[k], self._strides[k] * (2 * size - 1), uniform)
            self.tried, self.accepted = self.tried + 1, self.accepted + accepted
            if self.learning:
                self._strides[k] = min(_LARGEST_STRIDE, self._strides[k] * math.exp(0.25 * (accepted - _AIM)))
        if not (self._warned or self.learning) and (problem := crowding(self.tried, self.out_of_bounds)):
            self._warned = True
            warn(problem)
        return self.tries

    def _try(self, chain: Chain, mode: Mode, x: float, uniform: float) -> bool:
        """Accept with min(1, exp(-[ΔV + P Δvolume - γ Δarea] / kT) x the Jacobian of the bodies' centres and of x)."""
        positions, old = chain.current.point.positions, self._particles.box.copy()
        self._bodies = self._bodies or Bodies(self._manifold.coordinates, self._particles, positions)
        logarithms = x * np.array(mode.powers)
        scales, sides = np.exp(logarithms), old.diagonal()
        if not self._fits(sides * scales):
            self.out_of_bounds += 1
            return False
        work = mode.pressure * sides.prod() * (scales.prod() - 1)
        work -= mode.tension * sides[:2].prod() * (scales[:2].prod() - 1)
        threshold = chain.thermostat.kt * (self._bodies.counts @ logarithms + x - math.log(1 - uniform)) - work
        chain.trial.point.positions[:], offsets = self._bodies.scaled(positions, scales)
        accepted = False
        try:
            self._set_box(old * scales)
            if self._keeps_targets(chain, self._bodies, offsets):
                accepted = _take_trial(chain, threshold)
            else:
                self.out_of_bounds += 1
        finally:
            if not accepted:
                self._set_box(old)
        return accepted

    def _fits(self, sides: Array) -> bool:
        held = zip(self._manifold.coordinates.coordinates, self._manifold.targets, strict=True)
        return sides.min() > self._shortest_side and all(
            2 * abs(target) < sides[sorted(coordinate._components(0))].min()
            for coordinate, target in held
            if isinstance(coordinate, Distance | Displacement)
        )

    def _keeps_targets(self, chain: Chain, bodies: Bodies, offsets: Array) -> bool:
        old, new = chain.current.point, chain.trial.point
        return (
            self._manifold.linearize(chain.metric, new)
            and np.abs(new.residuals - old.residuals).max(initial=0) < 1e-8
            and np.abs(bodies.images(new.positions) - offsets).max() < 1e-8
        )

    def save(self) -> dict[str, Any]:
        return super().save() | {"strides": list(self._strides), "box": self._particles.box.tolist()}

    def load(self, saved: Mapping[str, Any]) -> None:
        """The first stride suits liquid water."""
        super().load(saved)
        strides = saved.get("strides", ())
        first = [0.25 / math.sqrt(self._particles.molecules.max() + 1)] * len(self.modes)
        self._strides = list(strides) if len(strides) == len(self.modes) else first
        if "box" in saved:
            self._set_box(np.array(saved["box"]))


def crowding(tried: int, out_of_bounds: int) -> str | None:
    if tried < _ENOUGH_TRIES or out_of_bounds <= _COMMON * tried:
        return None
    return (
        f"{out_of_bounds / tried:.0%} of the volume moves were rejected because a held distance or the cutoff would "
        "have exceeded half the box, or a held coordinate could not follow. That keeps the box from shrinking as the "
        "pressure asks. Use a larger box."
    )
