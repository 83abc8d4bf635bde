"""Monte Carlo changes of the box, in the ensembles of OpenMM's barostats."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from omm_ghmc.geometry.coordinates.base import Particles
from omm_ghmc.geometry.coordinates.geometric import Displacement, Distance
from omm_ghmc.geometry.manifold.manifold import Manifold
from omm_ghmc.sampling.ghmc import try_trial_point
from omm_ghmc.sampling.state import Chain
from omm_ghmc.support.errors import warn
from omm_ghmc.support.units import Array

from .bodies import Bodies
from .schedule import Move, Saved

_STEPS_PER_TRY = 24
_TRIES_PER_GAP = 3  # at most, since each needs the energy, as an observation does
_TARGET_ACCEPTANCE = 0.4
_LEARNING_RATE = 0.25  # of the logarithm of a stride, which is the largest x that a mode tries
_LARGEST_STRIDE = 1.0
_ROUNDING = 1e-8  # how far a move may change a constraint or an offset
_MOST_OUT_OF_BOUNDS = 0.05  # the share of tries above which a warning is due
_ENOUGH_TRIES = 40  # to judge that share


@dataclass(frozen=True)
class Mode:
    """A way to change the box, with the pressure and the surface tension that act on it, in kJ/mol and nm.

    The sides grow by exp(`powers` x), where exp(x) is the growth of the volume or area in which the ensemble is
    uniform.
    """

    powers: tuple[float, float, float]
    pressure: float
    tension: float = 0.0


class VolumeMoves(Move):
    """Changes of the box, each in a random one of the `modes`.

    `set_box` changes the Context's box and the particles'. No side may fall below `shortest_side`. `gap` is the fewest
    steps between observations.
    """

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
        self.modes = modes
        self._manifold = manifold
        self._particles = particles
        self._set_box = set_box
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
            self.tried += 1
            self.accepted += accepted
            if self.learning:
                growth = math.exp(_LEARNING_RATE * (accepted - _TARGET_ACCEPTANCE))
                self._strides[k] = min(_LARGEST_STRIDE, self._strides[k] * growth)
        problem = crowding(self.tried, self.out_of_bounds)
        if problem and not self._warned and not self.learning:
            self._warned = True
            warn(problem)
        return self.tries

    def _try(self, chain: Chain, mode: Mode, x: float, uniform: float) -> bool:
        """Accept with min(1, J exp(-[ΔV + P Δvolume - γ Δarea] / kT)). J is the Jacobian of the centres and of x."""
        positions = chain.current.point.positions
        if self._bodies is None:
            self._bodies = Bodies(self._manifold.coordinates, self._particles, positions)
        old_box = self._particles.box.copy()
        sides = old_box.diagonal()
        log_scales = x * np.array(mode.powers)
        scales = np.exp(log_scales)
        if not self._fits(sides * scales):
            self.out_of_bounds += 1
            return False
        work = mode.pressure * sides.prod() * (scales.prod() - 1)
        work -= mode.tension * sides[:2].prod() * (scales[:2].prod() - 1)
        log_jacobian = self._bodies.counts @ log_scales + x
        threshold = chain.thermostat.kt * (log_jacobian - math.log(1 - uniform)) - work
        chain.trial.point.positions[:], offsets = self._bodies.scaled(positions, scales)
        accepted = False
        try:
            self._set_box(old_box * scales)
            if self._keeps_targets(chain, self._bodies, offsets):
                accepted = try_trial_point(chain, threshold)
            else:
                self.out_of_bounds += 1
        finally:
            if not accepted:
                self._set_box(old_box)
        return accepted

    def _fits(self, sides: Array) -> bool:
        """Return whether a box with these sides is more than twice the cutoff and each held distance."""
        for coordinate, target in zip(self._manifold.coordinates.coordinates, self._manifold.targets, strict=True):
            if isinstance(coordinate, Distance | Displacement):
                axes = sorted(coordinate._components(0))
                if not 2 * abs(target) < sides[axes].min():
                    return False
        return sides.min() > self._shortest_side

    def _keeps_targets(self, chain: Chain, bodies: Bodies, offsets: Array) -> bool:
        """Linearise the trial point. Return whether it keeps the constraints, and the offsets for the way back."""
        old, new = chain.current.point, chain.trial.point
        return (
            self._manifold.linearize(chain.metric, new)
            and np.abs(new.residuals - old.residuals).max(initial=0) < _ROUNDING
            and np.abs(bodies.images(new.positions) - offsets).max() < _ROUNDING
        )

    def save(self) -> Saved:
        return super().save() | {"strides": list(self._strides), "box": self._particles.box.tolist()}

    def load(self, saved: Saved) -> None:
        super().load(saved)
        self._strides = list(saved.get("strides", ()))
        if len(self._strides) != len(self.modes):
            molecules = self._particles.molecules.max() + 1
            self._strides = [0.25 / math.sqrt(molecules)] * len(self.modes)  # which suits liquid water
        if "box" in saved:
            self._set_box(np.array(saved["box"]))


def crowding(tried: int, out_of_bounds: int) -> str | None:
    """Return a warning if many volume moves were out of bounds, and otherwise None."""
    if tried < _ENOUGH_TRIES or out_of_bounds <= _MOST_OUT_OF_BOUNDS * tried:
        return None
    return (
        f"{out_of_bounds / tried:.0%} of the volume moves were rejected because a held distance or the cutoff would "
        "have exceeded half the box, or a held coordinate could not follow. That keeps the box from shrinking as the "
        "pressure asks. Use a larger box."
    )
