"""Dragging a molecule onto its targets without damaging it."""

from collections.abc import Callable, Sequence

import numpy as np

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.geometric import Expression
from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.model.diagnostics.strain import pulled_apart
from omm_ghmc.support.contexts.python_forces import quoting_failures
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array, wrap

from .driver import Driver

STRIDE = 0.002  # nm: the most that one move of the targets displaces an atom
_CLOSE = 10 * STRIDE  # nm; a goal that is nearer is approached at full stride, whatever the pace
_LONGEST_PROJECTION = 25 * STRIDE  # nm; a projection that goes further has found another branch of the manifold
_MOST_MOVES = 50_000
_MOST_FAILURES = 30  # of which each success forgives a tenth
_SMALLEST_FRACTION = 1e-9  # of the way, in one move
_MOVES_PER_CHECK = 10  # for damage
_FURTHER_STRETCH = 1.2  # times its first length, which a bond may reach even if it starts out strained
_FLAT_CENTRE = 1e-3  # nm³; a centre with a smaller signed volume has no handedness
_FLAT_SHAPE = 0.3  # nor has one with less than this times the product of the edges, where a regular one has 0.71


class Integrity:
    """Notices a broken bond or an inverted stereocentre, other than those that a coordinate acts on directly.

    It compares the sampler's positions, as they change, with those at its creation.
    """

    def __init__(self, driver: Driver) -> None:
        held = driver.coordinates.coordinates
        self._model = driver.model
        self._positions = driver.sampler.positions
        self._springs = self._model.springs.pairs
        breaking = self._model.breaking_lengths(driver.settings.kt)
        self._limits = np.maximum(breaking, _FURTHER_STRETCH * self._spring_lengths())
        self._limits[pulled_apart(self._springs, held)] = np.inf
        self._centres = _stereocentres(self._model.chemical_bonds, held)
        self._first_volumes = self._signed_volumes()
        edges = np.linalg.norm(self._positions[self._centres[:, 2:]] - self._positions[self._centres[:, 1:2]], axis=2)
        self._tetrahedral = np.abs(self._first_volumes) > np.maximum(_FLAT_CENTRE, _FLAT_SHAPE * edges.prod(axis=1))

    def _spring_lengths(self) -> Array:
        return np.linalg.norm(self._positions[self._springs[:, 0]] - self._positions[self._springs[:, 1]], axis=1)

    def _signed_volumes(self) -> Array:
        """Return the triple product over each centre's four neighbours, whose sign is its handedness."""
        return np.linalg.det(self._positions[self._centres[:, 2:]] - self._positions[self._centres[:, 1:2]])

    def damage(self) -> str | None:
        """Return the damage in words, or None if there is none."""
        broken = self._springs[self._spring_lengths() > self._limits]
        if len(broken):
            return f"the bond between {self._model.name(*broken[0])} would break"
        inverted = self._centres[self._tetrahedral & (self._signed_volumes() * self._first_volumes < 0)]
        if len(inverted):
            return f"the stereocentre at {self._model.name(inverted[0, 0])} would invert"
        return None


def _stereocentres(bonds: Integers, held: Sequence[Coordinate]) -> Integers:
    """Return a row for each atom with four neighbours: the atom, and then those.

    A centre is left out if a coordinate, such as an improper torsion, lies on four or more of these atoms alone.
    """
    neighbours: dict[int, list[int]] = {}
    for first, second in bonds.tolist():
        neighbours.setdefault(first, []).append(second)
        neighbours.setdefault(second, []).append(first)
    steered = []
    for coordinate in held:
        if isinstance(coordinate, Expression):
            single_atoms = {point[0] for point in coordinate.points if len(point) == 1}
            if len(single_atoms) > 3:
                steered.append(single_atoms)
    centres = []
    for atom, others in neighbours.items():
        if len(others) == 4 and not any(atoms <= {atom, *others} for atoms in steered):
            centres.append([atom, *others])
    return np.array(centres, dtype=int).reshape(-1, 5)


def shortest_way(driver: Driver) -> Array:
    """Return the user's targets, as the periodic images nearest to where the manifold is held now."""
    rows = zip(driver.coordinates.coordinates, driver.manifold.targets, driver.targets, strict=True)
    return np.array([here + wrap(target - here, coordinate.period) for coordinate, here, target in rows])


@quoting_failures()
def drag(driver: Driver, goal: Array, relax: Callable[[], bool], pace: float, integrity: Integrity | None) -> None:
    """Move the manifold's targets to `goal` in a straight line, in at least `pace` moves unless it is close.

    `relax` brings the state onto the targets as they stand, and returns False, with the state unchanged, if it cannot.
    The move is then taken back, and the stride halved.
    """
    manifold = driver.manifold
    start = manifold.targets.copy()
    done = 0.0  # the fraction of the way
    stride = STRIDE
    failures = 0.0
    damage = None
    for move in range(_MOST_MOVES):
        whole_way = (np.abs(goal - start) / manifold.slopes(driver.sampler.point)).max(initial=1e-300)  # nm
        fraction = stride / whole_way
        if whole_way >= _CLOSE:
            fraction = min(fraction, 1 / max(pace, 1))
        ahead = min(1.0, done + fraction)
        before = manifold.targets.copy()
        manifold.targets[:] = goal if ahead == 1 else start + ahead * (goal - start)
        if relax():
            done = ahead
            stride = min(STRIDE, 1.5 * stride)
            failures = max(failures - 0.1, 0)
        else:
            manifold.targets[:] = before
            stride /= 2
            failures += 1
            relax()
        if integrity and (move % _MOVES_PER_CHECK == 0 or done == 1):
            damage = integrity.damage()
        if done == 1 and not damage:
            return
        if damage or failures > _MOST_FAILURES or fraction < _SMALLEST_FRACTION:
            break
    raise _unreachable(driver, start, goal, damage or "the constraints cannot be met any further")


def _unreachable(driver: Driver, start: Array, goal: Array, reason: str) -> GHMCError:
    """Return the error that says how far each coordinate got, and why no further."""
    progress = []
    rows = zip(driver.coordinates.coordinates, start, driver.manifold.targets, goal, strict=True)
    for coordinate, first, reached, wanted in rows:
        show = coordinate._show
        progress.append(f"{coordinate!r} got from {show(first)} to {show(reached)}, aiming for {show(wanted)}")
    return GHMCError(
        f"The target is unreachable: {reason}. {'; '.join(progress)}. "
        "Choose a nearer target, start from a structure closer to it, or equilibrate for longer to steer more slowly. "
        "If atoms overlap at the start, minimise it first."
    )


def project_onto_targets(driver: Driver) -> bool:
    """Bring the positions onto the targets by geometry alone, with no forces. It serves as the `relax` of `drag`."""
    manifold = driver.manifold
    sampler = driver.sampler
    before = sampler.positions.copy()
    moved = sampler.positions.copy()
    projected = manifold.project(sampler.metric, sampler.point, moved)
    if projected and np.abs(moved - before).max() < _LONGEST_PROJECTION:
        sampler.positions[:] = moved
        if manifold.linearize(sampler.metric, sampler.point):
            return True
    sampler.positions[:] = before
    manifold.linearize(sampler.metric, sampler.point)
    return False
