"""The records that the chain's kernels share."""

from enum import IntEnum

from omm_ghmc.geometry.coordinates.table import CoordinateTable, evaluate
from omm_ghmc.geometry.manifold.geometry import Constraints, Metric, Point
from omm_ghmc.support.jit.compiled import kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, record
from omm_ghmc.support.jit.vectors import copy_rows, dot, row

from .terms import Terms


class Outcome(IntEnum):
    """How a proposal ended. The numbers are stored in run directories."""

    ACCEPTED, NEWTON_FORWARD, NEWTON_REVERSE, NON_REVERSIBLE, METROPOLIS, INEQUALITY, MOMENTUM_BOUND = range(7)


class Refresh(IntEnum):
    STRANG, LIE_TROTTER, FULL = range(3)


@record
class Potential:
    """The address and the arrays of a PotentialFunction."""

    callback: int
    positions: Floats2D
    forces: Floats2D
    remainder: Floats2D


@record
class Phase:
    point: Point
    velocities: Floats2D
    forces: Floats2D  # those of the proposal
    remainder: Floats2D  # what they lack of the true forces, known with the energy; no rows if nothing
    energy: float  # all that the Metropolis test counts as potential energy


@record
class Thermostat:
    kind: int  # a Refresh
    kt: float
    frictions: Floats
    uniform: int  # whether all particles have one friction
    damped: Metric  # for unequal frictions: masses times (1 + friction x time / 2)
    max_kinetic_energy: float


@record
class Walls:
    coordinates: CoordinateTable
    lower: Floats
    upper: Floats
    values: Floats
    gradient: Floats2D


@record
class Tracer:
    coordinates: CoordinateTable
    values: Floats2D  # a row for each proposal of a batch; no rows when nothing is traced
    gradient: Floats2D


@record
class Observer:
    physical: Metric
    reweighting: int  # whether the chain runs with other masses than the physical ones
    corrected: int  # whether its energy makes up for them, so that samples need no weight
    gap: int  # the fewest steps between observations
    first: int  # the first step of this proposal that is observed
    stride: int  # and the steps to the next
    control: Floats
    forces: Floats2D
    factors: Floats
    multipliers: Floats
    velocities: Floats2D
    at_start: Floats
    at_step: Floats


@record
class Chain:
    constraints: Constraints
    metric: Metric
    masses: Floats
    potential: Potential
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
    trial: Phase
    spare: Phase
    work: Floats2D
    length: int  # of the next proposal, in steps
    pending: int  # steps asked for and not yet run
    counts: Indices  # by Outcome
    moves: int  # the address of the Schedule of further moves, or 0


@kernel
def kinetic_energy(masses: Floats, v: Floats2D) -> float:
    total = 0.0
    for i in range(len(masses)):
        total += masses[i] * dot(row(v, i), row(v, i))
    return 0.5 * total


@kernel
def inside_walls(walls: Walls, positions: Floats2D) -> bool:
    inside = True
    if len(walls.values):
        evaluate(walls.coordinates, positions, walls.values, walls.gradient)
    for k in range(len(walls.values)):
        inside &= walls.lower[k] <= walls.values[k] <= walls.upper[k]
    return inside


@kernel
def copy_phase(source: Phase, destination: Phase) -> None:
    a, b = source.point, destination.point
    copy_rows(a.positions, b.positions)
    copy_rows(a.gradient, b.gradient)
    for i in range(len(a.factors)):
        b.factors[i] = a.factors[i]
    for i in range(len(a.residuals)):
        b.residuals[i] = a.residuals[i]
    copy_rows(source.velocities, destination.velocities)
    copy_rows(source.forces, destination.forces)
    copy_rows(source.remainder, destination.remainder)
    destination.energy = source.energy
