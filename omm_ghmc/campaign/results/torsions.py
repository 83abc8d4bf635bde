"""What a run's watched torsions did, window by window."""

from typing import Any

import numpy as np

from omm_ghmc.campaign.runs.manifest import Manifest
from omm_ghmc.estimators.core.estimates import Series
from omm_ghmc.estimators.profiles.culprits import BINS, Record, accusation, follow
from omm_ghmc.estimators.profiles.diagnostics import Diagnostics
from omm_ghmc.estimators.profiles.profile import Profile
from omm_ghmc.support.units import Array


class Torsions:
    """`records` holds, for each watched coordinate, a Record by place in the profile."""

    def __init__(
        self,
        manifest: Manifest,
        profile: Profile,
        places: dict[int, int],
        samples: list[list[Array]],
        series: list[list[Series]],
        surveys: list[list[dict[str, Any]]],
    ) -> None:
        self.watched, self._manifest, self._profile, self._surveys = manifest.watched, manifest, profile, surveys
        self.records: list[dict[int, Record]] = [{} for _ in self.watched]
        for k, item in enumerate(self.watched):
            for number, place in places.items():
                values = [rows[:, manifest.first_watched + k] for rows in samples[number]]
                if record := follow(item, values, series[number], self._expected(k, number)):
                    self.records[k][place] = record

    def _swept(self, k: int, number: int) -> dict[str, Any]:
        return (self._manifest.windows[number].flattening or {}).get(str(k), {})

    def _expected(self, k: int, number: int) -> Array | None:
        """A sweep knows better than a rigid scan, which may even have moved a held coordinate."""
        if swept := self._swept(k, number):
            return np.reshape(swept["density"], (BINS, -1)).sum(axis=1)
        scans = [
            survey["scans"][str(k)] for survey in self._surveys[number] if any(survey.get("scans", {}).get(str(k), ()))
        ]
        return np.sum(scans, axis=0) if scans else None

    def warnings(self) -> list[str]:
        profile = self._profile
        diagnostics = Diagnostics(profile._axes, {}, profile._kt)
        widths = [float(diagnostics.widths(place).max()) for place in range(profile.free_energy.size) if self.watched]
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
            notes += [f"Jumps turn {item.name} in {jumping} of {count} windows."] * bool(jumping)
            notes += [f"A bias flattens {item.name} in {flattened} of {count} windows."] * bool(flattened)
        return notes

    def slowest(self, most: int = 3) -> list[int]:
        """Those with a barrier, by their fewest crossings."""
        counts = [sorted(r.crossings for r in records.values() if r.has_barrier)[:5] for records in self.records]
        return sorted((k for k, own in enumerate(counts) if own), key=lambda k: np.mean(counts[k]))[:most]
