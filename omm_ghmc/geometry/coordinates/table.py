"""Several coordinates applied to one system, and the kernel that evaluates them."""

from collections.abc import Sequence

import numpy as np

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.jit.compiled import call_python, entry, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, Indices2D, record
from omm_ghmc.support.jit.vectors import add_to_row, copy_rows, row, set_row
from omm_ghmc.support.units import Array

from .base import Coordinate, Particles
from .centres import END, FILLED, FIRST, REGISTER, PointList, Points, place_points
from .geometric import Expression
from .operations import Operation, binary, geometric, unary

_MOST_ARGUMENTS = 12


@record
class CoordinateTable:
    """Gradients are stored by slot: one slot for each atom of each coordinate."""

    periods: Floats  # 0 where there is none
    box: Floats2D
    slot_starts: Indices  # by coordinate
    slot_atoms: Indices
    result_registers: Indices  # by coordinate; -1 where Python evaluates it
    points: Points
    instructions: Indices2D  # operation, destination, number of arguments
    arguments: Indices2D
    registers: Floats
    adjoints: Floats
    partials: Floats2D
    callback: int
    callback_positions: Floats2D
    callback_gradient: Floats2D


@kernel
def _run_forwards(table: CoordinateTable) -> None:
    instructions, registers = table.instructions, table.registers
    for i in range(len(instructions)):
        operation, arguments, partials = instructions[i, 0], table.arguments[i], table.partials[i]
        if operation < Operation.SELECT.value:
            value = geometric(operation, registers, arguments, table.box, partials)
        elif operation == Operation.SELECT.value:
            chosen = 1 if registers[arguments[0]] != 0 else 2
            value, partials[chosen], partials[3 - chosen] = registers[arguments[chosen]], 1.0, 0.0
        elif operation < Operation.SQUARE.value:
            value, partials[0], partials[1] = binary(operation, registers[arguments[0]], registers[arguments[1]])
        else:
            value, partials[0] = unary(operation, registers[arguments[0]])
        registers[instructions[i, 1]] = value


@kernel
def _run_backwards(table: CoordinateTable, gradient: Floats2D) -> None:
    """Reverse-mode differentiation. Coordinates share no registers, so one pass serves them all."""
    instructions, adjoints, arguments, partials = table.instructions, table.adjoints, table.arguments, table.partials
    for i in range(len(instructions) - 1, -1, -1):
        adjoint = adjoints[instructions[i, 1]]
        if adjoint != 0:  # keeps NaN in an unselected branch out of the gradient
            for k in range(instructions[i, 2]):
                adjoints[arguments[i, k]] += adjoint * partials[i, k]
    points, fragments, members = table.points.table, table.points.fragments, table.points.members
    for point in range(len(points)):
        first = points[point, REGISTER]
        pull = adjoints[first], adjoints[first + 1], adjoints[first + 2]
        for member in range(fragments[points[point, FIRST], 0], fragments[points[point, END] - 1, 1]):
            add_to_row(gradient, members[member, 1], table.points.weights[member], pull)


@entry
def evaluate(table: CoordinateTable, positions: Floats2D, values: Floats, gradient: Floats2D) -> None:
    """Fill the first entries of `values` (by coordinate) and of `gradient` (by slot)."""
    place_points(table.points, positions, table.box, table.registers)
    _run_forwards(table)
    adjoints = table.adjoints
    for i in range(len(adjoints)):
        adjoints[i] = 0.0
    for k in range(len(table.periods)):
        result = table.result_registers[k]
        if result >= 0:
            values[k], adjoints[result] = table.registers[result], 1.0
        else:
            copy_rows(positions, table.callback_positions)
            values[k] = call_python(table.callback, k)
        for slot in range(table.slot_starts[k], table.slot_starts[k + 1]):
            set_row(gradient, slot, row(table.callback_gradient, slot))
    _run_backwards(table, gradient)


