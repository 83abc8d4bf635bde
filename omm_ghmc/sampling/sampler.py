"""The chain as a Python object."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.geometry.manifold.manifold import Manifold
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .ghmc import run
from .moves.schedule import Schedule
from .observer import FORCES, OBSERVATION, observe
from .rattle import evaluate_potential
from .settings import SPLITTINGS, ChainSettings
from .state import Chain, Observer, Outcome, Phase, Potential, Refresh, Thermostat, Tracer, Walls
from .statistics import Statistics
from .terms import Terms

_REFRESH = {"lie-trotter": Refresh.LIE_TROTTER, "hmc": Refresh.FULL, "random-walk": Refresh.FULL}
_UNTUNED_TIMESTEP = 0.001
_BATCH = 4096  # proposals between returns to Python


@dataclass(frozen=True)
class PotentialFunction:
    """`evaluate(with_energy)` reads `positions`, writes the proposal's `forces` and returns the full energy.

    With the energy it writes the `remainder` too, which observations add to those forces. That may have no rows.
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
    coordinates: CoordinateSet
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Snapshot:
    """Everything that the chain's future depends on. `numbers` is fit for JSON."""

    positions: Array
    velocities: Array
    numbers: dict[str, Any]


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
        self.manifold, self.potential, self.settings, self.inequalities = manifold, potential, settings, inequalities
        self.masses = manifold.masses if masses is None else masses
        self.metric = manifold.metric(self.masses)
        shape, width = (len(self.masses), 3), FORCES + len(manifold.coordinates)
        phases = [
            Phase(manifold.point(), np.zeros(shape), np.zeros(shape), potential.remainder.copy(), 0.0) for _ in range(3)
        ]
        frictions = np.broadcast_to(settings.friction, len(self.masses)).copy()
        walls, spare = inequalities.coordinates.table, manifold.point()
        self.chain = Chain(
            constraints=manifold.constraints,
            metric=self.metric,
            masses=self.masses,
            potential=Potential(id(potential.evaluate), potential.positions, potential.forces, potential.remainder),
            thermostat=Thermostat(
                kind=_REFRESH.get(settings.scheme, Refresh.STRANG),
                kt=settings.kt,
                frictions=frictions,
                uniform=int(np.ptp(frictions) == 0),
                damped=manifold.metric(self.masses),
                max_kinetic_energy=settings.max_kinetic_energy or math.inf,
            ),
            restraints=potential.restraints,
            bias=potential.bias,
            walls=Walls(
                walls,
                inequalities.lower,
                inequalities.upper,
                np.zeros(len(inequalities.lower)),
                np.zeros((len(walls.slot_atoms), 3)),
            ),
            observer=Observer(
                physical=manifold.metric(manifold.masses),
                reweighting=int(not np.array_equal(self.masses, manifold.masses)),
                corrected=int(corrected),
                gap=potential.gap,
                first=0,
                stride=0,
                control=np.zeros(width),
                forces=np.zeros(shape),
                factors=spare.factors,
                multipliers=spare.residuals,
                velocities=spare.positions,
                at_start=np.zeros(width),
                at_step=np.zeros(width),
            ),
            tracer=Tracer(walls, np.zeros((0, 0)), np.zeros((0, 3))),
            timestep=settings.timestep or _UNTUNED_TIMESTEP,
            stages=settings.stages,
            shortest=settings.length_range[0],
            longest=settings.length_range[1],
            reverse_tolerance=settings.reverse_tolerance,
            adjusted=int(settings.scheme != "unadjusted"),
            current=phases[0],
            trial=phases[1],
            spare=phases[2],
            work=np.zeros(shape),
            length=0,
            pending=0,
            counts=np.zeros(len(Outcome), dtype=np.int64),
            moves=0,
        )
        self.rng = np.random.Generator(np.random.PCG64())
        self.aside = np.random.Generator(np.random.PCG64(0))  # for what must not disturb the chain
        self.run: Callable[[Chain, np.random.Generator, Array], int] = run
        self.schedule = Schedule(self.chain, self.rng)
        self.current, self.point = phases[0], phases[0].point
        self.positions, self.velocities = self.point.positions, self.current.velocities
        self._unobserved = np.zeros((_BATCH, 0))
        self._traced: list[Array] = []
        self.restart(None)

    def restart(self, seed: Any) -> None:
        """Begin a new chain from the present state."""
        self.reseed(seed)
        self.schedule.load({})
        self.chain.length = len(self.chain.stages) * (self.chain.shortest + self.chain.longest) // 2
        self.chain.pending, self.chain.counts[:] = 0, 0

    def reseed(self, seed: Any) -> None:
        self.rng.bit_generator.state = np.random.PCG64(seed).state
        self.aside.bit_generator.state = self.rng.bit_generator.jumped().state  # type: ignore[attr-defined]

    @property
    def statistics(self) -> Statistics:
        return Statistics._from_outcomes(self.chain.counts, self.schedule.counts())

    def evaluate(self) -> None:
        """Recompute the forces and energy of the current state."""
        evaluate_potential(self.chain, self.current, True)

    def project_velocities(self) -> None:
        self.manifold.project_velocities(self.metric, self.point, self.velocities)

    def _maxwell_draw(self) -> None:
        spreads = np.sqrt(self.settings.kt * self.metric.inverse_masses)[:, None]
        self.velocities[:] = spreads * self.rng.standard_normal(self.velocities.shape)
        self.project_velocities()

    def draw_velocities(self) -> None:
        for _ in range(10_000):
            self._maxwell_draw()
            if self.kinetic_energy <= self.chain.thermostat.max_kinetic_energy:
                return
        usual = self.manifold.degrees_of_freedom * self.settings.kt / 2
        raise GHMCError(f"max_kinetic_energy is far below the usual kinetic energy, {usual:.3g} kJ/mol. Raise it.")

    @property
    def kinetic_energy(self) -> float:
        return 0.5 * float(np.einsum("i,ij,ij", self.masses, self.velocities, self.velocities))

    def advance(self, steps: int) -> None:
        self.chain.pending += steps
        while self.chain.pending >= self.chain.length:
            done = self.run(self.chain, self.rng, self._unobserved[: len(self.chain.tracer.values) or None])
            if len(self.chain.tracer.values):
                self._traced.append(self.chain.tracer.values[:done].copy())

    @contextmanager
    def tracing(self, coordinates: CoordinateSet, rows: int = _BATCH) -> Iterator[list[Array]]:
        """In here, `advance` adds the coordinates' values after each proposal to the list that is yielded.

        `rows` must not be fewer than the proposals of one call.
        """
        values, gradient = np.zeros((rows, len(coordinates))), np.zeros((len(coordinates.table.slot_atoms), 3))
        self._traced = [values[:0]]
        with self.overriding(tracer=Tracer(coordinates.table, values, gradient)):
            yield self._traced
        self._traced = []

    def sample(self, steps: int) -> Array:
        """Advance, and return a row of samples for each proposal that ran, with any traced values after them."""
        self.chain.pending += steps
        width = OBSERVATION + len(self.chain.observer.at_start)
        samples = np.zeros((max(self.chain.pending, 0) // (self.chain.shortest * len(self.chain.stages)) + 1, width))
        traced = self.chain.tracer.values
        done = self.run(self.chain, self.rng, samples[: len(traced) or None])
        return np.hstack([samples[:done], traced[:done]]) if len(traced) else samples[:done]

    def sample_one(self) -> Array:
        """Run the next proposal whatever is pending, and return its row."""
        return self.sample(self.chain.length - self.chain.pending)[0]

    def compile(self) -> None:
        """Fill the disk cache now, so that workers do not each compile the same kernels."""
        run(self.chain, self.rng, self._unobserved[:0])
        self.observe()

    def observe(self) -> Array:
        """The observation at the current state, which must hold all the forces."""
        result = np.empty_like(self.chain.observer.at_start)
        observe(self.chain, self.aside, self.current, True, result)
        return result

    @contextmanager
    def overriding(self, target: Any = None, **values: Any) -> Iterator[None]:
        """Change fields of a record, by default the chain, for a while."""
        target = target or self.chain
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
        """Steps in here count neither as time nor in the statistics."""
        with (
            self.overriding(pending=0, length=self.chain.length, counts=np.zeros_like(self.chain.counts)),
            self.schedule.uncounted(),
        ):
            yield

    @contextmanager
    def unadjusted(self, friction: float) -> Iterator[Callable[[int, float], bool]]:
        """Plain constrained Langevin dynamics, off the record.

        Yields a function that runs one stretch of steps at a time step, and returns False if it had to be undone.
        """
        chain, frictions, counts = self.chain, np.full(len(self.masses), friction), np.zeros_like(self.chain.counts)

        def stretch(steps: int, timestep: float) -> bool:
            chain.timestep, chain.length, chain.pending, counts[:] = timestep, steps, steps, 0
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
        self.positions[:], self.velocities[:] = snapshot.positions, snapshot.velocities
        self.restore_progress(snapshot.numbers)
        self.manifold.linearize(self.metric, self.point)

    def restore_progress(self, numbers: dict[str, Any]) -> None:
        """Take over a snapshot's `numbers` alone: the targets, the counts, the random numbers and what moves learnt."""
        stages = len(self.chain.stages)
        self.manifold.targets[:], self.chain.counts[:] = numbers["targets"], numbers["counts"]
        self.chain.timestep, self.chain.pending = numbers["timestep"], numbers["pending"]
        self.chain.length = stages * min(max(numbers["length"] // stages, self.chain.shortest), self.chain.longest)
        self.rng.bit_generator.state = numbers["rng"]
        self.schedule.load(numbers.get("moves", {}))
