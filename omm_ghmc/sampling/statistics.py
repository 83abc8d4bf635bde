"""Counts of proposals by outcome."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass, fields
from typing import Self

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


@dataclass(frozen=True)
class Statistics:
    """How many proposals were made, how many were accepted, and why the others were rejected."""

    proposals: int = 0
    accepted: int = 0
    newton_forward: int = 0
    newton_reverse: int = 0
    non_reversible: int = 0
    metropolis: int = 0
    inequality: int = 0
    momentum_bound: int = 0

    @classmethod
    def _from_outcomes(cls, counts: Iterable[float]) -> Self:
        by_outcome = [int(count) for count in counts]
        return cls(sum(by_outcome), *by_outcome)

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
        for index, field in enumerate(fields(self)):
            count = getattr(self, field.name)
            if count or index < 6:
                lines.append(f"{field.name:<16}{count:>12,}{count / max(self.proposals, 1):>9.2%}")
        return "\n".join(lines)

    def _main_cause(self) -> str:
        return _EXPLANATIONS[max(_EXPLANATIONS, key=lambda name: getattr(self, name))]
