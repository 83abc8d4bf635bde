"""OpenMM's expression syntax, parsed into a straight-line program. The text is never executed."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from omm_ghmc.geometry.evaluation.operations import ARITY, Operation
from omm_ghmc.support.errors import GHMCError, suggestion

MAX_LENGTH = 100_000  # characters
MAX_NESTING = 100  # well within Python's limit on recursion

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[A-Za-z_][A-Za-z0-9_]*|\S")
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_NUMBER_START = re.compile(r"\.?[0-9]")
_OF_POINT = re.compile(r"([pxyz])([0-9]{1,9})")  # a point, or one of its components
_END = ""  # the token after the last
_GEOMETRIC = {"distance": Operation.POINTDISTANCE, "angle": Operation.POINTANGLE, "dihedral": Operation.POINTDIHEDRAL}
_INFIX = {"+": Operation.ADD, "-": Operation.SUBTRACT, "*": Operation.MULTIPLY, "/": Operation.DIVIDE}
_UNNAMED = (*_INFIX.values(), Operation.POW, Operation.GAP_X, Operation.GAP_Y, Operation.GAP_Z)
_FUNCTIONS = {operation.name.lower(): operation for operation in Operation if operation not in _UNNAMED}


class Instruction(NamedTuple):
    """An operation, with the register that it writes and those that it reads."""

    operation: Operation
    destination: int
    arguments: tuple[int, ...]


@dataclass
class Program:
    """Instructions over numbered registers. The first 3 x points registers hold the points' x, y and z."""

    registers: list[float]
    instructions: list[Instruction] = field(default_factory=list)
    result: int = 0

    def constant(self, value: float) -> int:
        """Return a new register that holds the value."""
        self.registers.append(value)
        return len(self.registers) - 1

    def apply(self, operation: Operation, *arguments: int) -> int:
        """Append an instruction, and return the register of its value."""
        destination = self.constant(0.0)
        self.instructions.append(Instruction(operation, destination, arguments))
        return destination


def parse(text: str, points: int, gaps: Mapping[str, tuple[int, int]]) -> Program:
    """Compile `value; name = definition; ...`, where each part may use the names defined after it.

    A gap such as {"d": (0, 1)} defines dx, dy and dz: the nearest image of the second point less the first.
    """
    if len(text) > MAX_LENGTH:
        raise GHMCError(f"The expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}. Shorten it.")
    program = Program([0.0] * (3 * points))
    names: dict[str, int] = {}
    for name, (start, end) in gaps.items():
        registers = [3 * point + k for point in (end, start) for k in range(3)]
        for axis in "xyz":
            names[name + axis] = program.apply(Operation[f"GAP_{axis.upper()}"], *registers)
    value, *definitions = text.split(";")
    for definition in filter(str.strip, reversed(definitions)):
        name, equals, body = (part.strip() for part in definition.partition("="))
        if not equals or not _NAME.fullmatch(name):
            raise GHMCError(f"In the expression, '{definition.strip()}' must have the form 'name = value'.")
        if name in names or _OF_POINT.fullmatch(name):
            raise GHMCError(f"In the expression, '{name}' already has a meaning. Choose another name.")
        names[name] = _Parser(body, program, names, points).whole()
    program.result = _Parser(value, program, names, points).whole()
    return program


