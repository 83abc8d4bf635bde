"""Several coordinates applied to one system."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.geometry.evaluation.coordination import Coordinations
from omm_ghmc.geometry.evaluation.operations import ARITY
from omm_ghmc.geometry.evaluation.tape import A_COORDINATION, IN_PYTHON, CoordinateTable, evaluate
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .base import Coordinate, Evaluator, Particles
from .coordination import CoordinationNumber
from .geometric import Expression
from .parser import Instruction
from .points import PointList

_MOST_ARGUMENTS = max(ARITY.values())


class CoordinateSet:
    """Coordinates applied to the particles of one system. `atoms` has each one's atoms, and `table` serves kernels."""

    def __init__(self, coordinates: Sequence[Coordinate], particles: Particles) -> None:
        for coordinate in coordinates:
            if not isinstance(coordinate, Coordinate):
                raise GHMCError(
                    f"{coordinate!r} is not a coordinate. Use Distance, Displacement, Angle, Dihedral, Expression, "
                    "CoordinationNumber, FunctionCoordinate, or ForceCoordinate(force) for an OpenMM Force."
                )
        self.coordinates = list(coordinates)
        self.atoms = [coordinate._atoms(particles) for coordinate in coordinates]
        slot_starts = np.cumsum([0, *map(len, self.atoms)])

        tape = _Tape(particles, len(coordinates))
        evaluators: dict[int, Evaluator] = {}
        result_registers = np.full(len(coordinates), IN_PYTHON)
        for k, coordinate in enumerate(coordinates):
            evaluator = coordinate._evaluator(particles)
            slots = {atom: slot for slot, atom in enumerate(self.atoms[k], start=slot_starts[k])}
            if evaluator is not None:
                evaluators[k] = evaluator
            elif isinstance(coordinate, Expression):
                result_registers[k] = tape.add(coordinate, slots)
            elif isinstance(coordinate, CoordinationNumber):
                tape.add_coordination(k, coordinate, slots)
                result_registers[k] = A_COORDINATION

        positions = np.zeros((len(particles.masses) if evaluators else 0, 3))
        gradient = np.zeros((slot_starts[-1], 3))
        # The table has only the address of this.
        self.evaluate_in_python = _callback(evaluators, slot_starts, positions, gradient)
        self._owners = tape.points.owners
        self.table = CoordinateTable(
            box=particles.box,
            points=tape.points.build(),
            coordinations=tape.coordinations(),
            slot_atoms=np.array([atom for atoms in self.atoms for atom in atoms]),
            periods=np.array([coordinate.period or 0.0 for coordinate in coordinates]),
            slot_starts=slot_starts,
            result_registers=result_registers,
            operations=np.array([instruction.operation for instruction in tape.instructions]),
            destinations=np.array([instruction.destination for instruction in tape.instructions]),
            argument_counts=np.array([len(instruction.arguments) for instruction in tape.instructions]),
            arguments=tape.padded_arguments(),
            partials=np.zeros((len(tape.instructions), _MOST_ARGUMENTS)),
            registers=np.array(tape.registers),
            adjoints=np.zeros(len(tape.registers)),
            callback=id(self.evaluate_in_python),
            callback_positions=positions,
            callback_gradient=gradient,
        )

    def __len__(self) -> int:
        return len(self.coordinates)

    def values_and_gradients(self, positions: Array) -> tuple[Array, list[Array]]:
        """Return each coordinate's value, and its gradient at its `atoms`."""
        values = np.empty(len(self))
        gradient = np.empty((len(self.table.slot_atoms), 3))
        evaluate(self.table, np.ascontiguousarray(positions, dtype=float), values, gradient)
        return values, np.split(gradient, self.table.slot_starts[1:])[:-1]

    def values(self, positions: Array) -> Array:
        """Return each coordinate's value."""
        return self.values_and_gradients(positions)[0]

    def check_centres(self, positions: Array) -> None:
        """Refuse a centre of mass that the coordinate needs along a direction in which its group fills the box."""
        points = self.table.points
        if len(points.shares) == len(points.registers):  # each point lies in one molecule
            return
        self.values(positions)
        if not points.filled.any():
            return
        point = int(points.filled.any(axis=1).argmax())
        coordinate, number = self._owners[point]
        axes = " and ".join("xyz"[axis] for axis in np.flatnonzero(points.filled[point]))
        raise GHMCError(
            f"Point {number + 1} of {coordinate!r} fills the periodic box along {axes}, so it has no centre that "
            "way. A membrane or a slab has one only along its normal, where a gap parts it from its image: use "
            "a Displacement along that axis (in a job file, displacement and axis). If there is no such gap, "
            "choose a more compact group: look for a stray molecule in it, such as an ion, and for files that "
            "list the atoms in different orders."
        )


