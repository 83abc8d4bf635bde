"""Keeping the calls of an expensive potential, so that work which has no checkpoint can be taken up again.

Such work is repeated from its seed. It then asks for the same structures, and is answered from the journal.
"""

import hashlib
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np
import openmm

from omm_ghmc.support.units import Array

from .reader import ALL_GROUPS, ForceReader, HasGroups

Journal: TypeAlias = dict[str, Array]  # by the digest of a structure: its energy, followed by its forces


class OutOfTime(Exception):
    """The calls have taken the time that they were given. `journal` has all of them."""

    def __init__(self, journal: Journal) -> None:
        super().__init__()
        self.journal = journal


class JournalReader(ForceReader):
    """A ForceReader that, while it is `recording`, evaluates no structure twice."""

    def __init__(self, context: openmm.Context, box: Array) -> None:
        super().__init__(context, box)
        self._box = box
        self._journal: Journal | None = None
        self._earlier: Journal = {}
        self._seconds_left = math.inf

    @contextmanager
    def recording(self, earlier: Journal, seconds: float) -> Iterator[None]:
        """Give a block that draws on an earlier journal, and raises OutOfTime once its calls have taken `seconds`."""
        self._journal = {}
        self._earlier = earlier
        self._seconds_left = seconds
        try:
            yield
        finally:
            self._journal = None
            self._earlier = {}

    def bound_to(self, positions: Array, owner: HasGroups) -> Callable[[int], float]:
        return lambda energy: self.evaluate(positions, energy, owner.groups)

    def evaluate(self, positions: Array, energy: int, groups: int = ALL_GROUPS) -> float:
        if self._journal is None:
            return super().evaluate(positions, energy, groups)
        key = hashlib.sha256(positions.tobytes() + self._box.tobytes() + str(groups).encode()).hexdigest()[:24]
        if key not in self._journal and key not in self._earlier:
            self._journal[key] = self._call(self._journal, positions, groups)
        else:
            self.place(positions)
        if key not in self._journal:
            self._journal[key] = self._earlier[key]
            self.evaluations += 1  # so the count does not depend on where the work was interrupted
        self.forces[:] = self._journal[key][1:].reshape(-1, 3)
        return float(self._journal[key][0])

    def _call(self, journal: Journal, positions: Array, groups: int) -> Array:
        if self._seconds_left < 0:
            raise OutOfTime(journal)
        began = time.monotonic()
        energy = super().evaluate(positions, True, groups)
        self._seconds_left -= time.monotonic() - began
        return np.append(energy, self.forces)
