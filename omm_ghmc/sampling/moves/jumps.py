"""Rigid turns about rotatable bonds.

A turn keeps every constraint and the volume of configuration space. Against that volume, the chain's density is
exp(-V/kT) √det G.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from omm_ghmc.geometry.manifold.geometry import linearize, project_velocities
from omm_ghmc.geometry.manifold.observables import log_determinant
from omm_ghmc.sampling.landscapes import highest_pass, smoothed
from omm_ghmc.sampling.rattle import evaluate_potential
from omm_ghmc.sampling.state import Chain, copy_phase, inside_walls
from omm_ghmc.support.jit.compiled import entry, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, Indices2D, record
from omm_ghmc.support.jit.vectors import copy_rows, cross, dot, minus, plus_times, row, set_row, times
from omm_ghmc.support.units import Array

from .schedule import Move

BINS = 36
_WIDTH = 2 * math.pi / BINS
_NEARBY = 2  # bins on either side, which dynamics reaches by itself and no jump aims for
_STEPS_PER_TRY, _MOST_TRIES_PER_STEP = 12, 0.3
_SCAN_EVERY, _MOST_SCANS, _ALL_SCANS = 4, 8, 20  # proposals; of one rotor; of all
# In kT, of rigid turns. Strain raises other basins, so those are worth trying even if they look high.
_WORTH_TRYING, _RARELY_CROSSED = 15, 3
_SLUGGISH = 0.6


@dataclass(frozen=True)
class Rotor:
    """A torsion a-b-c-d, and the atoms beyond c. One that does not `jump` is only scanned."""

    atoms: tuple[int, ...]
    moving: list[int]
    jumps: bool = True


@record
class Rotors:
    table: Indices2D  # a, b, c, d, first and end of its moving atoms
    moving: Indices
    densities: Floats2D  # of proposed angles, by bin from -π
    chosen: Indices
    normals: Floats2D


@kernel
def _angle(x: Floats2D, atoms: Indices) -> float:
    a, b = minus(row(x, atoms[1]), row(x, atoms[0])), minus(row(x, atoms[2]), row(x, atoms[1]))
    far = cross(b, minus(row(x, atoms[3]), row(x, atoms[2])))
    return math.atan2(math.sqrt(dot(b, b)) * dot(a, far), dot(cross(a, b), far))


@kernel
def _turn(chain: Chain, rotors: Rotors, k: int, angle: float) -> float:
    """Make `chain.trial` the turned state, and return the logarithm of its density over the present one."""
    old, new, atoms = chain.current, chain.trial, rotors.table[k]
    x = new.point.positions
    copy_rows(old.point.positions, x)
    pivot = row(x, atoms[2])
    axis = minus(pivot, row(x, atoms[1]))
    axis, sine, cosine = times(1 / math.sqrt(dot(axis, axis)), axis), math.sin(angle), math.cos(angle)
    for i in range(atoms[4], atoms[5]):
        r = minus(row(x, rotors.moving[i]), pivot)
        turned = plus_times(plus_times(pivot, cosine, r), sine, cross(axis, r))
        set_row(x, rotors.moving[i], plus_times(turned, (1 - cosine) * dot(axis, r), axis))
    if not (linearize(chain.constraints, chain.metric, new.point) and inside_walls(chain.walls, x)):
        return -math.inf
    evaluate_potential(chain, new, True)
    change = (old.energy - new.energy) / chain.thermostat.kt
    change += log_determinant(chain.constraints, chain.metric, new.point) / 2
    change -= log_determinant(chain.constraints, chain.metric, old.point) / 2
    return change if change < math.inf else -math.inf


@kernel
def _bin(angle: float) -> int:
    return int((angle + math.pi) / _WIDTH) % BINS


@kernel
def _elsewhere(density: Floats, here: int) -> float:
    total = 0.0
    for offset in range(_NEARBY + 1, BINS - _NEARBY):
        total += density[(here + offset) % BINS]
    return total


@kernel
def _jump(chain: Chain, rotors: Rotors, k: int, uniforms: Floats) -> bool:
    """Draw an angle from the density, away from the present one, and apply the Metropolis-Hastings test."""
    density, angle = rotors.densities[k], _angle(chain.current.point.positions, rotors.table[k])
    here = there = _bin(angle)
    left = uniforms[1] * _elsewhere(density, here)
    for offset in range(_NEARBY + 1, BINS - _NEARBY):
        if left >= 0:
            there = (here + offset) % BINS
            left -= density[there]
    back_over_forth = density[here] * _elsewhere(density, here) / (density[there] * _elsewhere(density, there))
    change = _turn(chain, rotors, k, (there + uniforms[2]) * _WIDTH - math.pi - angle)
    if not uniforms[3] < back_over_forth * math.exp(min(change, 700.0)):
        return False
    residuals, before = chain.trial.point.residuals, chain.current.point.residuals
    for i in range(len(residuals)):
        if abs(residuals[i] - before[i]) > 1e-7:  # a coordinate that only some geometries let turn
            return False
    copy_phase(chain.trial, chain.current)
    return True


@entry
def _try_jumps(chain: Chain, rotors: Rotors, uniforms: Floats2D) -> int:
    """One for each row, each on a random rotor. If any is accepted, the velocities are drawn afresh."""
    accepted, state = 0, chain.current
    for i in range(len(uniforms)):
        accepted += _jump(chain, rotors, rotors.chosen[int(uniforms[i, 0] * len(rotors.chosen))], uniforms[i])
    if accepted:
        for i in range(len(rotors.normals)):
            spread = math.sqrt(chain.thermostat.kt * chain.metric.inverse_masses[i])
            set_row(state.velocities, i, times(spread, row(rotors.normals, i)))
        project_velocities(chain.constraints, chain.metric, state.point, state.point.factors, state.velocities)
    return accepted


@entry
def _measure(chain: Chain, rotors: Rotors, out: Floats) -> None:
    for k in range(len(out)):
        out[k] = _angle(chain.current.point.positions, rotors.table[k])


@entry
def _scan(chain: Chain, rotors: Rotors, k: int, out: Floats) -> None:
    """The logarithm of the density round the circle, by bin."""
    here = _bin(_angle(chain.current.point.positions, rotors.table[k]))
    out[here] = 0.0
    for offset in range(1, BINS):
        out[(here + offset) % BINS] = _turn(chain, rotors, k, offset * _WIDTH)


class Jumps(Move):
    """Tries are uniform until equilibration has scanned the rotors. A `selective` one then keeps the slow rotors."""

    name = "jumps"

    def __init__(self, rotors: Sequence[Rotor], particles: int, steps_per_proposal: int, selective: bool) -> None:
        super().__init__()
        self._rotors, self._length, self._selective = list(rotors), steps_per_proposal, selective
        ends = np.cumsum([0, *(len(rotor.moving) for rotor in rotors)])
        self._table = Rotors(
            table=np.array([[*rotor.atoms, *ends[k : k + 2]] for k, rotor in enumerate(rotors)]),
            moving=np.concatenate([rotor.moving for rotor in rotors]),
            densities=np.ones((len(rotors), BINS)),
            chosen=np.zeros(0, np.int64),
            normals=np.zeros((particles, 3)),
        )
        self._rounds = int(np.clip(_ALL_SCANS // len(rotors), 2, _MOST_SCANS))
        self.learning_steps = self._rounds * len(rotors) * (BINS - 1)
        self.load({})

    def _choose(self, chosen: list[int]) -> None:
        self.chosen, self._table.chosen = chosen, np.array(chosen)
        share = min(len(chosen) / _STEPS_PER_TRY, _MOST_TRIES_PER_STEP)
        self.tries = math.ceil(share * self._length)

    def run(self, chain: Chain, rng: Generator) -> int:
        if self.learning:
            self._learn(chain)
        if self.tries:
            rng.standard_normal(out=self._table.normals)
            self.accepted += _try_jumps(chain, self._table, rng.random((self.tries, 4)))
            self.tried += self.tries
        if self.learning:
            self._left_at = self._angles(chain)
        return self.tries

    def _angles(self, chain: Chain) -> Array:
        angles = np.empty(len(self._rotors))
        _measure(chain, self._table, angles)
        return angles

    def _learn(self, chain: Chain) -> None:
        if self._waited:
            self._travels.append(1 - np.cos(self._angles(chain) - self._left_at))
        self._waited += 1
        if self._waited % _SCAN_EVERY == 0 and self._waited <= _SCAN_EVERY * self._rounds:
            logarithms = np.zeros(BINS)
            for k, total in enumerate(self.scans):
                _scan(chain, self._table, k, logarithms)
                weights = np.exp(logarithms - logarithms.max())
                total += weights / weights.sum()
            self._aim()

    def _aim(self) -> None:
        """The square root gives rare basins more tries than their weight."""
        for density, scan in zip(self._table.densities, self.scans, strict=True):
            density[:] = smoothed(np.sqrt(scan / scan.max()), 0.7, periodic=True) + 1e-3

    def slow(self) -> list[bool]:
        """For each rotor, whether it has a basin behind a high pass, as far as the scans can tell."""
        passes = (highest_pass(-np.log(scan + 1e-300), True, _WORTH_TRYING, 1) for scan in self.scans)
        return [not scan.any() or top > _RARELY_CROSSED for scan, top in zip(self.scans, passes, strict=True)]

    def _sluggish(self) -> Any:
        """For each rotor, whether a proposal takes it only a small part of the way across its spread."""
        if not self.scans.any():
            return False
        means = self.scans @ np.exp(1j * _WIDTH * np.arange(BINS)) / self.scans.sum(axis=1)
        return np.mean(self._travels, axis=0) < _SLUGGISH * (1 - np.abs(means) ** 2)

    def freeze(self) -> None:
        super().freeze()
        if self._selective:
            slow = np.logical_or(self.slow(), self._sluggish())
            self._choose([k for k, rotor in enumerate(self._rotors) if rotor.jumps and slow[k]])
        self._waited = 0

    def save(self) -> dict[str, Any]:
        rotors = [list(rotor.atoms) for rotor in self._rotors]
        learnt = {"scans": self.scans.tolist(), "densities": self._table.densities.tolist(), "chosen": self.chosen}
        return super().save() | {"rotors": rotors} | learnt

    def load(self, saved: Mapping[str, Any]) -> None:
        saved = saved if saved.get("rotors") == [list(rotor.atoms) for rotor in self._rotors] else {}
        super().load(saved)
        self.scans, self._waited = np.array(saved.get("scans", 0 * self._table.densities)), 0
        self._travels: list[Array] = []
        self._left_at = np.zeros(len(self._rotors))
        self._table.densities[:] = saved.get("densities", 1)
        self._choose(saved.get("chosen", [k for k, rotor in enumerate(self._rotors) if rotor.jumps]))
