"""What a run's watched torsions did, window by window."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.estimators.core.estimates import Series
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.profiles.culprits import BINS, Record, accusation, follow
from omm_ghmc.estimators.profiles.diagnostics import Diagnostics
from omm_ghmc.estimators.profiles.profile import Profile
from omm_ghmc.estimators.profiles.pulls import Pulls, as_series
from omm_ghmc.support.units import Array


@dataclass
class Traces:
    """What was seen at one place of a profile. `windows` are the numbers of those that scanned or swept there."""

    values: list[Array] = field(default_factory=list)  # by walker, with a column for each watched coordinate
    series: list[Series] = field(default_factory=list)  # by walker
    windows: list[int] = field(default_factory=list)


def traces_of_pulls(axis: Axis, chains: Sequence[Pulls], kt: float) -> dict[int, Traces]:
    """Each chain counts as a walker at every value. Its samples are the states of its pulls there and at the values on
    either side, in the order of time, so that crossings count both within a pull and from one pull to the next."""
    traces = {place: Traces() for place in range(len(axis))}
    for number, chain in enumerate(chains):
        order = np.arange(len(axis.knots))[:: -1 if number % 2 else 1]
        traces[order[0] % len(axis)].windows.append(number)
        arrived = chain[np.isfinite(chain.totals)]
        forces = kt * np.gradient(arrived.works, axis.knots[order], axis=1)
        for passed, value in enumerate(order):
            near = slice(max(passed - 1, 0), passed + 2)
            seen = traces[value % len(axis)]
            seen.values.append(arrived.traced[:, near].reshape(-1, arrived.traced.shape[2]))
            seen.series.append(as_series(forces[:, near].ravel(), arrived.mass_weights[:, near].ravel()))
    return traces


class Torsions:
    """`records` holds, for each watched coordinate, a Record by place in the profile. `surveys` are by window."""

    def __init__(
        self, manifest: Manifest, profile: Profile, traces: dict[int, Traces], surveys: list[list[dict[str, Any]]]
    ) -> None:
        self.watched, self._manifest, self._profile, self._surveys = manifest.watched, manifest, profile, surveys
        self.records: list[dict[int, Record]] = [{} for _ in self.watched]
        for k, item in enumerate(self.watched):
            for place, seen in traces.items():
                values = [table[:, k] for table in seen.values]
                if record := follow(item, values, seen.series, self._expected(k, seen.windows)):
                    self.records[k][place] = record

    def _swept(self, k: int, number: int) -> dict[str, Any]:
        return (self._manifest.windows[number].flattening or {}).get(str(k), {})

    def _expected(self, k: int, windows: list[int]) -> Array | None:
        """A sweep knows better than a rigid scan, which may even have moved a held coordinate."""
        for number in windows:
            if swept := self._swept(k, number):
                return np.reshape(swept["density"], (BINS, -1)).sum(axis=1)
        surveys = [survey for number in windows for survey in self._surveys[number]]
        scans = [survey["scans"][str(k)] for survey in surveys if any(survey.get("scans", {}).get(str(k), ()))]
        return np.sum(scans, axis=0) if scans else None

    def warnings(self) -> list[str]:
        profile = self._profile
        diagnostics = Diagnostics(profile._axes, {}, profile._kt)
        widths = [float(diagnostics.widths(place).max()) for place in range(profile.free_energy.size) if self.watched]
        if self._manifest.path:  # the same pulls pass all values, so their doubts add up, and not in quadrature
            widths = [width * len(widths) ** 0.5 for width in widths]
        found = (
            accusation(*pair, widths, profile._kt, diagnostics.names)
            for pair in zip(self.watched, self.records, strict=True)
        )
        return list(filter(None, found))

    def notes(self) -> list[str]:
        """What was chosen for each."""
        notes, count = [], len(self._surveys)
        for k, item in enumerate(self.watched):
            jumping = sum(any(k in survey.get("jumping", ()) for survey in surveys) for surveys in self._surveys)
            flattened = sum(bool(self._swept(k, number).get("bias")) for number in range(count))
            for action, windows in (("Jumps turn", jumping), ("A bias flattens", flattened)):
                if windows:
                    where = "all pulls" if self._manifest.path else f"{windows} of {count} windows"
                    notes.append(f"{action} {item.name} in {where}.")
        return notes

    def slowest(self, most: int = 3) -> list[int]:
        """Those with a barrier, by their fewest crossings."""
        counts = [sorted(r.crossings for r in records.values() if r.has_barrier)[:5] for records in self.records]
        return sorted((k for k, own in enumerate(counts) if own), key=lambda k: np.mean(counts[k]))[:most]
