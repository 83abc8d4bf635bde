"""The logic of a selection: `or`, `and`, `not` and brackets. What stands between them is a condition."""

import re
from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.support.errors import GHMCError

Mask = NDArray[np.bool_]  # for each atom, whether it is selected

_MAX_LENGTH = 10_000  # characters
_MAX_NESTING = 8  # levels of brackets
# A quoted word, an operator, a bracket, or any other word.
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|&&|\|\||!=|[()!]|(?:(?!&&|\|\|)[^\s()!])+""")
_AND = ("and", "&&")
_OR = ("or", "||")
_NOT = ("not", "!")
_ENDS_A_CONDITION = {*_AND, *_OR, *_NOT, "(", ")"}


def tokenise(selection: str) -> list[str]:
    """Return the words, operators and brackets of a selection that is within the limits."""
    tokens = _TOKEN.findall(selection[:_MAX_LENGTH])
    if len(selection) > _MAX_LENGTH or _deepest_nesting(tokens) > _MAX_NESTING:
        raise GHMCError(
            f"A selection may have {_MAX_LENGTH:,} characters and {_MAX_NESTING} levels of brackets at most. "
            "List the indices instead."
        )
    return tokens


def _deepest_nesting(tokens: list[str]) -> int:
    depth = 0
    deepest = 0
    for token in tokens:
        if token == "(":
            depth += 1
        elif token == ")":
            depth -= 1
        deepest = max(deepest, depth)
    return deepest


def evaluate(tokens: list[str], condition: Callable[[list[str]], Mask]) -> Mask:
    """Return the selected atoms. `condition` gives those for the words of one condition. Bad syntax is a ValueError."""
    parser = _Parser(tokens, condition)
    selected = parser.disjunction()
    if parser.tokens:
        raise ValueError(f"it cannot go on with '{parser.tokens[0]}'")
    return selected


class _Parser:
    """A recursive descent, in which each method takes its part from the front of `tokens`."""

    def __init__(self, tokens: list[str], condition: Callable[[list[str]], Mask]) -> None:
        self.tokens = deque(tokens)
        self._condition = condition

    def disjunction(self) -> Mask:
        selected = self._conjunction()
        while self._take(*_OR):
            selected = selected | self._conjunction()
        return selected

    def _conjunction(self) -> Mask:
        selected = self._negation()
        while self._take(*_AND):
            selected = selected & self._negation()
        return selected

    def _negation(self) -> Mask:
        negated = False
        while self._take(*_NOT):
            negated = not negated
        selected = self._operand()
        return ~selected if negated else selected

    def _operand(self) -> Mask:
        """Evaluate a selection in brackets, or one condition."""
        if self._take("("):
            selected = self.disjunction()
            if not self._take(")"):
                raise ValueError("a bracket is not closed")
            return selected
        words = []
        while self.tokens and self.tokens[0] not in _ENDS_A_CONDITION:
            words.append(self.tokens.popleft())
        if not words:
            following = repr(self.tokens[0]) if self.tokens else "the end"
            raise ValueError(f"a condition is missing before {following}")
        return self._condition(words)

    def _take(self, *wanted: str) -> bool:
        """Remove the next token if it is one of those wanted, and say whether it was."""
        if not self.tokens or self.tokens[0] not in wanted:
            return False
        self.tokens.popleft()
        return True
