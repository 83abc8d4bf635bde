"""Dragging a molecule onto its targets without damaging it."""

from collections.abc import Callable

import numpy as np

from omm_ghmc.geometry.coordinates.geometric import Expression
from omm_ghmc.model.strain import pulled_apart
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, wrap

from .driver import Driver

STRIDE = 0.002  # nm: the most that one move of the targets displaces an atom
_MOST_MOVES = 50_000
_MOST_FAILURES = 30


class Integrity:
    """Notices a broken bond or an inverted stereocentre, other than those that a coordinate acts on directly."""

    def __init__(self, driver: Driver) -> None:
        self._model, self._positions = driver.model, driver.sampler.positions
        direct = [
            {point[0] for point in coordinate.points if len(point) == 1}
            for coordinate in driver.coordinates.coordinates
            if isinstance(coordinate, Expression)
        ]
        self._springs, self._limits = self._model.springs[0], self._model.breaking_lengths(driver.settings.kt)
        self._limits = np.maximum(self._limits, 1.2 * self._spring_lengths())
        self._limits[pulled_apart(self._springs, driver.coordinates.coordinates)] = np.inf
        neighbours: dict[int, list[int]] = {}
        for i, j in self._model.chemical_bonds.tolist():
            neighbours.setdefault(i, []).append(j)
            neighbours.setdefault(j, []).append(i)
        centres = [[atom, *others] for atom, others in neighbours.items() if len(others) == 4]
        watched = [atoms for atoms in centres if not any(len(own) > 3 and own <= set(atoms) for own in direct)]
        self._centres = np.array(watched, dtype=int).reshape(-1, 5)
        self._initial = self._volumes()

    def _spring_lengths(self) -> Array:
        return np.linalg.norm(self._positions[self._springs[:, 0]] - self._positions[self._springs[:, 1]], axis=1)

    def _volumes(self) -> Array:
        return np.linalg.det(self._positions[self._centres[:, 2:]] - self._positions[self._centres[:, 1:2]])

    def damage(self) -> str | None:
        for k in np.flatnonzero(self._spring_lengths() > self._limits)[:1]:
            return f"the bond between {self._model.name(*self._springs[k])} would break"
        tetrahedral = np.abs(self._initial) > 1e-3  # nm³; a flat centre has no handedness
        for k in np.flatnonzero(tetrahedral & (self._volumes() * self._initial < 0))[:1]:
            return f"the stereocentre at {self._model.name(self._centres[k, 0])} would invert"
        return None


def shortest_way(driver: Driver) -> Array:
    """The user's targets, as the periodic images nearest to where the manifold is held now."""
    coordinates, here = driver.coordinates.coordinates, driver.manifold.targets
    return np.array([h + wrap(t - h, c.period) for c, h, t in zip(coordinates, here, driver.targets, strict=True)])


def drag(driver: Driver, goal: Array, relax: Callable[[], bool], pace: float, integrity: Integrity | None) -> None:
    """Move the manifold's targets to `goal` in a straight line, in at least `pace` moves unless it is close.

    `relax` brings the state onto the targets as they stand, and returns False, with the state unchanged, if it cannot.
    """
    manifold, sampler = driver.manifold, driver.sampler
    start = manifold.targets.copy()
    done, stride, failures, problem = 0.0, STRIDE, 0.0, None
    for move in range(_MOST_MOVES):
        length = (np.abs(goal - start) / manifold.slopes(sampler.point)).max(initial=1e-300)
        fraction = stride / length if length < 10 * STRIDE else min(stride / length, 1 / max(pace, 1))
        ahead, before = min(1.0, done + fraction), manifold.targets.copy()
        manifold.targets[:] = goal if ahead == 1 else start + ahead * (goal - start)
        if relax():
            done, stride, failures = ahead, min(STRIDE, 1.5 * stride), max(failures - 0.1, 0)
        else:
            manifold.targets[:], stride, failures = before, stride / 2, failures + 1
            relax()
        if integrity and (move % 10 == 0 or done == 1):
            problem = integrity.damage()
        if done == 1 and not problem:
            return
        if problem or failures > _MOST_FAILURES or fraction < 1e-9:
            break
    progress = "; ".join(
        f"{coordinate!r} got from {coordinate._show(a)} to {coordinate._show(b)}, aiming for {coordinate._show(c)}"
        for coordinate, a, b, c in zip(driver.coordinates.coordinates, start, manifold.targets, goal, strict=True)
    )
    raise GHMCError(
        f"The target is unreachable: {problem or 'the constraints cannot be met any further'}. {progress}. "
        "Choose a nearer target, start from a structure closer to it, or equilibrate for longer to steer more slowly. "
        "If atoms overlap at the start, minimise it first."
    )


def project_onto_targets(driver: Driver) -> bool:
    """The `relax` of pure geometry, with no forces."""
    manifold, sampler = driver.manifold, driver.sampler
    before, moved = sampler.positions.copy(), sampler.positions.copy()
    if manifold.project(sampler.metric, sampler.point, moved) and np.abs(moved - before).max() < 25 * STRIDE:
        sampler.positions[:] = moved
        if manifold.linearize(sampler.metric, sampler.point):
            return True
    sampler.positions[:] = before
    manifold.linearize(sampler.metric, sampler.point)
    return False
