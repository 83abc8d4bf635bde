"""run.json: all that defines a run, other than the molecular system."""

from dataclasses import dataclass
from typing import Any

from ..coordinates.label import Label
from ..free_energy.plan import Options, Window
from ..sampling.settings import Settings

FORMAT_VERSION = 1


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

    def goal(self, window: Window) -> int:
        """The production steps of each of a window's walkers."""
        return round(self.steps * (window.share or 1) / self.options.walkers)

    def show(self, window: Window) -> str:
        return ", ".join(label.show(target) for label, target in zip(self.labels, window.targets, strict=True))
