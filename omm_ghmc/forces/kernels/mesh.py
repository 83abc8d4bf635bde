"""The reciprocal forces of smooth particle-mesh Ewald (Essmann and others, 1995), in single precision.

A spline's weights along z fill the lanes. So each line of the mesh has a margin at its upper end, in place of wrapping.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.polynomial import Polynomial

from omm_ghmc.support.jit.compiled import entry, inline
from omm_ghmc.support.jit.lanes import LANES, Lanes, aligned_zeros, broadcast, load, signed, store, total, unsigned
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, Singles, Singles2D, Unsigned, Unsigned2D, record
from omm_ghmc.support.jit.vectors import add_to_row, dot, row
from omm_ghmc.support.units import COULOMB, Array

OPENMM_ORDER, HIGH_ORDER = 5, LANES
_HIGH_ORDER_SPACING = 0.42  # times 1/α; its error is then like that of OpenMM's mesh at a tolerance of 2e-5
_WORTH_A_HIGH_ORDER = 4  # times fewer points


@dataclass(frozen=True)
class Ewald:
    alpha: float
    shape: tuple[int, ...]
    order: int = OPENMM_ORDER

    def cheapest(self, box: Array) -> "Ewald":
        """Return this mesh, OpenMM's, so that its error is shared and rejects nothing.

        But a very fine mesh has hardly any error, and splines of a high order match that on a much coarser one.
        """
        needed = np.linalg.norm(box, axis=1) * self.alpha / _HIGH_ORDER_SPACING
        shape = tuple(scipy.fft.next_fast_len(max(math.ceil(size), HIGH_ORDER), real=True) for size in needed)
        if _WORTH_A_HIGH_ORDER * math.prod(shape) < math.prod(self.shape):
            return Ewald(self.alpha, shape, HIGH_ORDER)
        return self


@record
class Mesh:
    order: int
    shape: Indices
    scale: Floats2D  # turns a position into mesh points
    weight_powers: Singles  # the spline's weights as a polynomial, highest power first, with lanes for coefficients
    slope_powers: Singles
    line_starts: Unsigned2D  # along x and along y: where a plane or a line starts in `values`, going on past the end
    values: Singles2D  # by line, with its margin
    charges: Floats
    first: Unsigned2D  # by atom and axis: the first point that it reaches
    past: Singles2D  # and how far it lies past that
    weights: Singles  # of the present atom: along x and y, then their slopes


@entry
def _locate(mesh: Mesh, positions: Floats2D, atoms: Unsigned) -> None:
    """Find along each axis the mesh point at or before each atom, and how far past it the atom lies."""
    for axis in range(3):
        size = mesh.shape[axis]
        scale = row(mesh.scale, axis)
        first = mesh.first
        past = mesh.past
        for atom in atoms:
            u = dot(row(positions, atom), scale)
            u -= size * np.floor(u * (1 / size))
            point = min(max(int(u), 0), size - 1)
            first[atom, axis] = point
            past[atom, axis] = u - point


@inline
def _spline(powers: Singles, t: float, order: int) -> Lanes:
    result = load(powers, 0)
    for k in range(1, order):
        result = result * t + load(powers, k * LANES)
    return result


@inline
def _spread_with(mesh: Mesh, atoms: Unsigned, order: int) -> None:
    """Add each atom's charge to the order³ points round it, weighted by splines. The lanes run along z."""
    values = mesh.values
    weights = mesh.weights
    for atom in atoms:
        store(weights, 0, _spline(mesh.weight_powers, mesh.past[atom, 0], order))
        store(weights, LANES, _spline(mesh.weight_powers, mesh.past[atom, 1], order))
        along_z = _spline(mesh.weight_powers, mesh.past[atom, 2], order) * mesh.charges[atom]
        planes = mesh.line_starts[0, mesh.first[atom, 0] :]
        lines = mesh.line_starts[1, mesh.first[atom, 1] :]
        for j in range(order):
            line = signed(lines[j]) + mesh.first[atom, 2]
            weighted = along_z * weights[LANES + j]
            for i in range(order):
                store(values, planes[i] + line, load(values, planes[i] + line) + weighted * weights[i])


