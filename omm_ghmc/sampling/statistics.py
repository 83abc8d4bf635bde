"""Counts of proposals by outcome."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any, Self

_SMALLER_STEP = "Use a smaller time step"
_EXPLANATIONS = {
    "newton_forward": f"Newton's method did not converge. {_SMALLER_STEP}, and check for overlapping atoms.",
    "newton_reverse": f"Newton's method did not converge on the way back. {_SMALLER_STEP}.",
    "non_reversible": f"the reverse step did not return to its start. {_SMALLER_STEP} or a larger reverse_tolerance.",
    "metropolis": (
        "the energy error is too large. A minimised structure has a systematic one, which equilibrate() removes. "
        f"Otherwise {_SMALLER_STEP.lower()}, or timestep='auto'."
    ),
    "inequality": "proposals end outside an inequality constraint. Use shorter proposals.",
    "momentum_bound": "proposals end above max_kinetic_energy. Raise it.",
}
OF_PROPOSALS = ("proposals", "accepted", *_EXPLANATIONS)


@dataclass(frozen=True)
class Statistics:
    """How many proposals were made and accepted, and why the others were rejected. Then the further moves."""

    proposals: int = 0
    accepted: int = 0
    newton_forward: int = 0
    newton_reverse: int = 0
    non_reversible: int = 0
    metropolis: int = 0
    inequality: int = 0
    momentum_bound: int = 0
    jumps: int = 0
    jumps_accepted: int = 0
    volume_moves: int = 0
    volume_accepted: int = 0
    volume_out_of_bounds: int = 0

    @classmethod
    def _from_outcomes(cls, counts: Iterable[float], moves: Mapping[str, Any] | None = None) -> Self:
        """`moves` is what a Schedule saved."""
        by_outcome = [int(count) for count in counts]
        jumps, volume = (defaultdict(int, (moves or {}).get(name, {})) for name in ("jumps", "volume"))
        return replace(
            cls(sum(by_outcome), *by_outcome),
            jumps=jumps["tried"],
            jumps_accepted=jumps["accepted"],
            volume_moves=volume["tried"],
            volume_accepted=volume["accepted"],
            volume_out_of_bounds=volume["out_of_bounds"],
        )

    @property
    def acceptance(self) -> float:
        """The fraction of proposals accepted; NaN before the first."""
        return self.accepted / self.proposals if self.proposals else float("nan")

    def __add__(self, other: Self) -> Self:
        return type(self)(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def __sub__(self, other: Self) -> Self:
        return type(self)(*(a - b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def __str__(self) -> str:
        lines = [f"{'outcome':<16}{'count':>12}{'share':>9}"]
        rows = [(name, getattr(self, name), self.proposals) for name in OF_PROPOSALS]
        rows = [row for index, row in enumerate(rows) if row[1] or index < 6]
        if self.jumps:
            rows += [("jumps", self.jumps, self.jumps), ("  accepted", self.jumps_accepted, self.jumps)]
        if self.volume_moves:
            counts = self.volume_moves, self.volume_accepted, self.volume_out_of_bounds
            rows += zip(("volume_moves", "  accepted", "  out_of_bounds"), counts, counts[:1] * 3, strict=True)
        lines += [f"{name:<16}{count:>12,}{count / max(total, 1):>9.2%}" for name, count, total in rows]
        return "\n".join(lines)

    def _main_cause(self) -> str:
        return _EXPLANATIONS[max(_EXPLANATIONS, key=lambda name: getattr(self, name))]
