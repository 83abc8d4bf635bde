"""The chain as a Python object."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.random import PCG64, Generator, SeedSequence

from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.geometry.manifold.manifold import Manifold
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.jit.records import Indices
from omm_ghmc.support.units import Array

from .ghmc import run
from .moves.schedule import Saved, Schedule
from .observer import FORCES, OBSERVATION, observe
from .rattle import evaluate_potential
from .settings import SPLITTINGS, ChainSettings
from .state import Chain, Observer, Outcome, Phase, PotentialCallback, Refinement, Refresh, Thermostat, Tracer, Walls
from .statistics import Statistics
from .terms import Terms

_REFRESH = {"lie-trotter": Refresh.LIE_TROTTER, "hmc": Refresh.FULL, "random-walk": Refresh.FULL}
_UNTUNED_TIMESTEP = 0.001  # ps
_MOST_DRAWS = 10_000  # of velocities, under a bound on the kinetic energy
_BATCH = 4096  # proposals between returns to Python

Seed = int | Sequence[int] | SeedSequence | None


@dataclass(frozen=True)
class PotentialFunction:
    """The potential energy, as the chain calls it.

    `evaluate(with_energy)` reads `positions`, writes the proposal's `forces` and returns the full energy. With the
    energy it writes the `remainder` too, which observations add to those forces. That may have no rows.
    """

    evaluate: Callable[[int], float]
    positions: Array
    forces: Array
    remainder: Array
    restraints: Terms
    bias: Terms
    gap: int = 1  # the fewest steps between observations, each of which needs the energy


@dataclass(frozen=True)
class Inequalities:
    """Coordinates that must stay between their bounds."""

    coordinates: CoordinateSet
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Snapshot:
    """Everything that the chain's future depends on. `numbers` is fit for JSON."""

    positions: Array
    velocities: Array
    numbers: Saved


