"""run.json: all that defines a run, other than the molecular system."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from omm_ghmc.campaign.windows.options import Options
from omm_ghmc.campaign.windows.plan import Window
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.profiles.culprits import Watched
from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.sampling.observer import FORCES, OBSERVATION
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.files.storage import check_version
from omm_ghmc.support.options.declaration import Declared

FORMAT_VERSION = 3


@dataclass
class Manifest:
    steps: int
    settings: ChainSettings
    options: Options
    labels: list[Label]
    coordinates: list[dict[str, Any]]
    start_values: list[float]
    atoms: int
    box: list[list[float]]  # zeros without periodicity
    notes: list[str]
    versions: dict[str, str]
    windows: list[Window]
    extras: dict[str, Any] = field(default_factory=dict)  # the definitions of further coordinates, and of the starts
    conditions: list[str] = field(default_factory=list)
    watched: list[Watched] = field(default_factory=list)
    path: list[float] = field(default_factory=list)  # of slow growth
    bound: list[float] | None = None
    first_spacing: float = 0.0  # of the windows, before rounds added any
    verdict: str | None = None  # why a run with a target error stopped: "target", "budget" or "grid"

    @classmethod
    def from_json(cls, text: str, path: Path) -> Self:
        fields = json.loads(text)
        check_version(fields.pop("format_version", None), FORMAT_VERSION, path)
        fields["settings"], fields["options"] = (
            ChainSettings.restored(fields["settings"]),
            Options.restored(fields["options"]),
        )
        fields["labels"] = [Label(**label) for label in fields["labels"]]
        fields["windows"] = [Window(**window) for window in fields["windows"]]
        fields["watched"] = [Watched(**item) for item in fields.get("watched", ())]
        return cls(**fields)

    def to_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1, default=Declared.by_name)

    @property
    def first_watched(self) -> int:
        """The column of the samples. The restraints' coordinates follow the watched ones."""
        return OBSERVATION + FORCES + len(self.labels) + len(self.extras.get("constraints", ()))

    @property
    def sample_width(self) -> int:
        traced = len(self.watched) + len(self.extras.get("restraints", ()))
        if not self.path:
            return self.first_watched + traced
        per_value = 3 + traced if self.options.traces_pulls else 2
        return 2 + per_value * len(self.path)

    @property
    def path_axis(self) -> Axis:
        """The values of slow growth. Round a circle, `path` repeats the first."""
        closed = self.windows[0].sides[0] is None
        return Axis(self.labels[0], np.array(self.path[:-1] if closed else self.path), closed)

    def goal(self, window: Window) -> int:
        """The production steps of each of a window's walkers."""
        if self.path:
            return self.steps * len(range(window.number // 2, self.options.pulls, len(self.windows) // 2))
        return round((window.allotted or self.steps * (window.share or 1)) / self.options.walkers)

    def show(self, window: Window) -> str:
        return ", ".join(label.show(target) for label, target in zip(self.labels, window.targets, strict=True))