class CoordinateSet:
    """Coordinates applied to the particles of one system."""

    def __init__(self, coordinates: Sequence[Coordinate], particles: Particles) -> None:
        for coordinate in coordinates:
            if not isinstance(coordinate, Coordinate):
                raise GHMCError(
                    f"{coordinate!r} is not a coordinate. Use Distance, Displacement, Angle, Dihedral, Expression, "
                    "FunctionCoordinate, or ForceCoordinate(force) for an OpenMM Force."
                )
        self.coordinates = list(coordinates)
        self.atoms = [coordinate._atoms(particles) for coordinate in coordinates]
        evaluators = [coordinate._evaluator(particles) for coordinate in coordinates]
        starts = np.cumsum([0, *map(len, self.atoms)])
        positions = np.zeros((len(particles.masses) if any(evaluators) else 0, 3))
        gradient = np.zeros((starts[-1], 3))

        def callback(k: int) -> float:
            value, gradient[starts[k] : starts[k + 1]] = evaluators[k](positions)  # type: ignore[misc]
            return value

        self._callback = callback
        tape = _Tape(particles)
        results = [
            tape.add(coordinate, {atom: start + i for i, atom in enumerate(atoms)})
            if evaluator is None and isinstance(coordinate, Expression)
            else -1
            for coordinate, evaluator, atoms, start in zip(coordinates, evaluators, self.atoms, starts, strict=False)
        ]
        self._owners = tape.points.owners
        self.table = CoordinateTable(
            periods=np.array([coordinate.period or 0.0 for coordinate in coordinates]),
            box=particles.box,
            slot_starts=starts,
            slot_atoms=np.array([atom for atoms in self.atoms for atom in atoms]),
            result_registers=np.array(results),
            points=tape.points.build(),
            instructions=np.reshape(tape.instructions, (-1, 3)),
            arguments=np.reshape(tape.arguments, (-1, _MOST_ARGUMENTS)),
            registers=np.array(tape.registers),
            adjoints=np.zeros(len(tape.registers)),
            partials=np.zeros((len(tape.instructions), _MOST_ARGUMENTS)),
            callback=id(callback),
            callback_positions=positions,
            callback_gradient=gradient,
        )

    def __len__(self) -> int:
        return len(self.coordinates)

    def values_and_gradients(self, positions: Array) -> tuple[Array, list[Array]]:
        """Each coordinate's value, and its gradient at its `atoms`."""
        values, gradient = np.empty(len(self)), np.empty((len(self.table.slot_atoms), 3))
        evaluate(self.table, np.ascontiguousarray(positions, dtype=float), values, gradient)
        return values, np.split(gradient, self.table.slot_starts[1:])[:-1]

    def values(self, positions: Array) -> Array:
        return self.values_and_gradients(positions)[0]

    def check_centres(self, positions: Array) -> None:
        """Refuse a centre of mass that the coordinate needs along a direction in which its group fills the box."""
        points = self.table.points.table
        if (points[:, END] - points[:, FIRST] > 1).any():
            self.values(positions)
        for k in np.flatnonzero(points[:, FILLED])[:1]:
            coordinate, number = self._owners[k]
            filled = " and ".join(axis for bit, axis in enumerate("xyz") if points[k, FILLED] >> bit & 1)
            raise GHMCError(
                f"Point {number + 1} of {coordinate!r} fills the periodic box along {filled}, so it has no centre that "
                "way. A membrane or a slab has one only along its normal, where a gap parts it from its image: use "
                "a Displacement along that axis (in a job file, displacement and axis). If there is no such gap, "
                "choose a more compact group: look for a stray molecule in it, such as an ion, and for files that "
                "list the atoms in different orders."
            )


class _Tape:
    """Joins the programs of several expressions into the lists behind one CoordinateTable."""

    def __init__(self, particles: Particles) -> None:
        self.points = PointList(particles)
        self.instructions: list[tuple[int, int, int]] = []
        self.arguments: list[list[int]] = []
        self.registers: list[float] = []

    def add(self, expression: Expression, slots: dict[int, int]) -> int:
        """Append an expression, and return the register of its value."""
        base = len(self.registers)
        self.points.add(expression, base, slots)
        program = expression._program
        self.registers += program.registers
        for operation, destination, arguments in program.instructions:
            self.instructions.append((operation, base + destination, len(arguments)))
            self.arguments.append([base + a for a in arguments] + [0] * (_MOST_ARGUMENTS - len(arguments)))
        return base + program.result