def _callback(
    evaluators: dict[int, Evaluator], slot_starts: NDArray[np.int64], positions: Array, gradient: Array
) -> Callable[[int], float]:
    """Return the function that the kernel calls for coordinate k. It reads `positions` and writes `gradient`."""

    def evaluate_in_python(k: int) -> float:
        value, own_gradient = evaluators[k](positions)
        gradient[slot_starts[k] : slot_starts[k + 1]] = own_gradient
        return value

    return evaluate_in_python


class _Tape:
    """Joins the programs of several expressions into one, in which each has registers of its own."""

    def __init__(self, particles: Particles, coordinates: int) -> None:
        self._ranges = np.zeros((coordinates, 3), np.int64)
        self._powers = np.zeros((coordinates, 3), np.int64)
        self._lengths = np.zeros((coordinates, 3))
        self._tails = np.zeros(coordinates)
        self._twins: dict[int, int] = {}
        self.points = PointList(particles)
        self.instructions: list[Instruction] = []
        self.registers: list[float] = []

    def add(self, expression: Expression, slots: dict[int, int]) -> int:
        """Append an expression, and return the register of its value. `slots` has the slot of each of its atoms."""
        offset = len(self.registers)
        program = expression._program
        self.points.add(expression, offset, slots)
        self.registers += program.registers
        for operation, destination, arguments in program.instructions:
            shifted = tuple(offset + argument for argument in arguments)
            self.instructions.append(Instruction(operation, offset + destination, shifted))
        return offset + program.result

    def add_coordination(self, k: int, number: CoordinationNumber, slots: dict[int, int]) -> None:
        """Append coordinate k, a coordination number. Each of its atoms becomes a point."""
        first_a = len(self.registers)
        first_b = first_a + 3 * len(number.a)
        self.add(Expression("x1", [*number.a, *number.b]), slots)
        in_b = {atom: first_b + 3 * place for place, atom in enumerate(number.b)}
        self._twins |= {first_a + 3 * place: in_b[atom] for place, atom in enumerate(number.a) if atom in in_b}
        common = math.gcd(number.n, number.m)
        self._ranges[k] = first_a, first_b, first_b + 3 * len(number.b)
        self._powers[k] = common, number.n // common, number.m // common
        self._lengths[k] = np.square([number.r0, *number._fading_range])
        self._tails[k] = number._tail()

    def coordinations(self) -> Coordinations:
        """Return the record of all the coordination numbers so far."""
        twins = np.full(len(self.registers), -1)
        twins[list(self._twins)] = list(self._twins.values())
        return Coordinations(self._ranges, self._powers, self._lengths, self._tails, twins)

    def padded_arguments(self) -> NDArray[np.int64]:
        """Return a row of arguments for each instruction."""
        rows = np.zeros((len(self.instructions), _MOST_ARGUMENTS), np.int64)
        for row, instruction in zip(rows, self.instructions, strict=True):
            row[: len(instruction.arguments)] = instruction.arguments
        return rows