class Sampler:
    """Runs the chain on a manifold. `masses` are those of the dynamics, by default the manifold's own.

    Other masses change the ensemble. If they are `corrected`, the energy makes up for that, and otherwise a weight.
    """

    def __init__(
        self,
        manifold: Manifold,
        potential: PotentialFunction,
        settings: ChainSettings,
        inequalities: Inequalities,
        masses: Array | None = None,
        corrected: bool = False,
    ) -> None:
        self.manifold = manifold
        self.potential = potential
        self.settings = settings
        self.inequalities = inequalities
        self.masses = manifold.masses if masses is None else masses
        self.metric = manifold.metric(self.masses)
        self.chain = self._make_chain(corrected)
        self.rng = Generator(PCG64())
        self.aside = Generator(PCG64(0))  # for what must not disturb the chain
        self.schedule = Schedule(self.chain, self.rng)
        # These are the chain's own, so writing to them changes its state.
        self.current = self.chain.current
        self.point = self.current.point
        self.positions = self.point.positions
        self.velocities = self.current.velocities
        self._unobserved = np.zeros((_BATCH, 0))
        self._traced: list[Array] = []
        self.restart(None)

    def _make_chain(self, corrected: bool) -> Chain:
        potential = self.potential
        settings = self.settings
        walls = self._make_walls()
        shortest, longest = settings.length_range
        return Chain(
            constraints=self.manifold.constraints,
            metric=self.metric,
            masses=self.masses,
            potential=PotentialCallback(
                id(potential.evaluate), potential.positions, potential.forces, potential.remainder
            ),
            thermostat=self._make_thermostat(),
            restraints=potential.restraints,
            bias=potential.bias,
            walls=walls,
            observer=self._make_observer(corrected),
            tracer=Tracer(walls.coordinates, np.zeros((0, 0)), np.zeros((0, 3))),  # without rows, any table will do
            timestep=settings.timestep or _UNTUNED_TIMESTEP,
            stages=settings.stages,
            shortest=shortest,
            longest=longest,
            reverse_tolerance=settings.reverse_tolerance,
            adjusted=int(settings.scheme != "unadjusted"),
            current=self._make_phase(),
            trial=self._make_phase(),
            spare=self._make_phase(),
            work=self._zero_vectors(),
            length=0,
            pending=0,
            counts=np.zeros(len(Outcome), dtype=np.int64),
            moves=0,
        )

    def _make_thermostat(self) -> Thermostat:
        frictions = np.broadcast_to(self.settings.friction, len(self.masses)).copy()
        return Thermostat(
            kind=_REFRESH.get(self.settings.scheme, Refresh.STRANG),
            kt=self.settings.kt,
            frictions=frictions,
            uniform=int(np.ptp(frictions) == 0),
            damped=self.manifold.metric(self.masses),
            max_kinetic_energy=self.settings.max_kinetic_energy or math.inf,
        )

    def _make_walls(self) -> Walls:
        table = self.inequalities.coordinates.table
        lower, upper = self.inequalities.lower, self.inequalities.upper
        return Walls(table, lower, upper, values=np.zeros(len(lower)), gradient=np.zeros((len(table.slot_atoms), 3)))

    def _make_observer(self, corrected: bool) -> Observer:
        manifold = self.manifold
        width = FORCES + len(manifold.coordinates)
        return Observer(
            physical=manifold.metric(manifold.masses),
            reweighting=int(not np.array_equal(self.masses, manifold.masses)),
            corrected=int(corrected),
            gap=self.potential.gap,
            first=0,
            stride=0,
            control=np.zeros(width),
            forces=self._zero_vectors(),
            factors=np.zeros_like(manifold.constraints.scratch.factors),
            multipliers=np.zeros_like(manifold.constraints.scratch.residuals),
            velocities=self._zero_vectors(),
            at_start=np.zeros(width),
            at_step=np.zeros(width),
            refinement=Refinement(0, np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(0)),
        )

    def _make_phase(self) -> Phase:
        remainder = self.potential.remainder.copy()
        return Phase(self.manifold.point(), self._zero_vectors(), self._zero_vectors(), remainder, energy=0.0)

    def _zero_vectors(self) -> Array:
        return np.zeros((len(self.masses), 3))

    def restart(self, seed: Seed) -> None:
        """Begin a new chain from the present state."""
        self.reseed(seed)
        self.schedule.load({})
        self.chain.length = len(self.chain.stages) * (self.chain.shortest + self.chain.longest) // 2
        self.chain.pending = 0
        self.chain.counts[:] = 0

    def reseed(self, seed: Seed) -> None:
        """Seed both generators in place, since the schedule holds one of them too."""
        seeded = PCG64(seed)
        self.rng.bit_generator.state = seeded.state
        self.aside.bit_generator.state = seeded.jumped().state

    @property
    def statistics(self) -> Statistics:
        """The counts of the proposals and the further moves so far."""
        return Statistics._from_outcomes(self.chain.counts, self.schedule.counts())

    def evaluate(self) -> None:
        """Recompute the forces and energy of the current state."""
        evaluate_potential(self.chain, self.current, True)

    def project_velocities(self) -> None:
        """Make the current velocities tangent to the manifold."""
        self.manifold.project_velocities(self.metric, self.point, self.velocities)

    def _maxwell_draw(self) -> None:
        spreads = np.sqrt(self.settings.kt * self.metric.inverse_masses)[:, None]
        self.velocities[:] = spreads * self.rng.standard_normal(self.velocities.shape)
        self.project_velocities()

    def redraw_velocities(self, atoms: Indices) -> None:
        """Draw these atoms' velocities from the Maxwell distribution. No constraint may link them to the others."""
        spreads = np.sqrt(self.settings.kt * self.metric.inverse_masses[atoms])[:, None]
        self.velocities[atoms] = spreads * self.rng.standard_normal((len(atoms), 3))
        self.project_velocities()

    def draw_velocities(self) -> None:
        """Draw tangent velocities from the Maxwell distribution, within the bound on the kinetic energy."""
        for _ in range(_MOST_DRAWS):
            self._maxwell_draw()
            if self.kinetic_energy <= self.chain.thermostat.max_kinetic_energy:
                return
        usual = self.manifold.degrees_of_freedom * self.settings.kt / 2
        raise GHMCError(f"max_kinetic_energy is far below the usual kinetic energy, {usual:.3g} kJ/mol. Raise it.")

    @property
    def kinetic_energy(self) -> float:
        return 0.5 * float(np.einsum("i,ij,ij", self.masses, self.velocities, self.velocities))

    def advance(self, steps: int) -> None:
        """Add to the pending steps, and run the proposals that they pay for, without observing them."""
        self.chain.pending += steps
        traced = self.chain.tracer.values
        batch = self._unobserved[: len(traced)] if len(traced) else self._unobserved
        while self.chain.pending >= self.chain.length:
            done = self._run(batch)
            if len(traced):
                self._traced.append(traced[:done].copy())

    def _run(self, samples: Array) -> int:
        """Run pending proposals, at most one for each row of `samples`, and return how many."""
        return run(self.chain, self.rng, samples)

    @contextmanager
    def tracing(self, coordinates: CoordinateSet, rows: int = _BATCH) -> Iterator[list[Array]]:
        """In here, `advance` adds the coordinates' values after each proposal to the list that is yielded.

        `rows` must not be fewer than the proposals of one call.
        """
        values = np.zeros((rows, len(coordinates)))
        gradient = np.zeros((len(coordinates.table.slot_atoms), 3))
        self._traced = [values[:0]]
        with self.overriding(tracer=Tracer(coordinates.table, values, gradient)):
            yield self._traced
        self._traced = []

    def sample(self, steps: int) -> Array:
        """Advance, and return a row of samples for each proposal that ran, with any traced values after them."""
        self.chain.pending += steps
        width = OBSERVATION + len(self.chain.observer.at_start)
        most_proposals = max(self.chain.pending, 0) // (self.chain.shortest * len(self.chain.stages)) + 1
        samples = np.zeros((most_proposals, width))
        traced = self.chain.tracer.values
        if not len(traced):
            return samples[: self._run(samples)]
        done = self._run(samples[: len(traced)])
        return np.hstack([samples[:done], traced[:done]])

    def sample_one(self) -> Array:
        """Run the next proposal whatever is pending, and return its row."""
        return self.sample(self.chain.length - self.chain.pending)[0]

    def compile(self) -> None:
        """Fill the disk cache now, so that workers need not wait for the chain's kernels."""
        run(self.chain, self.rng, self._unobserved[:0])
        self.observe()

    def observe(self) -> Array:
        """Return the observation at the current state, which must hold all the forces."""
        result = np.empty_like(self.chain.observer.at_start)
        observe(self.chain, self.aside, self.current, True, result)
        return result

    @contextmanager
    def overriding(self, target: object = None, **values: object) -> Iterator[None]:
        """Change fields of a record, by default the chain, for a while."""
        if target is None:
            target = self.chain
        before = {name: getattr(target, name) for name in values}
        try:
            for name, value in values.items():
                setattr(target, name, value)
            yield
        finally:
            for name, value in before.items():
                setattr(target, name, value)

    @contextmanager
    def off_the_record(self) -> Iterator[None]:
        """Give a block in which steps count neither as time nor in the statistics."""
        with (
            self.overriding(pending=0, length=self.chain.length, counts=np.zeros_like(self.chain.counts)),
            self.schedule.uncounted(),
        ):
            yield

    @contextmanager
    def unadjusted(self, friction: float) -> Iterator[Callable[[int, float], bool]]:
        """Give a block of plain constrained Langevin dynamics, off the record.

        Yields a function that runs one stretch of steps at a time step, and returns False if it had to be undone.
        """
        chain = self.chain
        frictions = np.full(len(self.masses), friction)
        counts = np.zeros_like(self.chain.counts)

        def stretch(steps: int, timestep: float) -> bool:
            chain.timestep = timestep
            chain.length = steps
            chain.pending = steps
            counts[:] = 0
            run(chain, self.rng, self._unobserved)
            return bool(counts[Outcome.ACCEPTED])

        thermostat = {"kind": Refresh.LIE_TROTTER, "frictions": frictions, "max_kinetic_energy": math.inf}
        with (
            self.off_the_record(),
            self.overriding(adjusted=0, moves=0, timestep=chain.timestep, stages=SPLITTINGS["verlet"], counts=counts),
            self.overriding(chain.thermostat, **thermostat),
        ):
            yield stretch

    def snapshot(self) -> Snapshot:
        """Return a copy of all that the chain's future depends on."""
        numbers = {
            "targets": self.manifold.targets.tolist(),
            "timestep": self.chain.timestep,
            "length": self.chain.length,
            "pending": self.chain.pending,
            "counts": self.chain.counts.tolist(),
            "rng": self.rng.bit_generator.state,
            "moves": self.schedule.save(),
        }
        return Snapshot(self.positions.copy(), self.velocities.copy(), numbers)

    def restore(self, snapshot: Snapshot) -> None:
        """Continue from a snapshot. The forces still have to be evaluated."""
        self.positions[:] = snapshot.positions
        self.velocities[:] = snapshot.velocities
        self.restore_progress(snapshot.numbers)
        self.manifold.linearize(self.metric, self.point)

    def restore_progress(self, numbers: Saved) -> None:
        """Take over a snapshot's `numbers` alone: the targets, the counts, the random numbers and what moves learnt."""
        stages = len(self.chain.stages)
        rounds = min(max(numbers["length"] // stages, self.chain.shortest), self.chain.longest)
        self.manifold.targets[:] = numbers["targets"]
        self.chain.counts[:] = numbers["counts"]
        self.chain.timestep = numbers["timestep"]
        self.chain.pending = numbers["pending"]
        self.chain.length = stages * rounds
        self.rng.bit_generator.state = numbers["rng"]
        self.schedule.load(numbers.get("moves", {}))
