"""The potential of an OpenMM Context."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import openmm

from omm_ghmc.support.contexts.changes import update_count
from omm_ghmc.support.contexts.reader import ForceReader, are_usable
from omm_ghmc.support.units import Array

from .cutoffs import Shift
from .quick.stand_in import StandIn

_GAP_WITH_A_SHIFT = 30  # steps


class ContextPotential:
    """OpenMM's energy, less the jumps at the cutoff if it is `shifted`. `box` is shared with the caller.

    Proposals run on the `quick` forces if there are any, or else on OpenMM's, of the force groups in the mask
    `proposal_groups` if that is given. It holds no reference to the driver, which it must not keep alive.
    """

    def __init__(
        self,
        context: openmm.Context,
        box: Array,
        shifted: bool = False,
        quick: StandIn | None = None,
        proposal_groups: int | None = None,
        reader: ForceReader | None = None,
    ) -> None:
        self._context = context
        self._box = box
        self._proposal_groups = proposal_groups
        self._reader = reader or ForceReader(context, box)
        self._energy_is_read = True
        self._updates_read: int | None = None
        self.forces = self._reader.forces
        self.positions = np.zeros_like(self.forces)
        self.remainder = np.zeros((len(self.forces) if quick else 0, 3))
        self.quick = quick
        self.shift = Shift(context.getSystem()) if shifted else None
        self.gap = 1
        if self.shift:
            self.gap = _GAP_WITH_A_SHIFT
        if quick:
            self.gap = quick.gap
        self.follow(dict(context.getParameters()))

    @property
    def evaluations(self) -> int:
        return self._reader.evaluations

    def follow(self, parameters: Mapping[str, float]) -> None:
        """Take over whatever the user has changed. `parameters` are the Context's global ones."""
        self.groups = self._context.getIntegrator().getIntegrationForceGroups()
        if self.quick:
            self.quick.follow(parameters, self.groups)
        if self.shift:
            updates = update_count(self._context)
            self.shift.update(dict(parameters), read_forces=updates != self._updates_read)
            self._updates_read = updates

    def set_box(self, box: Array) -> None:
        self._box[:] = box
        self._context.setPeriodicBoxVectors(*box.tolist())

    @contextmanager
    def without_energy(self) -> Iterator[None]:
        before = self._energy_is_read
        self._energy_is_read = False
        try:
            yield
        finally:
            self._energy_is_read = before

    def unshifted_energy(self, positions: Array) -> float:
        return self._reader.evaluate(positions, True, self.groups)

    def callback(self) -> Callable[[int], float]:
        if self.shift or self.quick or self._proposal_groups is not None:
            return self._evaluate
        return self._reader.bound_to(self.positions, self)

    def _evaluate(self, with_energy: int) -> float:
        """Leave the proposal's forces in `forces`. `with_energy`, set `remainder` too, and return the energy."""
        if not are_usable(self.positions):  # our own kernels index their cells by position
            self.forces.fill(np.nan)
            return np.nan
        if not (with_energy and self._energy_is_read):
            self._find_proposal_forces()
            return 0.0
        energy = self.unshifted_energy(self.positions)
        if self.shift:
            energy -= self.shift(self._reader.placed(self.positions), self._box, self.groups)
        if self.quick:
            self.remainder[:] = self.forces
            if self.quick.covers:
                self._find_proposal_forces()
            self.remainder -= self.forces
        elif self._proposal_groups is not None:
            self._find_proposal_forces()
        return energy

    def _find_proposal_forces(self) -> None:
        """Leave in `forces` the quick ones, or else OpenMM's of the groups that drive proposals."""
        if self.quick and self.quick.covers:
            self.quick.evaluate(self.positions, self._box, self.forces)
        elif self._proposal_groups is None:
            self._reader.evaluate(self.positions, False, self.groups)
        elif self._proposal_groups:
            self._reader.evaluate(self.positions, False, self._proposal_groups & self.groups)
        else:
            self.forces.fill(0)
