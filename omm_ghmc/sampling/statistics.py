"""Counts of proposals by outcome."""

from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, field, replace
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
OF_PROPOSALS = ("proposals", "accepted", *_EXPLANATIONS)
_SHOWN_IF_ANY = ("inequality", "momentum_bound")


@dataclass(frozen=True)
class Statistics:
    """How many proposals were made and accepted, why the others were rejected, and how the further moves fared.

    A simulation or a profile gives one as its ``statistics``. They can be added and subtracted, and print as a table.
    Each parameter is also an attribute, and is 0 by default.

    Parameters
    ----------
    proposals, accepted : int
        The proposals that were made, and those that were accepted.
    newton_forward, newton_reverse : int
        Rejections because Newton's method did not converge in a step, or in that step's reverse.
    non_reversible : int
        Rejections because the reverse of a step did not return to its start.
    metropolis : int
        Rejections by the Metropolis test, or for an energy or a force that is not finite.
    inequality : int
        Rejections for ending outside an inequality constraint, or for a reflection that failed.
    momentum_bound : int
        Rejections for ending above ``max_kinetic_energy``.
    jumps, jumps_accepted : int
        The rigid turns of torsions that were tried, and those that were accepted.
    volume_moves, volume_accepted : int
        The changes of the box that were tried, and those that were accepted.
    volume_out_of_bounds : int
        The changes of the box that the cutoff or a held coordinate did not allow.
    local_moves, local_accepted : int
        The local moves that were tried, each of many steps, and those that the test on OpenMM's energy accepted. With
        local moves, the proposals are those of the whole box, of which each cycle has one.
    evaluations : int
        How often the System's own potential was evaluated, equilibration and the training of a surrogate included. It
        is a cost and no outcome, so ``==`` ignores it.

    Examples
    --------
    >>> from omm_ghmc import Statistics
    >>> earlier = Statistics(proposals=100, accepted=50, metropolis=50)
    >>> later = Statistics(proposals=300, accepted=230, metropolis=70)
    >>> (later - earlier).acceptance
    0.9
    """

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
    local_moves: int = 0
    local_accepted: int = 0
    evaluations: int = field(default=0, compare=False)

    @classmethod
    def _from_outcomes(
        cls, counts: Iterable[float], moves: Mapping[str, Mapping[str, int]] | None = None, evaluations: int = 0
    ) -> Self:
        """Return the statistics of counts by Outcome, and of the `moves` that a Schedule saved."""
        by_outcome = [int(count) for count in counts]
        moves = moves or {}
        jumps = moves.get("jumps", {})
        volume = moves.get("volume", {})
        local = moves.get("local", {})
        return replace(
            cls(sum(by_outcome), *by_outcome),
            jumps=jumps.get("tried", 0),
            jumps_accepted=jumps.get("accepted", 0),
            volume_moves=volume.get("tried", 0),
            volume_accepted=volume.get("accepted", 0),
            volume_out_of_bounds=volume.get("out_of_bounds", 0),
            local_moves=local.get("tried", 0),
            local_accepted=local.get("accepted", 0),
            evaluations=evaluations,
        )

    @property
    def acceptance(self) -> float:
        """The fraction of proposals that were accepted, or NaN before the first."""
        return self.accepted / self.proposals if self.proposals else float("nan")

    def __add__(self, other: Self) -> Self:
        return type(self)(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def __sub__(self, other: Self) -> Self:
        return type(self)(*(a - b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def __str__(self) -> str:
        rows = []  # a name, a count, and the total of which it is a share
        for name in OF_PROPOSALS:
            count = getattr(self, name)
            if count or name not in _SHOWN_IF_ANY:
                rows.append((name, count, self.proposals))
        if self.jumps:
            rows.append(("jumps", self.jumps, self.jumps))
            rows.append(("  accepted", self.jumps_accepted, self.jumps))
        if self.volume_moves:
            rows.append(("volume_moves", self.volume_moves, self.volume_moves))
            rows.append(("  accepted", self.volume_accepted, self.volume_moves))
            rows.append(("  out_of_bounds", self.volume_out_of_bounds, self.volume_moves))
        if self.local_moves:
            rows.append(("local_moves", self.local_moves, self.local_moves))
            rows.append(("  accepted", self.local_accepted, self.local_moves))
        lines = [f"{'outcome':<16}{'count':>12}{'share':>9}"]
        lines += [f"{name:<16}{count:>12,}{count / max(total, 1):>9.2%}" for name, count, total in rows]
        return "\n".join(lines)

    def _main_cause(self) -> str:
        """Return the explanation and the remedy for the commonest kind of rejection."""
        commonest = max(_EXPLANATIONS, key=lambda name: getattr(self, name))
        return _EXPLANATIONS[commonest]
