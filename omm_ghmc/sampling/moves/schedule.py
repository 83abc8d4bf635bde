"""When further moves run, and how they are counted and checkpointed."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from numpy.random import Generator

from omm_ghmc.sampling.state import Chain


class Move(ABC):
    """A change of `chain.current` that keeps the chain's density, and leaves its forces and energy up to date.

    It runs after every `interval` proposals, whatever the state. `name` is its key in checkpoints. While it is
    `learning`, in equilibration, it may adapt itself, for up to `learning_steps` further force evaluations.
    """

    name: str
    interval, tries, learning = 1, 1, False
    learning_steps = 0

    def __init__(self) -> None:
        self.tried = self.accepted = self.out_of_bounds = 0

    @abstractmethod
    def run(self, chain: Chain, rng: Generator) -> int:
        """Try the move and count the tries. Returns the force evaluations to charge, whatever the state."""

    def freeze(self) -> None:
        """Keep what was learnt, from now on."""
        self.learning = False

    def save(self) -> dict[str, Any]:
        """All that the move's future depends on, fit for JSON."""
        return {"tried": self.tried, "accepted": self.accepted, "out_of_bounds": self.out_of_bounds}

    def load(self, saved: Mapping[str, Any]) -> None:
        """From `save`, or from nothing for a new chain."""
        self.tried, self.accepted, self.out_of_bounds = (
            saved.get(key, 0) for key in ("tried", "accepted", "out_of_bounds")
        )


class Schedule:
    """The moves of one chain. Its kernel calls this object after each proposal, if there are any."""

    def __init__(self, chain: Chain, rng: Generator) -> None:
        self._chain, self._rng, self._proposals = chain, rng, 0
        self.moves: dict[str, Move] = {}
        self._idle: dict[str, Any] = {}  # the counts of moves that the chain once had

    def add(self, move: Move) -> None:
        self.moves[move.name], self._chain.moves = move, id(self)

    def run_all(self, backwards: bool) -> None:
        for move in list(self.moves.values())[:: -1 if backwards else 1]:
            move.run(self._chain, self._rng)

    def __call__(self, _: int) -> int:
        """Run the moves that are due, and return the steps that they cost."""
        self._proposals += 1
        due = (move for move in self.moves.values() if self._proposals % move.interval == 0)
        return sum(move.run(self._chain, self._rng) for move in due)

    def counts(self) -> dict[str, Any]:
        return self._idle | {name: Move.save(move) for name, move in self.moves.items()}

    def save(self) -> dict[str, Any]:
        saved = {name: move.save() for name, move in self.moves.items()}
        return {"proposals": self._proposals} | self._idle | saved

    def load(self, saved: Mapping[str, Any]) -> None:
        self._proposals = saved.get("proposals", 0)
        self._idle = {
            name: {key: value for key, value in numbers.items() if key != "box"}
            for name, numbers in saved.items()
            if name != "proposals" and name not in self.moves
        }
        for name, move in self.moves.items():
            move.load(saved.get(name, {}))

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        before = [(move, Move.save(move)) for move in self.moves.values()]
        try:
            yield
        finally:
            for move, counts in before:
                Move.load(move, counts)

    @contextmanager
    def learning(self) -> Iterator[None]:
        for move in self.moves.values():
            move.learning = True
        try:
            yield
        finally:
            for move in self.moves.values():
                move.freeze()
