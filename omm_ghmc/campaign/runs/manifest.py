"""run.json: all that defines a run, other than the molecular system."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from omm_ghmc.campaign.windows.records import Window
from omm_ghmc.campaign.windows.settings import CampaignSettings
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.kinetics.reaction import Reaction
from omm_ghmc.estimators.profiles.binding_geometry import SystemFindings
from omm_ghmc.estimators.profiles.hidden_barriers import Watched
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.sampling.observer import FORCES, OBSERVATION
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.files.storage import Json, check_version
from omm_ghmc.support.options.declaration import Declared

FORMAT_VERSION = 3

_PULL_HEAD = 2  # columns at the start of a pull's row: its steps, and the number of values that it reached


@dataclass
class Manifest:
    """What a run was asked to do, and what it has decided so far. The names of the fields are the keys of run.json."""

    steps: int  # of production in a window, on average, or of one pull
    settings: ChainSettings
    options: CampaignSettings
    labels: list[Label]  # of the profile's coordinates
    coordinates: list[Json]  # their definitions
    start_values: list[float]  # their values in the starting structure
    atoms: int  # the number of particles
    box: list[list[float]]  # nm; zeros without periodicity
    notes: list[str]  # warnings from setting up the run, which every profile of it repeats
    versions: dict[str, str]  # by package
    windows: list[Window]  # in slow growth, the chains of pulls; the even ones pull upwards
    extras: Json = field(default_factory=dict)  # the definitions of further coordinates, and of the starts
    conditions: list[str] = field(default_factory=list)  # what the profile is conditional on
    watched: list[Watched] = field(default_factory=list)  # for hidden barriers
    path: list[float] = field(default_factory=list)  # the values that slow growth passes; otherwise empty
    bound: list[float] | None = None  # the range in which a ligand counts as bound
    reaction: Reaction | None = None  # whose rate the report gives
    friction_was_given: bool = True  # if not, the run chose it for its sampling, and shots do not take it
    complex: SystemFindings | None = None  # what bears on a binding free energy; None from earlier releases
    first_spacing: float = 0.0  # of the windows, before rounds added any
    verdict: str | None = None  # why a run with a target error stopped: "target", "budget" or "grid"

    @classmethod
    def from_json(cls, text: str, path: Path) -> Self:
        """Read a manifest of this format or an older one. `path` is for the error about a newer one."""
        fields = json.loads(text)
        check_version(fields.pop("format_version", None), FORMAT_VERSION, path)
        fields["settings"] = ChainSettings.restored(fields["settings"])
        fields["options"] = CampaignSettings.restored(fields["options"])
        fields["labels"] = [Label(**label) for label in fields["labels"]]
        fields["windows"] = [Window(**window) for window in fields["windows"]]
        fields["watched"] = [Watched(**item) for item in fields.get("watched", ())]
        if fields.get("reaction"):
            fields["reaction"] = Reaction(**fields["reaction"])
        if fields.get("complex"):
            fields["complex"] = SystemFindings(**fields["complex"])
        return cls(**fields)

    def to_json(self) -> str:
        """Return the text of run.json."""
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1, default=Declared.by_name)

    @property
    def is_slow_growth(self) -> bool:
        """Whether the run pulls along `path`, and does not hold its windows in place."""
        return bool(self.path)

    @property
    def first_watched(self) -> int:
        """The column of a window's samples at which the watched coordinates start. The restrained ones follow them."""
        held = len(self.labels) + len(self.extras.get("constraints", ()))
        return OBSERVATION + FORCES + held

    @property
    def sample_width(self) -> int:
        """The number of columns of the samples, which have a row for each proposal or for each pull."""
        traced = len(self.watched) + len(self.extras.get("restraints", ()))
        if not self.is_slow_growth:
            return self.first_watched + traced
        per_value = 2  # the work and the weight
        if self.options.traces_pulls:
            per_value += 1 + traced  # the weight u alone, and the traced coordinates
        return _PULL_HEAD + per_value * len(self.path)

    @property
    def path_axis(self) -> Axis:
        """The values of slow growth as an Axis. Round a circle, `path` repeats the first value and this does not."""
        closed = self.windows[0].sides[0] is None
        values = self.path[:-1] if closed else self.path
        return Axis(self.labels[0], np.array(values), closed)

    def goal(self, window: Window) -> int:
        """Return the production steps that each of a window's walkers is to make."""
        if self.is_slow_growth:
            # The pulls of each direction are dealt out among its chains in turn.
            chain = window.number // 2
            chains_each_way = len(self.windows) // 2
            own_pulls = range(chain, self.options.pulls, chains_each_way)
            return self.steps * len(own_pulls)
        steps = window.allotted or self.steps * (window.share or 1)
        return round(steps / self.options.walkers)

    def show(self, window: Window) -> str:
        """Return a window's targets as messages give them."""
        return ", ".join(label.show(target) for label, target in zip(self.labels, window.targets, strict=True))
