"""The variables of GHMCIntegrator's program that outlast a step, and their recovery after a checkpoint is loaded."""

import zlib
from collections.abc import Sequence

import openmm

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.sampling.statistics import Statistics

from .program import COUNTERS, SHIFTED_MARK


def mark_of(coordinates: list[Coordinate], targets: list[float | None], shifted: bool) -> int:
    """Return the number by which an integrator knows its own variables. It is small enough for single precision."""
    mark = 1 + zlib.crc32(repr((coordinates, targets)).encode()) % SHIFTED_MARK
    return mark + SHIFTED_MARK if shifted else mark


def has_our_variables(integrator: object) -> bool:
    """Return whether this is a CustomIntegrator with the variables of a GHMCIntegrator."""
    if not isinstance(integrator, openmm.CustomIntegrator):
        return False
    names = {integrator.getGlobalVariableName(i) for i in range(integrator.getNumGlobalVariables())}
    return {"mark", *COUNTERS.values()} <= names


class LastingVariables(openmm.CustomIntegrator):
    """Reads and writes the program's global variables by name, and keeps a copy of those that outlast a step.

    Besides `length`, `pending` and the counts of outcomes, those are:

    - `mark`, which shows whether the variables are still ours: see `mark_of`.
    - `freedom`, the number of degrees of freedom.
    - `untuned`, which is 0 for a time step that the user gave. For an automatic one it is 1 until that is tuned, and
      then minus the step, so that checkpoints keep it.
    - `target0` and `unset0`, and the same for a second coordinate. An unset target is read off the next positions.
    """

    def _find_variables(self) -> None:
        """Look the variables up, once the program is written or deserialised."""
        self._index = {self.getGlobalVariableName(i): i for i in range(self.getNumGlobalVariables())}
        self._held = range(sum(name.startswith("unset") for name in self._index))
        lasting = ["mark", "freedom", "untuned", "length", "pending", *COUNTERS.values()]
        for k in self._held:
            lasting += [f"target{k}", f"unset{k}"]
        self._remembered = {name: self._get(name) for name in lasting}

    def _get(self, name: str) -> float:
        return self.getGlobalVariable(self._index[name])

    def _set(self, name: str, value: float) -> None:
        self.setGlobalVariable(self._index[name], value)
        if name in self._remembered:
            self._remembered[name] = value

    def _remember(self) -> None:
        """Renew the copy, after the program has run."""
        self._remembered = {name: self._get(name) for name in self._remembered}

    def _remembered_statistics(self) -> Statistics:
        return Statistics._from_outcomes(self._remembered[name] for name in COUNTERS.values())

    def _set_targets(self, targets: Sequence[float | None]) -> None:
        for k, target in enumerate(targets):
            self._set(f"target{k}", target or 0.0)
            self._set(f"unset{k}", target is None)

    def _recover_with(self, settings: ChainSettings | None) -> None:
        """Put our variables back if another integrator's checkpoint has overwritten them, which it does silently.

        From a checkpoint of our own, adopt the tuned time step and `cutoff_energy`, unless the user chose them.
        `settings` is None for a deserialised integrator.
        """
        loaded_mark = self._get("mark")
        own_mark = self._remembered["mark"]
        if abs(loaded_mark - own_mark) == SHIFTED_MARK:  # ours, with the other cutoff_energy
            chosen = settings is not None and "cutoff_energy" in settings.given
            self._set("mark", own_mark if chosen else loaded_mark)
        elif loaded_mark != own_mark:
            for name in self._index:
                self._set(name, self._remembered.get(name, 0.0))
            return
        untuned = self._get("untuned")
        if untuned != self._remembered["untuned"]:
            self._remembered["untuned"] = untuned
            if untuned < 0 and settings is not None and settings.timestep is None:
                self.setStepSize(-untuned)
