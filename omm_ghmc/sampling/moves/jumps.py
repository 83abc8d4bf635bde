"""Jumps of torsions over their barriers: which rotors to try, how often, and towards which angles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from omm_ghmc.sampling.landscapes import highest_pass, smoothed
from omm_ghmc.sampling.state import Chain
from omm_ghmc.support.units import Array

from .schedule import Move, Saved
from .turns import BIN_WIDTH, BINS, Rotors, measure_angles, scan_rotor, try_jumps

_STEPS_PER_TRY = 12  # of each rotor
_MOST_TRIES_PER_STEP = 0.3  # of all rotors together
_PROPOSALS_PER_SCAN = 4
_FEWEST_SCANS = 2  # of one rotor
_MOST_SCANS = 8
_ALL_SCANS = 20  # of all rotors together
_SMOOTHING = 0.7  # bins
_LEAST_DENSITY = 1e-3  # so that every angle can be proposed
# In kT, of rigid turns.
_WORTH_TRYING = 15  # the highest basin; strain raises other basins, so those are worth trying even if they look high
_LEAST_DEPTH = 1  # of a basin
_RARELY_CROSSED = 3  # the lowest pass that makes a rotor slow
_SLUGGISH = 0.6  # a proposal's mean 1 - cos(change), over that of independent draws, below which a rotor is slow too


@dataclass(frozen=True)
class Rotor:
    """A torsion a-b-c-d, and the atoms beyond c. Unless it `jumps`, it is only scanned."""

    atoms: tuple[int, ...]
    moving: list[int]
    jumps: bool = True


class Jumps(Move):
    """Rigid turns of rotors to angles that are drawn from a density.

    That is uniform until equilibration has scanned the rotors. `scans` has the sum of each one's normalised scans, by
    bin. A `selective` move then keeps only the slow rotors as `chosen`.
    """

    name = "jumps"

    def __init__(self, rotors: Sequence[Rotor], particles: int, steps_per_proposal: int, selective: bool) -> None:
        super().__init__()
        self._rotors = list(rotors)
        self._steps_per_proposal = steps_per_proposal
        self._selective = selective
        self._table = Rotors(
            torsions=np.array([rotor.atoms for rotor in rotors]),
            moving_starts=np.cumsum([0, *(len(rotor.moving) for rotor in rotors)]),
            moving=np.concatenate([rotor.moving for rotor in rotors]),
            densities=np.ones((len(rotors), BINS)),
            chosen=np.zeros(0, np.int64),
            normals=np.zeros((particles, 3)),
        )
        self._scans_per_rotor = int(np.clip(_ALL_SCANS // len(rotors), _FEWEST_SCANS, _MOST_SCANS))
        self.learning_steps = self._scans_per_rotor * len(rotors) * (BINS - 1)
        self.load({})

    def run(self, chain: Chain, rng: Generator) -> int:
        if self.learning:
            self._learn(chain)
        if self.tries:
            rng.standard_normal(out=self._table.normals)
            self.accepted += try_jumps(chain, self._table, rng.random((self.tries, 4)))
            self.tried += self.tries
        if self.learning:
            self._angles_before = self._angles(chain)
        return self.tries

    def _choose(self, chosen: list[int]) -> None:
        """Let these rotors jump, and set the number of tries for them."""
        self.chosen = chosen
        self._table.chosen = np.array(chosen)
        tries_per_step = min(len(chosen) / _STEPS_PER_TRY, _MOST_TRIES_PER_STEP)
        self.tries = math.ceil(tries_per_step * self._steps_per_proposal)

    def _angles(self, chain: Chain) -> Array:
        angles = np.empty(len(self._rotors))
        measure_angles(chain, self._table, angles)
        return angles

    def _learn(self, chain: Chain) -> None:
        """Note how far the last proposal turned each rotor, and scan them all if that is due."""
        if self._proposals_seen:
            self._changes.append(1 - np.cos(self._angles(chain) - self._angles_before))
        self._proposals_seen += 1
        scans, since_scan = divmod(self._proposals_seen, _PROPOSALS_PER_SCAN)
        if since_scan == 0 and scans <= self._scans_per_rotor:
            self._scan(chain)

    def _scan(self, chain: Chain) -> None:
        """Add a scan of each rotor, and update the density of its proposed angles."""
        logarithms = np.zeros(BINS)
        for k, total in enumerate(self.scans):
            scan_rotor(chain, self._table, k, logarithms)
            weights = np.exp(logarithms - logarithms.max())
            total += weights / weights.sum()
            flattened = np.sqrt(total / total.max())  # gives rare basins more tries than their weight
            self._table.densities[k] = smoothed(flattened, _SMOOTHING, periodic=True) + _LEAST_DENSITY

    def slow(self) -> list[bool]:
        """Return for each rotor whether it may have a basin behind a high pass, as far as the scans can tell."""
        slow = []
        for scan in self.scans:
            climb = highest_pass(-np.log(scan + 1e-300), periodic=True, within=_WORTH_TRYING, depth=_LEAST_DEPTH)
            slow.append(not scan.any() or climb > _RARELY_CROSSED)
        return slow

    def _sluggish(self) -> NDArray[np.bool_]:
        """Return for each rotor whether a proposal takes it only a small part of the way across its spread."""
        if not self.scans.any():
            return np.zeros(len(self._rotors), bool)
        mean_phases = self.scans @ np.exp(1j * BIN_WIDTH * np.arange(BINS)) / self.scans.sum(axis=1)
        if_independent = 1 - np.abs(mean_phases) ** 2
        return np.mean(self._changes, axis=0) < _SLUGGISH * if_independent

    def freeze(self) -> None:
        super().freeze()
        if self._selective:
            slow = np.logical_or(self.slow(), self._sluggish())
            self._choose([k for k, rotor in enumerate(self._rotors) if rotor.jumps and slow[k]])
        self._proposals_seen = 0

    def save(self) -> Saved:
        return super().save() | {
            "rotors": self._table.torsions.tolist(),
            "scans": self.scans.tolist(),
            "densities": self._table.densities.tolist(),
            "chosen": self.chosen,
        }

    def load(self, saved: Saved) -> None:
        if saved.get("rotors") != self._table.torsions.tolist():  # what other rotors learnt is of no use
            saved = {}
        super().load(saved)
        self.scans = np.array(saved.get("scans", np.zeros((len(self._rotors), BINS))))
        self._table.densities[:] = saved.get("densities", 1)
        self._choose(saved.get("chosen", [k for k, rotor in enumerate(self._rotors) if rotor.jumps]))
        self._proposals_seen = 0
        self._changes: list[Array] = []  # 1 - cos of each rotor's turn, by proposal
        self._angles_before = np.zeros(len(self._rotors))
