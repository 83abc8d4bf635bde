"""ConstraintReporter."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import openmm
from openmm import app, unit

from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.model.pressure import describe_pressure
from omm_ghmc.sampling.observer import FORCES, WEIGHT
from omm_ghmc.sampling.statistics import OF_PROPOSALS, Statistics
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError

from .driver.driver import Driver
from .integrator.integrator import GHMCIntegrator
from .simulation.simulation import GHMCSimulation

FORMAT_VERSION = 1
PREFIX = "# omm_ghmc constraint log "
_MEANING = (
    "force is lambda, whose mean is +dF_rigid/dz in kJ/mol per unit; weight is Z^(-1/2); counts are since the last row"
)


class ConstraintReporter:
    """Logs, as CSV, each held coordinate with its constraint force, the Fixman weight, and the proposals' outcomes.

    It works in a GHMCSimulation, or in a Simulation with a GHMCIntegrator. `profile_from_logs` reads the files.
    An existing log is continued with `append=True`, and is never overwritten.
    """

    def __init__(self, file: str | os.PathLike[str], reportInterval: int, append: bool = False) -> None:
        self._path, self._interval = Path(file), units.integer(reportInterval, "reportInterval", 1)
        if not self._path.parent.is_dir():
            raise GHMCError(f"The folder {self._path.parent} does not exist. Create it first.")
        if not append and self._path.exists() and self._path.stat().st_size:
            raise GHMCError(f"{self._path} already exists. Pass append=True to continue it, or choose another name.")
        self._before: Statistics | None = None

    def describeNextReport(self, simulation: app.Simulation) -> dict[str, Any]:
        if self._before is None:
            self._begin(_driver_of(simulation))
            self._before = _statistics_of(simulation)
        return {
            "steps": self._interval - simulation.currentStep % self._interval,
            "periodic": False,
            "include": ["forces"],
        }

    def _begin(self, driver: Driver) -> None:
        coordinates = driver.coordinates.coordinates
        driver.settings.check_mean_force(len(driver.inequalities.lower) > 0, "ConstraintReporter")
        if not coordinates:
            raise GHMCError("ConstraintReporter needs a simulation that holds a coordinate. Pass constraints=[...].")
        about = {
            "format_version": FORMAT_VERSION,
            "temperature": driver.settings.temperature,
            "labels": [Label.of(coordinate).for_a_log() for coordinate in coordinates],
            "coordinates": list(map(repr, coordinates)),
            "biased": driver.settings.scheme == "unadjusted",
            "meaning": _MEANING,
        }
        if driver.additions.variant.mass is not None:
            about["mass_matrix"] = hashlib.sha256(driver.additions.variant.mass.tobytes()).hexdigest()[:12]
        if driver.volume_moves:
            about["pressure"] = describe_pressure(driver.volume_moves.modes)
        if driver.additions.restraints:
            about["restraints"] = list(map(repr, driver.additions.restraints))
        held = [f"{name}{k + 1}" for name in ("target", "value", "force") for k in range(len(coordinates))]
        columns = ["step", "time_ps", *held, "weight", *OF_PROPOSALS]
        header = f"{PREFIX}{json.dumps(about)}\n{','.join(columns)}\n".encode()
        self._temperature = driver.settings.temperature
        with open(self._path, "a+b") as file:
            file.seek(0)
            content = file.read()
            if not content:
                file.write(header)
            elif content.startswith(header):
                file.truncate(content.rindex(b"\n") + 1)  # drops a row that a kill cut short
            else:
                raise GHMCError(f"{self._path} logs other coordinates or another temperature. Choose another name.")

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        driver, statistics = _driver_of(simulation), _statistics_of(simulation)
        if driver.settings.temperature != self._temperature:
            raise GHMCError(f"The temperature has changed since {self._path} was begun. Start a new log.")
        driver.load()
        observation = driver.observe(state)
        recent = statistics - self._before if self._before and statistics.proposals >= self._before.proposals else None
        values = driver.coordinates.values(driver.sampler.positions)
        time = state.getTime().value_in_unit(unit.picosecond)
        numbers = [time, *driver.targets, *values, *observation[FORCES:], observation[WEIGHT]]
        counts = (getattr(recent or Statistics(), name) for name in OF_PROPOSALS)
        row = [simulation.currentStep, *(f"{number:.13g}" for number in numbers), *counts]
        if statistics.proposals:  # before the first proposal, the state is not yet one of the chain
            with open(self._path, "a") as file:
                file.write(",".join(map(str, row)) + "\n")
        self._before = statistics


def _driver_of(simulation: app.Simulation) -> Driver:
    if isinstance(simulation, GHMCSimulation):
        return simulation._driver
    if isinstance(simulation.integrator, GHMCIntegrator):
        return simulation.integrator._driver_for(simulation)
    raise GHMCError("ConstraintReporter needs a GHMCSimulation, or a Simulation with a GHMCIntegrator.")


def _statistics_of(simulation: app.Simulation) -> Statistics:
    return (simulation if isinstance(simulation, GHMCSimulation) else simulation.integrator).statistics
