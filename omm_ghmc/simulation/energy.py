"""The chain's potential, from a Context."""

from collections.abc import Callable, Mapping

import numpy as np
import openmm

from ..kernels.forces import ALL_GROUPS, ForceReader
from ..model.cutoffs import Shift
from ..model.model import Model
from ..model.states import group_mask
from ..sampling.settings import Settings
from ..units import Array

_STEPS_PER_SHIFT = 12  # between observations, which keeps the shift's cost to a few percent


class Energy:
    """`groups` are the force groups that count. It holds no reference to the driver, which it must not keep alive."""

    def __init__(self, context: openmm.Context, model: Model, settings: Settings) -> None:
        self._context, self._box = context, model.particles.box
        self.reader, self.groups = ForceReader(context, self._box), ALL_GROUPS
        self.positions = np.zeros_like(self.reader.forces)
        self.shift = (Shift(model.system) if settings.cutoff_energy == "shifted" else None) or None
        self._cheap = None if settings.proposal_force_groups is None else group_mask(settings.proposal_force_groups)
        self.gap = _STEPS_PER_SHIFT if self.shift else 1
        self.follow(context.getParameters())

    def follow(self, parameters: Mapping[str, float]) -> None:
        """Take over any change of the forces or of the global parameters."""
        if self.shift:
            self.shift.update(dict(parameters))

    def set_box(self, box: Array) -> None:
        self._box[:] = box
        self._context.setPeriodicBoxVectors(*box.tolist())

    def callback(self) -> Callable[[int], float]:
        """For a PotentialFunction."""
        return (
            self.reader.bound_to(self.positions, self) if self._cheap is None and not self.shift else self._in_general
        )

    def _in_general(self, with_energy: int) -> float:
        energy = 0.0
        if with_energy or self._cheap is None:
            energy = self.reader.evaluate(self.positions, with_energy, self.groups)
        if with_energy and self.shift:
            energy -= self.shift(self.reader.placed(self.positions), self._box, self.groups)
        if self._cheap:
            self.reader.evaluate(self.positions, False, self._cheap & self.groups)
        elif self._cheap is not None:
            self.reader.forces.fill(0)
        return energy
