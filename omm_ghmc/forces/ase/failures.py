"""What becomes of a calculation that fails: a rejection, a warning when that is frequent, an error when constant."""

from omm_ghmc.support.contexts.python_forces import note_failure, warn_from_function
from omm_ghmc.support.errors import GHMCError

_MOST_IN_A_ROW = 50
_BATCH = 200  # calls, of which a share is judged
_FREQUENT = 4  # failures in a batch
_LONGEST_QUOTE = 500  # characters


class Failures:
    """Counts the calls of one calculator, and those that failed."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._calls = 0
        self._has_worked = False
        self._in_a_row = 0
        self._in_batch = 0
        self._has_warned = False

    def restart(self) -> None:
        """Judge the calls from here on by themselves, and warn again if need be."""
        self._calls = 0
        self._in_a_row = 0
        self._has_warned = False

    def count_success(self) -> None:
        """Count a call that gave a finite energy and finite forces."""
        self._count_call()
        self._has_worked = True
        self._in_a_row = 0

    def count_failure(self, error: Exception) -> None:
        """Count a call that failed, and raise or warn if too many have."""
        self._count_call()
        self._in_a_row += 1
        self._in_batch += 1
        said = f'It said: "{type(error).__name__}: {str(error).strip()[:_LONGEST_QUOTE]}".'
        note_failure(f"The calculator {self._name} failed on the way. {said}")
        if not self._has_worked:
            raise GHMCError(
                f"The calculator {self._name} fails on the first structure that it is given. {said} Check the "
                "structure and the calculator's settings."
            ) from error
        if self._in_a_row >= _MOST_IN_A_ROW:
            raise GHMCError(
                f"The calculator {self._name} has failed {self._in_a_row} times in a row. {said} Check its settings, "
                "and whether it can describe this range of the coordinate."
            ) from error
        if self._in_batch >= _FREQUENT and not self._has_warned:
            self._has_warned = True
            warn_from_function(
                f"The calculator {self._name} fails often: {self._in_batch} times in its last "
                f"{(self._calls - 1) % _BATCH + 1} calls. {said} Each failure rejects a proposal, so those geometries "
                "are left out. If they are not rare ones, the result is biased: make the calculator converge there."
            )

    def _count_call(self) -> None:
        if self._calls % _BATCH == 0:
            self._in_batch = 0
        self._calls += 1
