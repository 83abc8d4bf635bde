"""A Sampler on the forces of an OpenMM Context, and the traffic of states between the two."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.forces.potential import Potential
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.gradients import check_gradients
from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.geometry.manifold.manifold import Manifold
from omm_ghmc.model.checks import check_targets
from omm_ghmc.model.model import Model
from omm_ghmc.model.options import Bounds
from omm_ghmc.model.pressure import barostat_of, shortest_side, volume_modes
from omm_ghmc.sampling.general.chain import GeneralSampler, Variant
from omm_ghmc.sampling.moves.jumps import Jumps, Rotor
from omm_ghmc.sampling.moves.volume import VolumeMoves
from omm_ghmc.sampling.sampler import Inequalities, PotentialFunction, Sampler, Snapshot
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.sampling.terms import add_terms, make_terms
from omm_ghmc.support.contexts.reader import ForceReader, phase_point
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

SLIGHTLY_OFF = 0.002  # nm that an atom may have to move to reach a target without steering


@dataclass(frozen=True)
class ChainParts:
    """What a chain has besides its settings and held coordinates. `masses` are reweighted sampling masses."""

    bounds: Bounds = Bounds()
    restraints: Sequence[Restraint] = ()
    flattened: Sequence[Coordinate] = ()
    rotors: Sequence[Rotor] = ()
    masses: Array | None = None
    variant: Variant = Variant()


class Driver:
    """`targets` are the user's, with None for one still to be read off the first positions."""

    def __init__(
        self,
        context: openmm.Context,
        potential: Potential,
        model: Model,
        settings: ChainSettings,
        coordinates: Sequence[Coordinate],
        targets: Sequence[float | None],
        parts: ChainParts | None = None,
    ) -> None:
        self.context, self.model, self.settings, self.targets = context, model, settings, list(targets)
        self.coordinates, self.parts = CoordinateSet(coordinates, model.particles), parts or ChainParts()
        tolerances = settings.newton_tolerance, settings.max_newton_iterations
        self.manifold = Manifold(model.masses, model.bonds, model.lengths, self.coordinates, *tolerances)
        if self.manifold.degrees_of_freedom < 0:
            raise GHMCError("Redundant constraints: there are more of them than degrees of freedom. Remove some.")
        self.potential = potential
        self.reader = ForceReader(context, model.particles.box)
        self.sampler = self._sampler(self.parts)
        self._add_moves()
        self._stored: tuple[Any, Any] = None, None
        self._moved = self._kicked = self._unchecked = True
        self.on_new_positions: Callable[[Array], None] | None = None  # called by `load`, with molecules made whole

    @property
    def all_coordinates(self) -> list[Coordinate]:
        """The held, bounded, restrained and flattened coordinates."""
        sets = self.coordinates, self.inequalities.coordinates, self.restrained, self.flattened
        return [coordinate for one in sets for coordinate in one.coordinates]

    def _sampler(self, parts: ChainParts) -> Sampler:
        model, bounds, source = self.model, parts.bounds, self.potential
        walls = CoordinateSet(bounds.coordinates, model.particles)
        self.inequalities = Inequalities(walls, np.array(bounds.lower), np.array(bounds.upper))
        self.restrained = CoordinateSet([restraint.coordinate for restraint in parts.restraints], model.particles)
        self.flattened = CoordinateSet(parts.flattened, model.particles)
        terms = make_terms(self.restrained, parts.restraints), make_terms(self.flattened)
        potential = PotentialFunction(
            source.callback(), source.positions, source.forces, source.remainder, *terms, source.gap
        )
        masses, self._repartitioned = parts.masses, False
        if masses is None and self.settings.sampling_hydrogen_mass:
            masses = model.with_hydrogens_of(self.settings.sampling_hydrogen_mass)
            self._repartitioned = not np.array_equal(masses, model.masses)
        arguments = self.manifold, potential, self.settings, self.inequalities, masses, self._repartitioned
        return GeneralSampler(parts.variant, *arguments) if parts.variant else Sampler(*arguments)

    def _add_moves(self) -> None:
        model, settings, schedule = self.model, self.settings, self.sampler.schedule
        length, self.volume_moves = settings.steps_per_proposal, None
        if self.parts.rotors:
            schedule.add(Jumps(self.parts.rotors, len(model.masses), length, selective=settings.jumps == "auto"))
        self.has_barostat = barostat_of(model.system) is not None
        if modes := volume_modes(model, settings, dict(self.context.getParameters())):
            limit = shortest_side(model.system)
            self.volume_moves = VolumeMoves(
                modes, self.manifold, model.particles, self.potential.set_box, limit, length, self.potential.gap
            )
            schedule.add(self.volume_moves)

    def take_over(self, old: "Driver") -> None:
        """Continue the chain of an earlier driver on the same Context, whose System has changed since.

        The state itself comes from the Context, at the next `load`.
        """
        sampler = self.sampler
        numbers = old.sampler.snapshot().numbers
        for saved in numbers["moves"].values():
            if isinstance(saved, dict):
                saved.pop("box", None)  # the Context's may be newer
        sampler.restore_progress(numbers)
        sampler.aside.bit_generator.state = old.sampler.aside.bit_generator.state
        self.take_over_friction(old)

    def take_over_friction(self, old: "Driver") -> None:
        """Copy the friction of an earlier driver, which `setFriction` may have changed."""
        thermostat = self.sampler.chain.thermostat
        thermostat.uniform = old.sampler.chain.thermostat.uniform
        thermostat.frictions[:] = old.sampler.chain.thermostat.frictions

    def full_potential(self, positions: Array | None = None) -> float:
        """OpenMM's energy and the restraints', by default of the chain's state. Leaves the forces in `potential`."""
        positions = self.sampler.positions if positions is None else positions
        energy = self.potential.unshifted_energy(positions)
        return energy + self._restrain(positions, self.potential.forces)

    def _restrain(self, positions: Array, forces: Array) -> float:
        return add_terms(self.sampler.chain.restraints, positions, forces, 1.0) if len(self.restrained) else 0.0

    def follow_parameters(self) -> None:
        """Take over what the user changed in the forces. Nothing signals that either."""
        self.potential.follow(self.model.particles.parameters)
        if self.volume_moves and self.has_barostat:
            self.volume_moves.modes = volume_modes(self.model, self.settings, self.model.particles.parameters)

    def load(self) -> bool:
        """Take over whatever the user changed in the Context. True if that includes the positions.

        Nothing signals such changes, so the state is compared with the one last stored.
        """
        particles, sampler = self.model.particles, self.sampler
        state = self.context.getState(positions=True, velocities=True, parameters=True)
        positions, velocities = phase_point(state, len(particles.masses))
        particles.parameters.update(state.getParameters())
        if self.model.periodic:
            box = box_of(state.getPeriodicBoxVectors())
            self._moved |= not np.array_equal(box, particles.box)
            particles.box[:] = box
        moved = not np.array_equal(positions, self._stored[0])
        if moved or not np.array_equal(velocities, self._stored[1]):
            if not (np.isfinite(positions).all() and np.isfinite(velocities).all()):
                raise GHMCError("The positions or velocities hold NaN or infinity. Set a valid state.")
            sampler.velocities[:], self._kicked = velocities * (particles.masses > 0)[:, None], True
            if self._repartitioned:
                sampler.velocities *= np.sqrt(particles.masses * sampler.metric.inverse_masses)[:, None]
        if moved:
            if len(positions) > 1 and not positions.any():
                raise GHMCError("The positions have not been set. Call context.setPositions first.")
            sampler.positions[:], self._moved = positions, True
            self.model.molecules.make_whole(sampler.positions, particles.box)
            for coordinates in (self.coordinates, self.restrained, self.flattened):
                coordinates.check_centres(sampler.positions)
            if self.on_new_positions:
                self.on_new_positions(sampler.positions)
        self._stored = positions, velocities
        if None in self.targets:
            values = self.coordinates.values(sampler.positions).tolist()
            self.set_targets(
                [value if target is None else target for target, value in zip(self.targets, values, strict=True)]
            )
        return moved

    def store(self) -> None:
        """Put the chain's state in the Context."""
        self.reader.place(self.sampler.positions)
        self.context.setVelocities(self._physical_velocities() if self._repartitioned else self.sampler.velocities)
        state = self.context.getState(positions=True, velocities=True)
        self._stored = phase_point(state, len(self.model.masses))  # as the platform rounded it

    def _physical_velocities(self) -> Array:
        """The chain's, which belong to heavier hydrogens, as a draw from the Maxwell distribution of the System.

        Filled up with noise along the normals, they are independent Gaussians, which can be rescaled and projected.
        """
        sampler, manifold, point = self.sampler, self.manifold, self.sampler.point
        physical, inverse = sampler.chain.observer.physical, sampler.metric.inverse_masses[:, None]
        noise = np.sqrt(self.settings.kt * inverse) * sampler.aside.standard_normal(sampler.velocities.shape)
        tangent = noise.copy()
        if not manifold.linearize(sampler.metric, point):
            return np.zeros_like(noise)
        manifold.project_velocities(sampler.metric, point, tangent)
        velocities = (sampler.velocities + noise - tangent) * np.sqrt(sampler.masses * physical.inverse_masses)[:, None]
        manifold.linearize(physical, point)
        manifold.project_velocities(physical, point, velocities)
        manifold.linearize(sampler.metric, point)
        return velocities

    @contextmanager
    def preparing(self) -> Iterator[None]:
        """Work on the Context's state, and leave it as it was if that fails."""
        self.load()
        self.follow_parameters()
        before = self.context.getState(positions=True, velocities=True)
        try:
            yield
        except BaseException:
            self.context.setState(before)
            self.forget()
            raise
        self.store()

    def observe(self, state: openmm.State) -> Array:
        """The observation at the sampler's state, whose forces `state` holds. The Context is not disturbed."""
        self.manifold.linearize(self.sampler.metric, self.sampler.point)
        self.sampler.current.forces[:] = state.getForces(asNumpy=True).value_in_unit_system(unit.md_unit_system)
        self.sampler.current.remainder.fill(0)
        self._restrain(self.sampler.positions, self.sampler.current.forces)
        return self.sampler.observe()

    @property
    def stored_positions(self) -> Array:
        """The positions as of the last `store` or `load`, with virtual sites in place."""
        return self._stored[0]

    def set_targets(self, targets: Sequence[Any]) -> None:
        for coordinate, target in zip(self.coordinates.coordinates, targets, strict=True):
            if target is not None:
                coordinate._check_target(target)
        check_targets(self.model, self.coordinates.coordinates, targets, self.settings.kt)
        self.targets = list(targets)

    @property
    def settled(self) -> bool:
        return not (self._moved or self._kicked)

    def forget(self) -> None:
        """Make the next `load` take the Context's state as new."""
        self._stored = None, None

    def restore(self, snapshot: Snapshot, settled: bool = True) -> None:
        """Continue a chain exactly, with no projection."""
        self.sampler.restore(snapshot)
        self.targets = list(snapshot.numbers["targets"])
        self._moved = self._kicked = not settled
        self.store()

    def settle(self, targets: Any = None) -> bool:
        """Project a state that is slightly off the targets, by default the user's. False if it needed nothing."""
        manifold, sampler = self.manifold, self.sampler
        manifold.targets[:] = self.targets if targets is None else targets
        regular = manifold.linearize(sampler.metric, sampler.point)
        if self._moved or not regular:
            self._check_geometry()
        gaps = np.abs(manifold.offsets(sampler.point)) / manifold.slopes(sampler.point)
        for k in np.flatnonzero(gaps > SLIGHTLY_OFF)[:1]:
            coordinate, value = self.coordinates.coordinates[k], self.coordinates.values(sampler.positions)[k]
            raise GHMCError(
                f"{coordinate!r} is at {coordinate._show(value)}, far from its target of "
                f"{coordinate._show(manifold.targets[k])}. Call equilibrate() first, which steers it there."
            )
        if self._moved or (gaps > 10 * self.settings.newton_tolerance).any():
            self._project()
            self._kicked = True
        if self._kicked:
            self._check_inequalities()
            sampler.project_velocities()
            if not sampler.velocities.any() or sampler.kinetic_energy > sampler.chain.thermostat.max_kinetic_energy:
                sampler.draw_velocities()
        changed, self._moved, self._kicked = self._kicked, False, False
        return changed

    def settle_in_place(self) -> None:
        """Satisfy the bonds while the coordinates keep their present values."""
        self.settle(self.coordinates.values(self.sampler.positions))

    def _project(self) -> None:
        manifold, sampler = self.manifold, self.sampler
        positions, errors = sampler.positions.copy(), np.abs(manifold.bond_errors(sampler.positions))
        projected = manifold.project(sampler.metric, sampler.point, positions)
        if (errors > (0.5 if projected else 0.01) * manifold.lengths).any():
            k = int((errors / manifold.lengths).argmax())
            raise GHMCError(
                f"The bond constraint between {self.model.name(*manifold.bonds[k])} is {errors[k]:.3g} nm off its "
                f"length of {manifold.lengths[k]:g} nm. Check that the positions are in nm and in the System's "
                "order, then call minimizeEnergy() or equilibrate()."
            )
        if not projected:
            raise GHMCError(
                f"The constraints cannot be met to newton_tolerance={self.settings.newton_tolerance:g} nm from here. "
                "Check that the targets are reachable, or use a larger tolerance."
            )
        sampler.positions[:] = positions
        manifold.linearize(sampler.metric, sampler.point)

    def _check_geometry(self) -> None:
        manifold, sampler = self.manifold, self.sampler
        row, bonds = manifold.dependent_row(sampler.metric, sampler.point), manifold.constraints.bonds
        if row is not None and row < len(bonds):
            raise GHMCError(
                f"Redundant constraints: the one between {self.model.name(*bonds[row])} follows from the others in "
                "this geometry. Remove it, or use fewer (HBonds for HAngles)."
            )
        if row is not None:
            k = row - len(bonds)
            raise GHMCError(
                f"{self.coordinates.coordinates[k]!r}, on {self.model.name(*self.coordinates.atoms[k])}, cannot be "
                "moved from this start. Either it is redundant (other constraints or frozen atoms already fix it) "
                "or it has no gradient here (collinear or coincident atoms). Change the coordinate or the start."
            )
        for rotor in self.parts.rotors:
            ends = rotor.atoms[1:3]
            if rotor.jumps and np.array_equal(sampler.positions[ends[0]], sampler.positions[ends[1]]):
                raise GHMCError(f"A jump has no axis, since {self.model.name(*ends)} are at one place. Part them.")
        if self._unchecked:
            for coordinates in (self.coordinates, self.restrained, self.flattened):
                check_gradients(coordinates, sampler.positions)
            self._unchecked = False

    def _check_inequalities(self) -> None:
        walls = self.inequalities
        values = walls.coordinates.values(self.sampler.positions)
        for k in np.flatnonzero(~((walls.lower <= values) & (values <= walls.upper)))[:1]:
            coordinate = walls.coordinates.coordinates[k]
            raise GHMCError(
                f"The start violates the inequality on {coordinate!r}, which is at {coordinate._show(values[k])}. "
                "Start from positions inside the bounds."
            )
