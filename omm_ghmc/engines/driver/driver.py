"""A Sampler on the forces of an OpenMM Context, and the traffic of states between the two."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
import openmm
from openmm import unit

from omm_ghmc.forces.local.source import RegionPotentials
from omm_ghmc.forces.potential import Potential
from omm_ghmc.forces.surrogates.switch import SwitchablePotential, evaluator
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.geometry.coordinates.gradients import check_gradients
from omm_ghmc.geometry.coordinates.restraint import Restraint
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.geometry.manifold.manifold import Manifold
from omm_ghmc.model.diagnostics.checks import check_constant_pressure, check_targets
from omm_ghmc.model.layout import find_layout
from omm_ghmc.model.model import Model
from omm_ghmc.model.options import Bounds
from omm_ghmc.model.pressure import barostat_of, shortest_side, volume_modes
from omm_ghmc.sampling.general.chain import GeneralSampler, Variant
from omm_ghmc.sampling.local.chain import RegionChains
from omm_ghmc.sampling.local.cycle import CyclingSampler, LocalMoves
from omm_ghmc.sampling.moves.jumps import Jumps, Rotor
from omm_ghmc.sampling.moves.volume import VolumeMoves
from omm_ghmc.sampling.sampler import Inequalities, PotentialFunction, Sampler, Snapshot
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.sampling.surrogates.sampler import SurrogateSampler
from omm_ghmc.sampling.terms import add_terms, make_terms
from omm_ghmc.support.contexts.reader import ForceReader, phase_point
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from . import settling
from .velocities import physical_velocities

_LONGEST_PAID_FOR = 48  # steps on a surrogate, for which further moves are tried; each try is a call
_NO_STATE = np.empty((0, 3))  # differs from any positions or velocities


@dataclass(frozen=True)
class ChainParts:
    """What a chain has besides its settings and held coordinates.

    `masses` are reweighted sampling masses. Local moves centre on the held coordinates and on those of `also_local`.
    """

    bounds: Bounds = Bounds()
    restraints: Sequence[Restraint] = ()
    flattened: Sequence[Coordinate] = ()
    rotors: Sequence[Rotor] = ()
    masses: Array | None = None
    variant: Variant = Variant()
    also_local: Sequence[Coordinate] = ()


class Driver:
    """Runs the chain on the host, and keeps it in step with a Context.

    `load` brings the Context's state to the sampler, `settle` projects it onto the manifold, and `store` takes the
    sampler's state back. `targets` are the user's, with None for one still to be read off the first positions.
    """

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
        self.context = context
        self.potential = potential
        self.model = model
        self.settings = settings
        self.targets = list(targets)
        self.parts = parts or ChainParts()
        self.coordinates = CoordinateSet(coordinates, model.particles)
        newton = settings.newton_tolerance, settings.max_newton_iterations
        self.manifold = Manifold(model.masses, model.bonds, model.lengths, self.coordinates, *newton)
        if self.manifold.degrees_of_freedom < 0:
            raise GHMCError("Redundant constraints: there are more of them than degrees of freedom. Remove some.")
        self.reader = ForceReader(context, model.particles.box)

        bounds = self.parts.bounds
        bounded = CoordinateSet(bounds.coordinates, model.particles)
        self.inequalities = Inequalities(bounded, np.array(bounds.lower), np.array(bounds.upper))
        self.restrained = CoordinateSet([restraint.coordinate for restraint in self.parts.restraints], model.particles)
        self.flattened = CoordinateSet(self.parts.flattened, model.particles)
        self._repartitioned = False  # whether the chain runs with heavier hydrogens than the System's
        self.sampler = self._make_sampler()
        self.has_barostat = barostat_of(model.system) is not None
        self.volume_moves: VolumeMoves | None = None
        self.local_moves: LocalMoves | None = None
        self._add_moves()

        self.on_new_positions: Callable[[Array], None] | None = None  # called by `load`, with molecules made whole
        self.stored_positions = _NO_STATE  # as of the last `store` or `load`, with virtual sites in place
        self._stored_velocities = _NO_STATE
        self._positions_unsettled = True
        self._velocities_unsettled = True
        self._gradients_checked = False

    def _make_sampler(self) -> Sampler:
        """Return the sampler, with its restraints, bias and masses. Note whether its hydrogens are made heavier."""
        source = self.potential
        restraints = make_terms(self.restrained, self.parts.restraints)
        bias = make_terms(self.flattened)
        potential = PotentialFunction(
            source.callback(), source.positions, source.forces, source.remainder, restraints, bias, source.gap
        )
        masses = self.parts.masses
        if masses is None and self.settings.sampling_hydrogen_mass:
            masses = self.model.with_hydrogens_of(self.settings.sampling_hydrogen_mass, self.settings.raises_hydrogens)
            self._repartitioned = not np.array_equal(masses, self.model.masses)
        arguments = self.manifold, potential, self.settings, self.inequalities, masses, self._repartitioned
        if self.parts.variant:
            return GeneralSampler(self.parts.variant, *arguments)
        if isinstance(source, SwitchablePotential):
            sampler = SurrogateSampler(*arguments)
            sampler.given = evaluator(source.cheaper) if source.cheaper else None
            return sampler
        return CyclingSampler(*arguments) if self.settings.local_cycle else Sampler(*arguments)

    def _add_moves(self) -> None:
        """Schedule the jumps, the volume moves and the local moves, where there are any."""
        model = self.model
        length = max(self.settings.steps_per_proposal, min(self.settings.surrogate_steps, _LONGEST_PAID_FOR))
        if self.parts.rotors:
            selective = self.settings.jumps == "auto"
            self.sampler.schedule.add(Jumps(self.parts.rotors, len(model.masses), length, selective=selective))
        modes = volume_modes(model, self.settings, dict(self.context.getParameters()))
        if modes:
            check_constant_pressure(model, self.coordinates.coordinates)
            limit = shortest_side(model.system)
            if self.settings.local_cycle:  # a cycle is long, however short its proposal of the whole box
                length = max(length, 2 * self.potential.gap // 3)
            self.volume_moves = VolumeMoves(
                modes, self.manifold, model.particles, self.potential.set_box, limit, length, self.potential.gap
            )
            self.sampler.schedule.add(self.volume_moves)
        if self.settings.local_cycle:
            layout = find_layout(model, self.coordinates.coordinates, self.parts.also_local)
            potentials = RegionPotentials(self.context, self.potential, model.particles.box)
            chains = RegionChains(layout, potentials, self.restrained, self.flattened)
            self.local_moves = LocalMoves(self.sampler, chains)
            self.sampler.schedule.add(self.local_moves)

    def whole_box_only(self) -> AbstractContextManager[None]:
        """Return a block in which the chain makes no local moves."""
        return self.local_moves.paused() if self.local_moves else nullcontext()

    @property
    def all_coordinates(self) -> list[Coordinate]:
        """The held, bounded, restrained and flattened coordinates."""
        sets = self.coordinates, self.inequalities.coordinates, self.restrained, self.flattened
        return [coordinate for one in sets for coordinate in one.coordinates]

    def set_targets(self, targets: Sequence[float | None]) -> None:
        """Check the targets and adopt them. The state follows at the next `settle`."""
        for coordinate, target in zip(self.coordinates.coordinates, targets, strict=True):
            if target is not None:
                coordinate._check_target(target)
        check_targets(self.model, self.coordinates.coordinates, targets, self.settings.kt)
        self.targets = list(targets)

    def take_over(self, old: "Driver") -> None:
        """Continue the chain of an earlier driver on the same Context, whose System has changed since.

        The state itself comes from the Context, at the next `load`.
        """
        numbers = old.sampler.snapshot().numbers
        for saved in numbers["moves"].values():
            if isinstance(saved, dict):
                saved.pop("box", None)  # the Context's may be newer
        self.sampler.restore_progress(numbers)
        self.sampler.aside.bit_generator.state = old.sampler.aside.bit_generator.state
        self.take_over_friction(old)

    def take_over_friction(self, old: "Driver") -> None:
        """Copy the friction of an earlier driver, which `setFriction` may have changed."""
        thermostat = self.sampler.chain.thermostat
        thermostat.uniform = old.sampler.chain.thermostat.uniform
        thermostat.frictions[:] = old.sampler.chain.thermostat.frictions

    def full_potential(self, positions: Array | None = None) -> float:
        """Return OpenMM's energy plus the restraints', by default at the chain's positions.

        The forces are left in `potential`.
        """
        if positions is None:
            positions = self.sampler.positions
        energy = self.potential.unshifted_energy(positions)
        return energy + self._add_restraints(positions, self.potential.forces)

    def _add_restraints(self, positions: Array, forces: Array) -> float:
        """Add the restraints' forces to `forces`, and return their energy."""
        if not len(self.restrained):
            return 0.0
        return add_terms(self.sampler.chain.restraints, positions, forces, 1.0)

    def observe(self, state: openmm.State) -> Array:
        """Return the observation at the sampler's state, whose forces `state` holds. The Context is not disturbed."""
        self.manifold.linearize(self.sampler.metric, self.sampler.point)
        self.sampler.current.forces[:] = state.getForces(asNumpy=True).value_in_unit_system(unit.md_unit_system)
        self.sampler.current.remainder.fill(0)
        self._add_restraints(self.sampler.positions, self.sampler.current.forces)
        return self.sampler.observe()

    def follow_parameters(self) -> None:
        """Take over what the user changed in the forces, of which OpenMM gives no signal."""
        self.potential.follow(self.model.particles.parameters)
        if self.volume_moves and self.has_barostat:
            self.volume_moves.modes = volume_modes(self.model, self.settings, self.model.particles.parameters)

    def load(self) -> bool:
        """Take over whatever the user changed in the Context, and return whether that includes the positions.

        Nothing signals such changes, so the state is compared with the one last stored.
        """
        particles = self.model.particles
        state = self.context.getState(positions=True, velocities=True, parameters=True)
        positions, velocities = phase_point(state, len(particles.masses))
        particles.parameters.update(state.getParameters())
        if self.model.periodic:
            box = box_of(state.getPeriodicBoxVectors())
            if not np.array_equal(box, particles.box):
                self._positions_unsettled = True
            particles.box[:] = box
        moved = not np.array_equal(positions, self.stored_positions)
        if moved or not np.array_equal(velocities, self._stored_velocities):
            if not (np.isfinite(positions).all() and np.isfinite(velocities).all()):
                raise GHMCError("The positions or velocities hold NaN or infinity. Set a valid state.")
            self._load_velocities(velocities)
        if moved:
            self._load_positions(positions)
        self.stored_positions = positions
        self._stored_velocities = velocities
        if None in self.targets:
            values = self.coordinates.values(self.sampler.positions).tolist()
            pairs = zip(self.targets, values, strict=True)
            self.set_targets([value if target is None else target for target, value in pairs])
        return moved

    def _load_velocities(self, velocities: Array) -> None:
        """Give the sampler these velocities, with massless particles at rest, scaled to the chain's own masses."""
        masses = self.model.particles.masses
        self.sampler.velocities[:] = velocities * (masses > 0)[:, None]
        self._velocities_unsettled = True
        if self._repartitioned:
            self.sampler.velocities *= np.sqrt(masses * self.sampler.metric.inverse_masses)[:, None]

    def _load_positions(self, positions: Array) -> None:
        """Give the sampler these positions, with the molecules made whole."""
        if len(positions) > 1 and not positions.any():
            raise GHMCError("The positions have not been set. Call context.setPositions first.")
        self.sampler.positions[:] = positions
        self._positions_unsettled = True
        self.model.molecules.make_whole(self.sampler.positions, self.model.particles.box)
        for coordinates in (self.coordinates, self.restrained, self.flattened):
            coordinates.check_centres(self.sampler.positions)
        if self.on_new_positions:
            self.on_new_positions(self.sampler.positions)

    def store(self) -> None:
        """Put the chain's state in the Context."""
        self.reader.place(self.sampler.positions)
        if self._repartitioned:
            self.context.setVelocities(physical_velocities(self.sampler, self.settings.kt))
        else:
            self.context.setVelocities(self.sampler.velocities)
        rounded = self.context.getState(positions=True, velocities=True)  # to the platform's precision
        self.stored_positions, self._stored_velocities = phase_point(rounded, len(self.model.masses))

    def forget(self) -> None:
        """Make the next `load` take the Context's state as new."""
        self.stored_positions = _NO_STATE
        self._stored_velocities = _NO_STATE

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

    def restore(self, snapshot: Snapshot, settled: bool = True) -> None:
        """Continue a chain exactly, with no projection."""
        self.sampler.restore(snapshot)
        self.targets = list(snapshot.numbers["targets"])
        self._positions_unsettled = not settled
        self._velocities_unsettled = not settled
        self.store()

    def rewind(self, snapshot: Snapshot) -> None:
        """Take the sampler back to a snapshot, except for its random numbers, which go on."""
        numbers = snapshot.numbers | {"rng": self.sampler.rng.bit_generator.state}
        self.sampler.restore(replace(snapshot, numbers=numbers))

    @property
    def settled(self) -> bool:
        """Whether the state has been projected since the user last changed it."""
        return not (self._positions_unsettled or self._velocities_unsettled)

    def settle(self, targets: Array | Sequence[float] | None = None) -> bool:
        """Project a state that is slightly off the targets, by default the user's. Return whether it needed that."""
        sampler = self.sampler
        self.manifold.targets[:] = self.targets if targets is None else targets
        regular = self.manifold.linearize(sampler.metric, sampler.point)
        if self._positions_unsettled or not regular:
            self._check_geometry()
        gaps = settling.gaps_to_targets(sampler, self.coordinates)
        if self._positions_unsettled or (gaps > 10 * self.settings.newton_tolerance).any():
            settling.project_positions(sampler, self.model, self.settings.newton_tolerance)
            self._velocities_unsettled = True
        changed = self._velocities_unsettled
        if changed:
            settling.check_inequalities(self.inequalities, sampler.positions)
            settling.project_velocities(sampler)
        self._positions_unsettled = False
        self._velocities_unsettled = False
        return changed

    def settle_in_place(self) -> None:
        """Satisfy the bonds while the coordinates keep their present values."""
        self.settle(self.coordinates.values(self.sampler.positions))

    def _check_geometry(self) -> None:
        """Refuse positions at which the constraints, the jumps or the gradients cannot work."""
        settling.check_independent(self.sampler, self.model, self.coordinates)
        settling.check_jump_axes(self.parts.rotors, self.model, self.sampler.positions)
        if not self._gradients_checked:
            for coordinates in (self.coordinates, self.restrained, self.flattened):
                check_gradients(coordinates, self.sampler.positions)
            self._gradients_checked = True
