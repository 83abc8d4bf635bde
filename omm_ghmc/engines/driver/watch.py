"""The warnings of a running engine."""

from collections.abc import Iterable, Sequence

from omm_ghmc.forces.cutoffs import lasting_jumps
from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.model.diagnostics.checks import rotation_notes
from omm_ghmc.model.diagnostics.gradient import judge_python_forces
from omm_ghmc.model.diagnostics.sites import site_notes
from omm_ghmc.model.diagnostics.suspects import ImageCheck, dihedral_notes
from omm_ghmc.model.model import Model
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.errors import warn
from omm_ghmc.support.units import Array

_ALMOST_NOTHING = 0.02  # the acceptance that is warned of
_FIRST_BATCH_STEPS = 100
_SMALLEST_BATCH = 5  # proposals
_LATER_BATCH = 500  # proposals


class InputWatch:
    """Warns about the System, the coordinates and the positions that the user gives. No warning is repeated."""

    def __init__(self) -> None:
        self._warned: set[str] = set()
        self._images: ImageCheck | None = None
        self._with_unchecked_forces: Model | None = None
        self.evaluations = 0  # of the potential, by these checks

    def check_system(self, model: Model, coordinates: Sequence[Coordinate], settings: ChainSettings) -> None:
        """Look at a System that is new or has changed."""
        self._images = ImageCheck(model, coordinates)
        self._with_unchecked_forces = model
        self._warn(site_notes(model) + dihedral_notes(model, coordinates) + rotation_notes(model, coordinates))
        if settings.cutoff_energy == "shifted":
            self._warn(lasting_jumps(model.system))

    def check_positions(self, positions: Array) -> None:
        """Look at new positions, as the engine will use them."""
        if self._images:
            self._warn(self._images.notes(positions))
        if model := self._with_unchecked_forces:
            self._with_unchecked_forces = None
            verdict = judge_python_forces(model, positions)
            self.evaluations += verdict.evaluations
            self._warn([verdict.problem] if verdict.problem else [])

    def _warn(self, messages: Iterable[str]) -> None:
        for message in messages:
            if message not in self._warned:
                self._warned.add(message)
                warn(message)


class AcceptanceWatch:
    """Warns, once, if almost nothing is accepted. It judges the first few proposals, and then large batches."""

    def __init__(self, statistics: Statistics, steps_per_proposal: int) -> None:
        self._before = statistics
        self._batch = max(_SMALLEST_BATCH, _FIRST_BATCH_STEPS // steps_per_proposal)
        self._warned = False

    def update(self, statistics: Statistics) -> None:
        """Take the counts so far, and judge the batch if it is complete."""
        if self._warned or statistics.proposals - self._before.proposals < self._batch:
            return
        recent = statistics - self._before
        self._before = statistics
        self._batch = _LATER_BATCH
        if recent.acceptance < _ALMOST_NOTHING:
            self._warned = True
            warn(
                f"Only {recent.accepted} of the last {recent.proposals} proposals were accepted: {recent._main_cause()}"
            )
