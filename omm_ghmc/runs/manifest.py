"""run.json: all that defines a run, other than the molecular system."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from ..coordinates.label import Label
from ..files.storage import check_version
from ..free_energy.options import Options
from ..free_energy.plan import Window
from ..options.declaration import Declared
from ..sampling.observer import FORCES, OBSERVATION
from ..sampling.settings import Settings

FORMAT_VERSION = 2


@dataclass
class Manifest:
    steps: int
    settings: Settings
    options: Options
    labels: list[Label]
    coordinates: list[dict[str, Any]]
    start_values: list[float]
    atoms: int
    box: list[list[float]]  # zeros without periodicity
    notes: list[str]
    versions: dict[str, str]
    windows: list[Window]

    @classmethod
    def from_json(cls, text: str, path: Path) -> Self:
        fields = json.loads(text)
        check_version(fields.pop("format_version", None), FORMAT_VERSION, path)
        fields["settings"], fields["options"] = (
            Settings.restored(fields["settings"]),
            Options.restored(fields["options"]),
        )
        fields["labels"] = [Label(**label) for label in fields["labels"]]
        fields["windows"] = [Window(**window) for window in fields["windows"]]
        return cls(**fields)

    def to_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1, default=Declared.by_name)

    @property
    def sample_width(self) -> int:
        return OBSERVATION + FORCES + len(self.labels)

    def goal(self, window: Window) -> int:
        """The production steps of each of a window's walkers."""
        return round(self.steps * (window.share or 1) / self.options.walkers)

    def show(self, window: Window) -> str:
        return ", ".join(label.show(target) for label, target in zip(self.labels, window.targets, strict=True))
