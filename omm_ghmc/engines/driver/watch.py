"""Says so when a run accepts almost nothing."""

from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.errors import warn

_ALMOST_NOTHING = 0.02


class AcceptanceWatch:
    """Judges the first few proposals after a new start, then batches of 500. It warns once per start."""

    def __init__(self, statistics: Statistics, steps_per_proposal: int) -> None:
        self._before, self._batch, self._warned = statistics, max(5, 100 // steps_per_proposal), False

    def update(self, statistics: Statistics) -> None:
        if self._warned or statistics.proposals - self._before.proposals < self._batch:
            return
        recent, self._before, self._batch = statistics - self._before, statistics, 500
        if recent.acceptance < _ALMOST_NOTHING:
            self._warned = True
            warn(
                f"Only {recent.accepted} of the last {recent.proposals} proposals were accepted: {recent._main_cause()}"
            )