@inline
def _collect_with(mesh: Mesh, atoms: Unsigned, order: int, out: Floats2D) -> float:
    """Add to `out` each atom's charge times the field, minus the slope of the splined potential. Return Σ q φ."""
    energy = 0.0
    values = mesh.values
    weights = mesh.weights
    for atom in atoms:
        for axis in range(2):
            store(weights, axis * LANES, _spline(mesh.weight_powers, mesh.past[atom, axis], order))
            store(weights, (2 + axis) * LANES, _spline(mesh.slope_powers, mesh.past[atom, axis], order))
        planes = mesh.line_starts[0, mesh.first[atom, 0] :]
        lines = mesh.line_starts[1, mesh.first[atom, 1] :]
        level = slope_x = slope_y = broadcast(0)
        for j in range(order):
            line = signed(lines[j]) + mesh.first[atom, 2]
            line_level = line_slope = broadcast(0)
            for i in range(order):
                potential = load(values, planes[i] + line)
                line_level += potential * weights[i]
                line_slope += potential * weights[2 * LANES + i]
            level += line_level * weights[LANES + j]
            slope_x += line_slope * weights[LANES + j]
            slope_y += line_level * weights[3 * LANES + j]
        along_z = _spline(mesh.weight_powers, mesh.past[atom, 2], order)
        slope_z = level * _spline(mesh.slope_powers, mesh.past[atom, 2], order)
        charge = mesh.charges[atom]
        add_to_row(out, atom, -charge * total(slope_x * along_z), row(mesh.scale, 0))
        add_to_row(out, atom, -charge * total(slope_y * along_z), row(mesh.scale, 1))
        add_to_row(out, atom, -charge * total(slope_z), row(mesh.scale, 2))
        energy += charge * total(level * along_z)
    return energy


@entry
def _spread(mesh: Mesh, atoms: Unsigned) -> None:
    """Add the atoms' charges to the mesh, and its margins onto the lower ends of its lines."""
    if mesh.order == OPENMM_ORDER:  # as a constant, the order unrolls the loops
        _spread_with(mesh, atoms, signed(OPENMM_ORDER))
    else:
        _spread_with(mesh, atoms, signed(HIGH_ORDER))
    size = mesh.shape[2]
    for line in range(len(mesh.values)):
        values = mesh.values[line]
        for k in range(mesh.order - 2, -1, -1):
            values[unsigned(k)] += values[unsigned(size + k)]


@entry
def _take_potential(mesh: Mesh, potential: Singles2D) -> None:
    """Copy the potential onto the mesh, line by line, and repeat the lower end of each line in its margin."""
    values = mesh.values
    size = potential.shape[1]
    for line in range(len(values)):
        start = line * values.shape[1]
        for k in range(0, size - LANES + 1, LANES):
            store(values, start + k, load(potential, line * size + k))
        for k in range(size - size % LANES, size):
            values[line, unsigned(k)] = potential[line, unsigned(k)]
        for k in range(mesh.order - 1):
            values[line, unsigned(size + k)] = potential[line, k]


@entry
def _collect(mesh: Mesh, atoms: Unsigned, out: Floats2D) -> float:
    """Add the forces of the potential on the mesh, whose margins have been filled, and return the energy in it."""
    if mesh.order == OPENMM_ORDER:
        return _collect_with(mesh, atoms, signed(OPENMM_ORDER), out)
    return _collect_with(mesh, atoms, signed(HIGH_ORDER), out)


def _spline_pieces(order: int) -> list[Polynomial]:
    """Return the weight of each of `order` successive points, as a polynomial in how far a charge is past the first."""
    t = Polynomial([0.0, 1.0])
    pieces = [t**0]
    for n in range(2, order + 1):
        padded = [0 * t, *pieces, 0 * t]
        pieces = [((t + n - 1 - k) * padded[k] + (k + 1 - t) * padded[k + 1]) / (n - 1) for k in range(n)]
    return pieces


