"""Values and gradients of coordinates, by reverse-mode differentiation of a tape of instructions."""

from omm_ghmc.support.jit.callbacks import call_python
from omm_ghmc.support.jit.compiled import entry, kernel
from omm_ghmc.support.jit.records import Floats, Floats2D, Indices, Indices2D, record
from omm_ghmc.support.jit.vectors import add_to_row, copy_rows, row, set_row, set_to_zero

from .centres import Points, place_points, read_vector
from .coordination import Coordinations, coordination
from .operations import Operation, binary, geometric, unary

# In place of the register of a coordinate's result.
IN_PYTHON = -1
A_COORDINATION = -2


@record
class CoordinateTable:
    """Several coordinates, ready for `evaluate`. Gradients are stored by *slot*: one for each atom of each of them."""

    box: Floats2D
    points: Points
    coordinations: Coordinations
    slot_atoms: Indices
    # By coordinate.
    periods: Floats  # 0 where there is none
    slot_starts: Indices
    result_registers: Indices  # or IN_PYTHON, or A_COORDINATION
    # By instruction.
    operations: Indices
    destinations: Indices  # the register that receives its value
    argument_counts: Indices
    arguments: Indices2D  # registers
    partials: Floats2D  # its derivative by each argument
    # By register.
    registers: Floats
    adjoints: Floats  # the derivative of the register's coordinate by the register
    # The address of the function that returns the value of coordinate k in Python, and what it reads and writes.
    callback: int
    callback_positions: Floats2D
    callback_gradient: Floats2D  # by slot, and zero in those of the other coordinates


@entry
def evaluate(table: CoordinateTable, positions: Floats2D, values: Floats, gradient: Floats2D) -> None:
    """Fill the first entries of `values` (by coordinate) and of `gradient` (by slot)."""
    place_points(table.points, positions, table.box, table.registers)
    _run_forwards(table)
    set_to_zero(table.adjoints)
    for k in range(len(table.periods)):
        result = table.result_registers[k]
        if result >= 0:
            values[k] = table.registers[result]
            table.adjoints[result] = 1.0
        elif result == A_COORDINATION:
            values[k] = coordination(table.coordinations, k, table.registers, table.box, table.adjoints)
        else:
            copy_rows(positions, table.callback_positions)
            values[k] = call_python(table.callback, k)
        for slot in range(table.slot_starts[k], table.slot_starts[k + 1]):
            set_row(gradient, slot, row(table.callback_gradient, slot))
    _run_backwards(table)
    _add_to_atoms(table.points, table.adjoints, gradient)


@kernel
def _run_forwards(table: CoordinateTable) -> None:
    """Compute the value of each instruction, and its partial derivatives."""
    registers = table.registers
    for i in range(len(table.operations)):
        operation = table.operations[i]
        arguments = table.arguments[i]
        partials = table.partials[i]
        if operation < Operation.SELECT.value:
            value = geometric(operation, registers, arguments, table.box, partials)
        elif operation == Operation.SELECT.value:
            chosen, other = (1, 2) if registers[arguments[0]] != 0 else (2, 1)
            value = registers[arguments[chosen]]
            partials[chosen] = 1.0
            partials[other] = 0.0
        elif operation < Operation.SQUARE.value:
            value, partials[0], partials[1] = binary(operation, registers[arguments[0]], registers[arguments[1]])
        else:
            value, partials[0] = unary(operation, registers[arguments[0]])
        registers[table.destinations[i]] = value


@kernel
def _run_backwards(table: CoordinateTable) -> None:
    """Apply the chain rule from the results to the points. Coordinates share no registers, so one pass serves all."""
    adjoints = table.adjoints
    arguments = table.arguments
    partials = table.partials
    for i in range(len(table.operations) - 1, -1, -1):
        adjoint = adjoints[table.destinations[i]]
        if adjoint != 0:  # keeps NaN in an unselected branch out of the gradient
            for k in range(table.argument_counts[i]):
                adjoints[arguments[i, k]] += adjoint * partials[i, k]


@kernel
def _add_to_atoms(points: Points, adjoints: Floats, gradient: Floats2D) -> None:
    """Share the gradient at each point among its atoms, by their masses."""
    for point in range(len(points.registers)):
        at_point = read_vector(adjoints, points.registers[point])
        first = points.member_starts[points.fragment_starts[point]]
        end = points.member_starts[points.fragment_starts[point + 1]]
        for member in range(first, end):
            add_to_row(gradient, points.slots[member], points.weights[member], at_point)
