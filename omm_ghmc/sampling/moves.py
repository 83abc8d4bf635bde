"""Exact moves other than the paper's, which run between its proposals."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from numpy.random import Generator

from .state import Chain


class Move(ABC):
    """A change of `chain.current` that keeps the chain's density, and leaves its forces and energy up to date.

    It runs after every `interval` proposals, whatever the state. `name` is its key in checkpoints.
    """

    name: str
    interval = 1

    def __init__(self) -> None:
        self.tried = self.accepted = 0

    @abstractmethod
    def run(self, chain: Chain, rng: Generator) -> int:
        """Try the move and count the tries. Returns the force evaluations to charge, whatever the state."""

    def save(self) -> dict[str, Any]:
        """All that the move's future depends on, fit for JSON."""
        return {"tried": self.tried, "accepted": self.accepted}

    def load(self, saved: Mapping[str, Any]) -> None:
        """From `save`, or from nothing for a new chain."""
        self.tried, self.accepted = saved.get("tried", 0), saved.get("accepted", 0)


class Schedule:
    """The moves of one chain. Its kernel calls this object after each proposal, if there are any."""

    def __init__(self, chain: Chain, rng: Generator) -> None:
        self._chain, self._rng, self._proposals = chain, rng, 0
        self.moves: dict[str, Move] = {}

    def add(self, move: Move) -> None:
        self.moves[move.name], self._chain.moves = move, id(self)

    def __call__(self, _: int) -> int:
        """Run the moves that are due, and return the steps that they cost."""
        self._proposals += 1
        due = (move for move in self.moves.values() if self._proposals % move.interval == 0)
        return sum(move.run(self._chain, self._rng) for move in due)

    def save(self) -> dict[str, Any]:
        return {"proposals": self._proposals} | {name: move.save() for name, move in self.moves.items()}

    def load(self, saved: Mapping[str, Any]) -> None:
        self._proposals = saved.get("proposals", 0)
        for name, move in self.moves.items():
            move.load(saved.get(name, {}))

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        before = [(move, move.tried, move.accepted) for move in self.moves.values()]
        try:
            yield
        finally:
            for move, tried, accepted in before:
                move.tried, move.accepted = tried, accepted