def _in_lanes(pieces: list[Polynomial]) -> Singles:
    powers = aligned_zeros((len(pieces), LANES))
    for lane, piece in enumerate(pieces):
        powers[len(pieces) - len(piece.coef) :, lane] = piece.coef[::-1]
    return powers.ravel()


def _damping(pieces: list[Polynomial], size: int) -> Array:
    """Return how the splines damp each wave, squared. The one that they remove takes the mean of its neighbours."""
    phases = np.exp(2j * np.pi / size * np.outer(np.arange(size), np.arange(len(pieces))))
    moduli = np.abs(phases @ [piece(0) for piece in pieces]) ** 2
    return np.where(moduli < 1e-7, (np.roll(moduli, 1) + np.roll(moduli, -1)) / 2, moduli)


class MeshForces:
    """`solve` finds the potential of some atoms' charges, and `add` its forces on some atoms."""

    def __init__(self, charges: Array, ewald: Ewald) -> None:
        self._ewald = ewald
        self._box = np.zeros((3, 3))
        pieces = _spline_pieces(ewald.order)
        self._dampings = [_damping(pieces, size) for size in ewald.shape]
        along_x, along_y, along_z = ewald.shape
        points = np.arange(max(along_x, along_y) + LANES)
        line = along_z + LANES
        self._mesh = Mesh(
            order=ewald.order,
            shape=np.array(ewald.shape),
            scale=np.zeros((3, 3)),
            weight_powers=_in_lanes(pieces),
            slope_powers=_in_lanes([piece.deriv() for piece in pieces]),
            line_starts=np.array([points % along_x * along_y * line, points % along_y * line]),
            values=aligned_zeros((along_x * along_y, line)),
            charges=charges,
            first=np.zeros((len(charges), 3), np.uint32),
            past=np.zeros((len(charges), 3), np.float32),
            weights=aligned_zeros(4 * LANES),
        )

    def _use_box(self, box: Array) -> None:
        """Find the potential of a unit wave of charge, over the splines' damping of it."""
        shape = self._ewald.shape
        reciprocal = np.linalg.inv(box).T
        kept = (shape[0], shape[1], shape[2] // 2 + 1)
        waves = np.ix_(*(np.fft.fftfreq(size, 1 / size)[:count] for size, count in zip(shape, kept, strict=True)))
        squares = np.zeros(kept)
        for axis in range(3):
            squares += sum(waves[k] * reciprocal[k, axis] for k in range(axis + 1)) ** 2
        squares[0, 0, 0] = np.inf
        damping = math.prod(np.ix_(*(along[:count] for along, count in zip(self._dampings, kept, strict=True))))
        influence = np.exp(-((math.pi / self._ewald.alpha) ** 2) * squares) / (squares * damping)
        influence *= COULOMB / (math.pi * box.diagonal().prod())
        influence[influence < 1e-20] = 0  # subnormal numbers are very slow on some CPUs
        self._influence = np.repeat(influence, 2, axis=2).astype(np.float32)  # for the real and imaginary parts
        self._mesh.scale = reciprocal * np.array(shape)[:, None]
        self._box = box.copy()

    def solve(self, positions: Array, box: Array, atoms: Unsigned) -> None:
        """Leave on the mesh the potential of these atoms' charges."""
        if box.tobytes() != self._box.tobytes():
            self._use_box(box)
        shape = self._ewald.shape
        values = self._mesh.values.reshape(*shape[:2], -1)
        self._mesh.values.fill(0)
        _locate(self._mesh, positions, atoms)
        _spread(self._mesh, atoms)
        waves = scipy.fft.rfftn(values[..., : shape[2]])
        parts = waves.view(np.float32)
        parts *= self._influence
        waves = scipy.fft.ifftn(waves, axes=(0, 1), norm="forward", overwrite_x=True)
        _take_potential(self._mesh, scipy.fft.irfft(waves, shape[2], norm="forward").reshape(-1, shape[2]))

    def add(self, atoms: Unsigned, out: Array, positions: Array | None = None) -> float:
        """Add the forces, and return Σ q φ. Without `positions`, the atoms are where `solve` had them."""
        if positions is not None:
            _locate(self._mesh, positions, atoms)
        return _collect(self._mesh, atoms, out)
