"""How the readers tell their user what they find, above all where OpenMM builds other physics than files describe."""

from dataclasses import dataclass, replace

from omm_ghmc.support.errors import GHMCError, warn

CONVENTIONS = 4  # raised by each release that reads the same input differently; a run keeps those it was begun with
SERIALISED_ROUTE = (
    "If OpenMM's own reader cannot build this force field, build the System in a script (for Martini, with "
    'martini_openmm), save it with XmlSerializer, and give system = "system.xml" in place of topology.'
)
_KEPT = "This run keeps the System that it was begun with, so its profile may be wrong. Run the job in a new folder."


@dataclass(frozen=True)
class Wording:
    """The words of a message that depend on whether the user wrote a job file or called `load_system`."""

    reader: str  # what reads the files, in the middle of a sentence
    reader_first: str  # the same at the start of one
    settings: str  # where the settings stand
    key: str  # what the name of a setting is called
    give: str  # how a sentence that asks for a setting begins
    restraint: str
    true: str
    false: str


JOB_WORDING = Wording(
    reader="the job",
    reader_first="The job",
    settings="[system]",
    key="key",
    give="Under [system], give",
    restraint="[[restraint]]",
    true="true",
    false="false",
)
PYTHON_WORDING = Wording(
    reader="load_system",
    reader_first="load_system",
    settings="load_system",
    key="keyword",
    give="Give the keyword",
    restraint="a Restraint",
    true="True",
    false="False",
)


@dataclass(frozen=True)
class Findings:
    """Reports the faults that were first corrected under the conventions `known_since`.

    `conventions` are those of the run. An older run must resume with the System that it stored, so it is only warned.
    """

    conventions: int = CONVENTIONS
    known_since: int = 2
    wording: Wording = JOB_WORDING

    @property
    def corrects(self) -> bool:
        """Whether the run is new enough to have these faults corrected or refused."""
        return self.conventions >= self.known_since

    def since(self, conventions: int) -> "Findings":
        """Return the findings for faults that were first corrected under these conventions."""
        return replace(self, known_since=conventions)

    def correction(self, what: str, authority: str) -> None:
        """Warn of a fault that can be corrected to the energy of `authority`. `what` is a sentence without its stop."""
        if self.corrects:
            warn(
                f"{what}. {self.wording.reader_first} corrects that, so its energy is that of {authority}, and not "
                "that of a plain OpenMM script."
            )
        else:
            warn(f"{what}. {_KEPT}")

    def fault(self, what: str, remedy: str = "") -> None:
        """Refuse a fault that cannot be corrected. An older run only gets a warning."""
        if self.corrects:
            sentences = [sentence for sentence in (what, remedy, SERIALISED_ROUTE) if sentence]
            raise GHMCError(" ".join(sentences))
        warn(f"{what} {_KEPT}")
