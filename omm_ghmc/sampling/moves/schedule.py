"""When further moves run, and how they are counted and checkpointed."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numpy.random import Generator

from omm_ghmc.sampling.state import Chain

Saved = dict[str, Any]  # part of a checkpoint, fit for JSON


class Move(ABC):
    """A change of `chain.current` that keeps the chain's density, and leaves its forces and energy up to date.

    It runs after every `interval` proposals, whatever the state. `name` is its key in checkpoints. While it is
    `learning`, in equilibration, it may adapt itself, for up to `learning_steps` further force evaluations.
    """

    name: str
    interval = 1
    tries = 1  # each time that it runs
    learning = False
    learning_steps = 0

    def __init__(self) -> None:
        self.tried = 0
        self.accepted = 0
        self.out_of_bounds = 0

    @abstractmethod
    def run(self, chain: Chain, rng: Generator) -> int:
        """Try the move and count the tries. Return the force evaluations to charge, whatever the state."""

    def freeze(self) -> None:
        """Keep what was learnt, from now on."""
        self.learning = False

    def save(self) -> Saved:
        """Return all that the move's future depends on, fit for JSON."""
        return {"tried": self.tried, "accepted": self.accepted, "out_of_bounds": self.out_of_bounds}

    def load(self, saved: Saved) -> None:
        """Continue from what `save` returned, or start anew from an empty dict."""
        self.tried = saved.get("tried", 0)
        self.accepted = saved.get("accepted", 0)
        self.out_of_bounds = saved.get("out_of_bounds", 0)


class Schedule:
    """The moves of one chain. Its kernel calls this object after each proposal, if there are any."""

    def __init__(self, chain: Chain, rng: Generator) -> None:
        self._chain = chain
        self._rng = rng
        self._proposals = 0
        self.moves: dict[str, Move] = {}
        self._idle: Saved = {}  # the counts of moves that the chain once had

    def add(self, move: Move) -> None:
        self.moves[move.name] = move
        self._chain.moves = id(self)

    def run_all(self, backwards: bool) -> None:
        """Run each move once, due or not. The time reverse of that takes them `backwards`."""
        moves = list(self.moves.values())
        if backwards:
            moves.reverse()
        for move in moves:
            move.run(self._chain, self._rng)

    def __call__(self, _: int) -> int:
        """Run the moves that are due, and return the steps that they cost."""
        self._proposals += 1
        due = (move for move in self.moves.values() if self._proposals % move.interval == 0)
        return sum(move.run(self._chain, self._rng) for move in due)

    def counts(self) -> Saved:
        """Return each move's counts, by its name."""
        return self._idle | {name: Move.save(move) for name, move in self.moves.items()}

    def save(self) -> Saved:
        """Return all that the future of the moves depends on."""
        saved = {name: move.save() for name, move in self.moves.items()}
        return {"proposals": self._proposals} | self._idle | saved

    def load(self, saved: Saved) -> None:
        """Continue from what `save` returned. A move that the chain no longer has keeps its counts, but not its box."""
        self._proposals = saved.get("proposals", 0)
        self._idle = {}
        for name in saved:
            if name != "proposals" and name not in self.moves:
                self._idle[name] = {key: value for key, value in saved[name].items() if key != "box"}
        for name, move in self.moves.items():
            move.load(saved.get(name, {}))

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Give a block in which tries are not counted."""
        before = [(move, Move.save(move)) for move in self.moves.values()]
        try:
            yield
        finally:
            for move, counts in before:
                Move.load(move, counts)

    @contextmanager
    def learning(self) -> Iterator[None]:
        """Give a block in which the moves adapt themselves. They are frozen at its end."""
        for move in self.moves.values():
            move.learning = True
        try:
            yield
        finally:
            for move in self.moves.values():
                move.freeze()
