"""A potential for which a cheaper one can stand in, so that steering and tuning need not know of surrogates."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial

from omm_ghmc.forces.potential import Potential
from omm_ghmc.support.units import Array

from .learner import Evaluate


def evaluator(potential: Potential) -> Evaluate:
    """Return the function that gives a potential's energy, with the forces that drive its proposals."""
    return partial(_evaluate, potential, potential.callback())


def _evaluate(potential: Potential, callback: Callable[[int], float], positions: Array, forces: Array) -> float:
    potential.positions[:] = positions
    energy = callback(1)
    forces[:] = potential.forces
    return energy


class SwitchablePotential:
    """The `exact` potential, except inside `standing_in`. `cheaper` is that of the user's surrogate System, if any."""

    def __init__(self, exact: Potential, cheaper: Potential | None, box: Array) -> None:
        self._box = box
        self.exact = exact
        self.cheaper = cheaper
        self.positions = exact.positions
        self.forces = exact.forces
        self.remainder = exact.remainder
        self.gap = exact.gap
        self.quick = exact.quick
        self._stand_in: Evaluate | None = None

    @property
    def evaluations(self) -> int:
        return self.exact.evaluations

    @contextmanager
    def standing_in(self, stand_in: Evaluate) -> Iterator[None]:
        """Give a block in which this function gives the energy and the forces."""
        before = self._stand_in
        self._stand_in = stand_in
        try:
            yield
        finally:
            self._stand_in = before

    def callback(self) -> Callable[[int], float]:
        return partial(self._evaluate, self.exact.callback())

    def _evaluate(self, exact: Callable[[int], float], with_energy: int) -> float:
        if self._stand_in is None:
            return exact(with_energy)
        energy = self._stand_in(self.positions.copy(), self.forces)
        self.remainder.fill(0)
        return energy

    def unshifted_energy(self, positions: Array) -> float:
        if self._stand_in is None:
            return self.exact.unshifted_energy(positions)
        return self._stand_in(positions, self.forces)

    def follow(self, parameters: Mapping[str, float]) -> None:
        self.exact.follow(parameters)
        if self.cheaper and self._box.any():  # the user may have changed it
            self.cheaper.set_box(self._box)

    def set_box(self, box: Array) -> None:
        self.exact.set_box(box)
        if self.cheaper:
            self.cheaper.set_box(box)

    def without_energy(self) -> AbstractContextManager[None]:
        # A model that is learning needs the energy of each call.
        return self.exact.without_energy() if self._stand_in is None else nullcontext()
