"""What to do when one of OpenMM's readers has built other physics than the files describe."""

from dataclasses import dataclass

from omm_ghmc.support.errors import GHMCError, warn

SERIALISED_ROUTE = (
    "If OpenMM's own reader cannot build this force field, build the System in a script (for Martini, with "
    'martini_openmm), save it with XmlSerializer, and give system = "system.xml" in place of topology.'
)
_KEPT = "This run keeps the System that it was begun with, so its profile may be wrong. Run the job in a new folder."


@dataclass(frozen=True)
class Findings:
    """`corrects` is false for a run of the first release, which must resume with the System that it stored."""

    corrects: bool = True

    def correction(self, what: str, authority: str) -> None:
        """`what` is a sentence without its full stop."""
        done = f"The job corrects that, so its energy is that of {authority}, and not that of a plain OpenMM script."
        warn(f"{what}. {done if self.corrects else _KEPT}")

    def fault(self, what: str, remedy: str = "") -> None:
        if self.corrects:
            raise GHMCError(" ".join(filter(None, (what, remedy, SERIALISED_ROUTE))))
        warn(f"{what} {_KEPT}")