class _Parser:
    """Recursive descent. Each method of the grammar consumes tokens and returns the register that holds their value.

    sum     = product {("+" | "-") product}
    product = power {("*" | "/") power}
    power   = "-" power | operand ["^" power]
    operand = "(" sum ")" | number | name | name "(" arguments ")"
    """

    def __init__(self, text: str, program: Program, names: dict[str, int], points: int) -> None:
        self.text = text.strip()
        self.program = program
        self.names = names
        self.points = points
        self.tokens = [_END, *reversed(_TOKEN.findall(text))]  # a stack, with the next token on top
        self.depth = 0

    @property
    def next(self) -> str:
        return self.tokens[-1]

    def error(self, problem: str) -> GHMCError:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        return GHMCError(f"In the expression '{shown}': {problem}")

    def unexpected(self, expected: str) -> GHMCError:
        found = f"'{self.next}'" if self.next != _END else "the end"
        hint = " Powers are written with '^'." if self.next == "*" and "**" in self.text else ""
        return self.error(f"expected {expected}, but found {found}.{hint}")

    def take(self, token: str) -> bool:
        """Consume the next token if it is this one, and return whether it was."""
        found = self.next == token
        if found:
            self.tokens.pop()
        return found

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected("')'")

    def whole(self) -> int:
        """Read a sum that nothing follows."""
        result = self.sum()
        if self.next != _END:
            raise self.unexpected("an operator")
        return result

    def sum(self) -> int:
        result = self.product()
        while self.next in ("+", "-"):
            result = self.program.apply(_INFIX[self.tokens.pop()], result, self.product())
        return result

    def product(self) -> int:
        result = self.power()
        while self.next in ("*", "/"):
            result = self.program.apply(_INFIX[self.tokens.pop()], result, self.power())
        return result

    def power(self) -> int:
        """Parse an operand with any minus sign and exponent. The next token is the last of `tokens`."""
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(f"it is nested more than {MAX_NESTING} deep. Name its parts after a ';'.")
        if self.take("-"):
            result = self.program.apply(Operation.MULTIPLY, self.program.constant(-1.0), self.power())
        else:
            result = self.operand()
            is_squared = self.tokens[-2:] == ["2", "^"] and self.tokens[-3] != "^"  # x^2, but not x^2^3
            if is_squared:
                del self.tokens[-2:]
                result = self.program.apply(Operation.SQUARE, result)
            elif self.take("^"):
                result = self.program.apply(Operation.POW, result, self.power())
        self.depth -= 1
        return result

    def operand(self) -> int:
        """Parse a bracket, a number, a call or a variable."""
        if self.take("("):
            result = self.sum()
            self.close()
            return result
        if _NUMBER_START.match(self.next):
            if not math.isfinite(float(self.next)):
                raise self.error(f"the number '{self.next}' is too large.")
            return self.program.constant(float(self.tokens.pop()))
        if not _NAME.fullmatch(self.next):
            raise self.unexpected("a number, a name or '('")
        word = self.tokens.pop()
        return self.call(word) if self.take("(") else self.variable(word)

    def variable(self, word: str) -> int:
        """Return the register of a defined name, or of a component such as x1."""
        if word in self.names:
            return self.names[word]
        if not _OF_POINT.fullmatch(word):
            raise self.error(f"unknown name '{word}'. Use x1, y1, z1, ..., or define it later, as '; {word} = ...'.")
        if word[0] == "p":
            raise self.error(f"'{word}' is a point, which only distance, angle and dihedral take.")
        return self.first_register(word) + "xyz".index(word[0])

    def first_register(self, word: str) -> int:
        """Return the register of x of the point that a word such as p2 or z2 belongs to."""
        if not 1 <= int(word[1:]) <= self.points:
            raise self.error(f"'{word}' names no point: {self.points} were given, and they count from 1.")
        return 3 * (int(word[1:]) - 1)

    def point(self) -> list[int]:
        """Read a point, and return the registers of its x, y and z."""
        if not (_OF_POINT.fullmatch(self.next) and self.next[0] == "p"):
            raise self.unexpected("a point such as p1")
        first = self.first_register(self.tokens.pop())
        return [first, first + 1, first + 2]

    def call(self, word: str) -> int:
        """Read the arguments of the function `word`, and the closing parenthesis."""
        operation = _GEOMETRIC.get(word, _FUNCTIONS.get(word))
        if operation is None:
            raise self.error(f"unknown function '{word}'. {suggestion(word, [*_GEOMETRIC, *_FUNCTIONS])}")
        arguments: list[int] = []
        while not arguments or self.take(","):
            arguments += self.point() if word in _GEOMETRIC else [self.sum()]
        self.close()
        if len(arguments) != ARITY[operation]:
            width = 3 if word in _GEOMETRIC else 1
            raise self.error(f"'{word}' takes {ARITY[operation] // width} arguments, not {len(arguments) // width}.")
        return self.program.apply(operation, *arguments)
