"""The chain's potential, from a Context."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import openmm

from omm_ghmc.forces.cutoffs import Shift
from omm_ghmc.forces.quick import QuickForces, quick_obstacle
from omm_ghmc.model.model import Model
from omm_ghmc.sampling.settings import Settings
from omm_ghmc.support.contexts.changes import update_count
from omm_ghmc.support.contexts.reader import ALL_GROUPS, ForceReader, are_usable
from omm_ghmc.support.contexts.states import group_mask
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

_GAP = 30  # steps between observations whose energy is dear: with quick forces it costs about four steps
_SHORTEST_QUICK, _FEWEST_QUICK, _MOST_THREADS = 12, 100, 2  # steps of a proposal; particles; of OpenMM's that lose


def _wants_quick(context: openmm.Context, model: Model, settings: Settings) -> bool:
    if settings.proposal_forces == "openmm":
        return False
    obstacle = quick_obstacle(model.system)
    if settings.scheme == "unadjusted" or settings.proposal_force_groups is not None:
        obstacle = "they need the Metropolis test and all force groups"
    if settings.proposal_forces == "quick":
        if obstacle:
            raise GHMCError(f"proposal_forces='quick' cannot run this System: {obstacle}. Use 'auto'.")
        return True
    platform = context.getPlatform()
    slower = platform.getName() == "CPU" and int(platform.getPropertyValue(context, "Threads")) <= _MOST_THREADS
    worth_it = settings.steps_per_proposal >= _SHORTEST_QUICK and len(model.masses) >= _FEWEST_QUICK
    return slower and worth_it and not obstacle


class Energy:
    """`groups` are the force groups that count. It holds no reference to the driver, which it must not keep alive."""

    def __init__(self, context: openmm.Context, model: Model, settings: Settings) -> None:
        self._context, self._box = context, model.particles.box
        self.reader, self.groups = ForceReader(context, self._box), ALL_GROUPS
        self.positions = np.zeros_like(self.reader.forces)
        self.shift = (Shift(model.system) if settings.cutoff_energy == "shifted" else None) or None
        self._cheap = None if settings.proposal_force_groups is None else group_mask(settings.proposal_force_groups)
        self.quick = QuickForces(context, model.system, self._box) if _wants_quick(context, model, settings) else None
        self.remainder = np.zeros((len(self.positions) if self.quick else 0, 3))
        self.gap = _GAP if self.quick or self.shift else 1
        self._skipped = False
        self._updates_read: int | None = None
        self.follow(context.getParameters())

    def follow(self, parameters: Mapping[str, float]) -> None:
        """Take over any change of the forces or of the global parameters."""
        if not (self.shift or self.quick):
            return
        updates = update_count(self._context)
        read_forces = updates != self._updates_read
        if self.shift:
            self.shift.update(dict(parameters), read_forces)
        if self.quick:
            self.quick.update(parameters, read_forces)
        self._updates_read = updates

    def set_box(self, box: Array) -> None:
        self._box[:] = box
        self._context.setPeriodicBoxVectors(*box.tolist())

    @contextmanager
    def skipped(self) -> Iterator[None]:
        """For dynamics that reads no energy: in here a dear one is left out."""
        self._skipped = True
        try:
            yield
        finally:
            self._skipped = False

    def callback(self) -> Callable[[int], float]:
        """For a PotentialFunction."""
        plain = self._cheap is None and not self.shift and not self.quick
        return self.reader.bound_to(self.positions, self) if plain else self._in_general

    def _in_general(self, with_energy: int) -> float:
        if not are_usable(self.positions):  # our own kernels index their cells by position
            self.reader.forces.fill(np.nan)
            return np.nan
        energy, with_energy = 0.0, with_energy and not self._skipped
        if with_energy or (self._cheap is None and not self.quick):
            energy = self.reader.evaluate(self.positions, with_energy, self.groups)
        if with_energy and self.shift:
            energy -= self.shift(self.reader.placed(self.positions), self._box, self.groups)
        if self.quick:
            forces = self.quick(self.positions, self.groups)
            if with_energy:
                np.subtract(self.reader.forces, forces, out=self.remainder)
            self.reader.forces[:] = forces
        elif self._cheap:
            self.reader.evaluate(self.positions, False, self._cheap & self.groups)
        elif self._cheap is not None:
            self.reader.forces.fill(0)
        return energy
