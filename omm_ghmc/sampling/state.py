"""The records that the chain's kernels share."""

from enum import IntEnum

from omm_ghmc.geometry.evaluation.tape import CoordinateTable, evaluate
from omm_ghmc.geometry.manifold.projections import Constraints, Metric, Point
from omm_ghmc.support.jit.compiled import kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, record
from omm_ghmc.support.jit.vectors import copy_numbers, copy_rows, dot, row

from .terms import Terms


class Outcome(IntEnum):
    """How a proposal ended. The numbers are stored in run directories."""

    ACCEPTED = 0
    NEWTON_FORWARD = 1
    NEWTON_REVERSE = 2
    NON_REVERSIBLE = 3
    METROPOLIS = 4
    INEQUALITY = 5
    MOMENTUM_BOUND = 6


class Refresh(IntEnum):
    """How the momenta are refreshed."""

    STRANG = 0  # by the midpoint rule, half before a proposal and half after it
    LIE_TROTTER = 1  # by the exact Ornstein-Uhlenbeck process, before it
    FULL = 2  # afresh from the Maxwell distribution


@record
class PotentialCallback:
    """The address and the arrays of a PotentialFunction."""

    callback: int
    positions: Floats2D
    forces: Floats2D
    remainder: Floats2D


@record
class Phase:
    """A point of phase space, with its forces and energy."""

    point: Point
    velocities: Floats2D
    forces: Floats2D  # those of the proposal
    remainder: Floats2D  # what they lack of the true forces, known with the energy; no rows if nothing
    energy: float  # all that the Metropolis test counts as potential energy


@record
class Thermostat:
    """What refreshing the momenta needs."""

    kind: int  # a Refresh
    kt: float
    frictions: Floats
    uniform: int  # whether all particles have one friction
    damped: Metric  # for unequal frictions: masses times (1 + friction x time / 2)
    max_kinetic_energy: float


@record
class Walls:
    """The inequalities: lower ≤ coordinate ≤ upper. `values` and `gradient` receive their evaluation."""

    coordinates: CoordinateTable
    lower: Floats
    upper: Floats
    values: Floats
    gradient: Floats2D


@record
class Tracer:
    """Coordinates whose values are recorded after each proposal."""

    coordinates: CoordinateTable
    values: Floats2D  # a row for each proposal of a batch; no rows when nothing is traced
    gradient: Floats2D


@record
class Refinement:
    """A Python function that replaces λ by something of the same mean. `callback` is its address, or 0 for none.

    It reads the positions and the forces, and changes the `multipliers`, which are by coordinate.
    """

    callback: int
    positions: Floats2D
    forces: Floats2D
    multipliers: Floats


@record
class Observer:
    """What observations need, and their working arrays."""

    physical: Metric
    reweighting: int  # whether the chain runs with other masses than the physical ones
    corrected: int  # whether its energy makes up for them, so that samples need no weight
    gap: int  # the fewest steps between observations
    first: int  # the first step of this proposal that is observed
    stride: int  # and the steps to the next
    control: Floats  # the control variate of this proposal's sample
    forces: Floats2D
    factors: Floats  # of G, with the physical masses
    multipliers: Floats
    velocities: Floats2D
    at_start: Floats  # the observation at the start of the proposal
    at_step: Floats
    refinement: Refinement


@record
class Chain:
    """The settings and the state of one Markov chain."""

    constraints: Constraints
    metric: Metric
    masses: Floats
    potential: PotentialCallback
    thermostat: Thermostat
    restraints: Terms  # part of V
    bias: Terms  # which the samples' weights undo
    walls: Walls
    observer: Observer
    tracer: Tracer
    timestep: float
    stages: Floats2D  # of the splitting: kick, drift, kick, in time steps
    shortest: int  # proposal lengths, in rounds of stages
    longest: int
    reverse_tolerance: float
    adjusted: int  # whether to run the reverse check and the Metropolis test
    current: Phase
    trial: Phase  # a trajectory alternates between this and the next
    spare: Phase
    work: Floats2D  # a vector for each particle, for any kernel to overwrite
    length: int  # of the next proposal, in steps
    pending: int  # steps asked for and not yet run
    counts: Indices  # by Outcome
    moves: int  # the address of the Schedule of further moves, or 0


@kernel
def kinetic_energy(masses: Floats, v: Floats2D) -> float:
    """Return ½ vᵀ M v."""
    total = 0.0
    for i in range(len(masses)):
        total += masses[i] * dot(row(v, i), row(v, i))
    return 0.5 * total


@kernel
def inside_walls(walls: Walls, positions: Floats2D) -> bool:
    """Return whether the positions satisfy every inequality."""
    inside = True
    if len(walls.values):
        evaluate(walls.coordinates, positions, walls.values, walls.gradient)
    for k in range(len(walls.values)):
        inside &= walls.lower[k] <= walls.values[k] <= walls.upper[k]
    return inside


@kernel
def copy_phase(source: Phase, destination: Phase) -> None:
    copy_rows(source.point.positions, destination.point.positions)
    copy_rows(source.point.gradient, destination.point.gradient)
    copy_numbers(source.point.factors, destination.point.factors)
    copy_numbers(source.point.residuals, destination.point.residuals)
    copy_rows(source.velocities, destination.velocities)
    copy_rows(source.forces, destination.forces)
    copy_rows(source.remainder, destination.remainder)
    destination.energy = source.energy
