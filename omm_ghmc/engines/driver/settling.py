"""The steps that put a user's state on the manifold, and the refusals of a state that cannot be put there."""

from collections.abc import Sequence

import numpy as np

from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model
from omm_ghmc.sampling.moves.jumps import Rotor
from omm_ghmc.sampling.sampler import Inequalities, Sampler
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

SLIGHTLY_OFF = 0.002  # nm that an atom may have to move to reach a target without steering
_WRONG_BOND = 0.5  # a relative error that is refused even if the projection can mend it
_SUSPECT_BOND = 0.01  # a relative error that is named as the cause if the projection fails


def check_independent(sampler: Sampler, model: Model, held: CoordinateSet) -> None:
    """Refuse constraints whose gradients are linearly dependent at the sampler's positions."""
    row = sampler.manifold.dependent_row(sampler.metric, sampler.point)
    if row is None:
        return
    bonds = sampler.manifold.constraints.bonds
    if row < len(bonds):
        raise GHMCError(
            f"Redundant constraints: the one between {model.name(*bonds[row])} follows from the others in "
            "this geometry. Remove it, or use fewer (HBonds for HAngles)."
        )
    index = row - len(bonds)
    raise GHMCError(
        f"{held.coordinates[index]!r}, on {model.name(*held.atoms[index])}, cannot be "
        "moved from this start. Either it is redundant (other constraints or frozen atoms already fix it) "
        "or it has no gradient here (collinear or coincident atoms). Change the coordinate or the start."
    )


def check_jump_axes(rotors: Sequence[Rotor], model: Model, positions: Array) -> None:
    """Refuse a jump about a bond whose two atoms coincide."""
    for rotor in rotors:
        first, second = rotor.atoms[1:3]
        if rotor.jumps and np.array_equal(positions[first], positions[second]):
            raise GHMCError(f"A jump has no axis, since {model.name(first, second)} are at one place. Part them.")


def check_inequalities(inequalities: Inequalities, positions: Array) -> None:
    """Refuse positions that lie outside the bounds."""
    values = inequalities.coordinates.values(positions)
    for index, coordinate in enumerate(inequalities.coordinates.coordinates):
        if not inequalities.lower[index] <= values[index] <= inequalities.upper[index]:
            raise GHMCError(
                f"The start violates the inequality on {coordinate!r}, which is at {coordinate._show(values[index])}. "
                "Start from positions inside the bounds."
            )


def gaps_to_targets(sampler: Sampler, held: CoordinateSet) -> Array:
    """Return how far, in nm, an atom must move to reach each target. A gap that needs steering is refused."""
    manifold = sampler.manifold
    gaps = np.abs(manifold.offsets(sampler.point)) / manifold.slopes(sampler.point)
    for index, coordinate in enumerate(held.coordinates):
        if gaps[index] > SLIGHTLY_OFF:
            value = held.values(sampler.positions)[index]
            raise GHMCError(
                f"{coordinate!r} is at {coordinate._show(value)}, far from its target of "
                f"{coordinate._show(manifold.targets[index])}. Call equilibrate() first, which steers it there."
            )
    return gaps


def project_positions(sampler: Sampler, model: Model, newton_tolerance: float) -> None:
    """Move the sampler's positions onto the manifold, or say why that cannot be done."""
    manifold = sampler.manifold
    positions = sampler.positions.copy()
    errors = np.abs(manifold.bond_errors(sampler.positions))
    projected = manifold.project(sampler.metric, sampler.point, positions)
    allowed = _WRONG_BOND if projected else _SUSPECT_BOND
    if (errors > allowed * manifold.lengths).any():
        worst = int((errors / manifold.lengths).argmax())
        raise GHMCError(
            f"The bond constraint between {model.name(*manifold.bonds[worst])} is {errors[worst]:.3g} nm off its "
            f"length of {manifold.lengths[worst]:g} nm. Check that the positions are in nm and in the System's "
            "order, then call minimizeEnergy() or equilibrate()."
        )
    if not projected:
        raise GHMCError(
            f"The constraints cannot be met to newton_tolerance={newton_tolerance:g} nm from here. "
            "Check that the targets are reachable, or use a larger tolerance."
        )
    sampler.positions[:] = positions
    manifold.linearize(sampler.metric, sampler.point)


def project_velocities(sampler: Sampler) -> None:
    """Make the velocities tangent to the manifold, and draw new ones if they are zero or beyond the truncation."""
    sampler.project_velocities()
    if not sampler.velocities.any() or sampler.kinetic_energy > sampler.chain.thermostat.max_kinetic_energy:
        sampler.draw_velocities()
