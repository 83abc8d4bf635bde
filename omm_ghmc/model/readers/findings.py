"""What to do when one of OpenMM's readers has built other physics than the files describe."""

from dataclasses import dataclass, replace

from omm_ghmc.support.errors import GHMCError, warn

CONVENTIONS = 3  # raised by each release that reads the same input differently; a run keeps those it was begun with
SERIALISED_ROUTE = (
    "If OpenMM's own reader cannot build this force field, build the System in a script (for Martini, with "
    'martini_openmm), save it with XmlSerializer, and give system = "system.xml" in place of topology.'
)
_KEPT = "This run keeps the System that it was begun with, so its profile may be wrong. Run the job in a new folder."


@dataclass(frozen=True)
class Findings:
    """Reports the faults that were first corrected under the conventions `known_since`.

    `conventions` are those of the run. An older run must resume with the System that it stored, so it is only warned.
    """

    conventions: int = CONVENTIONS
    known_since: int = 2

    @property
    def corrects(self) -> bool:
        return self.conventions >= self.known_since

    def since(self, conventions: int) -> "Findings":
        """Return the findings for faults that were first corrected under these conventions."""
        return replace(self, known_since=conventions)

    def correction(self, what: str, authority: str) -> None:
        """`what` is a sentence without its full stop."""
        done = f"The job corrects that, so its energy is that of {authority}, and not that of a plain OpenMM script."
        warn(f"{what}. {done if self.corrects else _KEPT}")

    def fault(self, what: str, remedy: str = "") -> None:
        if self.corrects:
            raise GHMCError(" ".join(filter(None, (what, remedy, SERIALISED_ROUTE))))
        warn(f"{what} {_KEPT}")
