"""ConstraintReporter, and the format of its logs."""

import hashlib
import json
import os
from pathlib import Path

import openmm
from openmm import app, unit

from omm_ghmc.geometry.coordinates.label import Label
from omm_ghmc.model.pressure import describe_pressure, volume_modes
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


def measured_columns(held: int) -> list[str]:
    """Return the names of a log's columns for `held` coordinates, up to the counts of proposals that end each row."""
    of_coordinates = [f"{name}{k + 1}" for name in ("target", "value", "force") for k in range(held)]
    return ["step", "time_ps", *of_coordinates, "weight"]


class ConstraintReporter:
    """Logs each held coordinate with its constraint force, the Fixman weight and the proposals' outcomes, as CSV.

    Add it to the `reporters` of a `GHMCSimulation`, or of a Simulation with a `GHMCIntegrator`. `profile_from_logs`
    turns the logs of several targets into a profile.

    Parameters
    ----------
    file : str or path
        The log, in a folder that exists. A log that is there already is never overwritten.
    reportInterval : int
        The number of time steps between rows.
    append : bool, default False
        Whether to continue an existing log, which must be of the same coordinates and temperature.

    Notes
    -----
    The first line is a comment that describes the simulation, and the second names the columns. Those of a
    coordinate end in its number, counted from 1.

    ``step``, ``time_ps``
        The simulation's step, and its time in ps.
    ``target1``, ``value1``
        Where the coordinate is held, and where it is, in nm or rad.
    ``force1``
        λ, whose mean is +dF_rigid/dz, in kJ/mol per nm or per rad.
    ``weight``
        Z^(-1/2), whose mean gives the Fixman term.
    ``proposals``, ``accepted`` and the rest
        The counts of `Statistics`, since the row before.

    Examples
    --------
    >>> from omm_ghmc import ConstraintReporter, Distance, GHMCSimulation
    >>> simulation = GHMCSimulation(
    ...     topology, system, temperature=300, timestep=0.002, constraints=[(Distance(0, 1), 0.35)], seed=1)
    >>> simulation.context.setPositions(positions)
    >>> simulation.reporters.append(ConstraintReporter("pair.csv", 50))
    >>> simulation.step(200)
    >>> from pathlib import Path
    >>> Path("pair.csv").read_text().splitlines()[1].split(",")[:6]
    ['step', 'time_ps', 'target1', 'value1', 'force1', 'weight']
    """

    def __init__(self, file: str | os.PathLike[str], reportInterval: int, append: bool = False) -> None:
        self._path = Path(file)
        self._interval = units.integer(reportInterval, "reportInterval", 1)
        if not self._path.parent.is_dir():
            raise GHMCError(f"The folder {self._path.parent} does not exist. Create it first.")
        if not append and self._path.exists() and self._path.stat().st_size:
            raise GHMCError(f"{self._path} already exists. Pass append=True to continue it, or choose another name.")
        self._temperature: float | None = None
        self._pressure: str | None = None
        self._before: Statistics | None = None  # the counts at the last row; None until the log is begun

    def describeNextReport(self, simulation: app.Simulation) -> dict[str, object]:
        """Tell OpenMM when the next row is due, and what it needs. The first call begins the log.

        Parameters
        ----------
        simulation : openmm.app.Simulation
            The simulation that is reported on.

        Returns
        -------
        dict
            The number of steps until the next row, and the parts of the State that it needs.
        """
        if self._before is None:
            self._begin(_driver_of(simulation))
            self._before = _statistics_of(simulation)
        return {
            "steps": self._interval - simulation.currentStep % self._interval,
            "periodic": False,
            "include": ["forces"],
        }

    def report(self, simulation: app.Simulation, state: openmm.State) -> None:
        """Write a row. OpenMM calls this.

        Parameters
        ----------
        simulation : openmm.app.Simulation
            The simulation that is reported on.
        state : openmm.State
            Its present State, with the forces.
        """
        driver = _driver_of(simulation)
        statistics = _statistics_of(simulation)
        if driver.settings.temperature != self._temperature:
            raise GHMCError(f"The temperature has changed since {self._path} was begun. Start a new log.")
        if _pressure_of(driver) != self._pressure:
            raise GHMCError(f"The pressure has changed since {self._path} was begun. Start a new log.")
        driver.load()
        observation = driver.observe(state)
        values = driver.coordinates.values(driver.sampler.positions)
        time = state.getTime().value_in_unit(unit.picosecond)
        measured = [time, *driver.targets, *values, *observation[FORCES:], observation[WEIGHT]]

        recent = Statistics()
        if self._before is not None and statistics.proposals >= self._before.proposals:  # a checkpoint can go back
            recent = statistics - self._before
        cells = [str(simulation.currentStep)]
        cells += [f"{number:.13g}" for number in measured]
        cells += [str(getattr(recent, name)) for name in OF_PROPOSALS]
        if statistics.proposals:  # before the first proposal, the state is not yet one of the chain
            with open(self._path, "a") as file:
                file.write(",".join(cells) + "\n")
        self._before = statistics

    def _begin(self, driver: Driver) -> None:
        """Write the header of a new log, or check that of a log which is continued."""
        driver.settings.check_mean_force(len(driver.inequalities.lower) > 0, "ConstraintReporter")
        if not driver.coordinates.coordinates:
            raise GHMCError("ConstraintReporter needs a simulation that holds a coordinate. Pass constraints=[...].")
        header = _header(driver).encode()
        self._temperature = driver.settings.temperature
        self._pressure = _pressure_of(driver)
        with open(self._path, "a+b") as file:
            file.seek(0)
            content = file.read()
            if not content:
                file.write(header)
            elif content.startswith(header):
                file.truncate(content.rindex(b"\n") + 1)  # drops a row that a kill cut short
            else:
                raise GHMCError(
                    f"{self._path} logs other coordinates or another temperature, or another program has saved it. "
                    "Choose another name."
                )


def _pressure_of(driver: Driver) -> str | None:
    """Return the pressure in words, or None at constant volume."""
    if not driver.volume_moves:
        return None
    return describe_pressure(volume_modes(driver.model, driver.settings, dict(driver.context.getParameters())))


def _header(driver: Driver) -> str:
    """Return a log's first two lines. A log is continued only under the same ones, so their text must not change."""
    coordinates = driver.coordinates.coordinates
    about = {
        "format_version": FORMAT_VERSION,
        "temperature": driver.settings.temperature,
        "labels": [Label.of(coordinate).for_a_log() for coordinate in coordinates],
        "coordinates": list(map(repr, coordinates)),
        "biased": driver.settings.scheme == "unadjusted",
        "meaning": _MEANING,
    }
    if driver.parts.variant.mass is not None:
        about["mass_matrix"] = hashlib.sha256(driver.parts.variant.mass.tobytes()).hexdigest()[:12]
    pressure = _pressure_of(driver)
    if pressure:
        about["pressure"] = pressure
    if driver.parts.restraints:
        about["restraints"] = list(map(repr, driver.parts.restraints))
    columns = [*measured_columns(len(coordinates)), *OF_PROPOSALS]
    return f"{PREFIX}{json.dumps(about)}\n{','.join(columns)}\n"


def _driver_of(simulation: app.Simulation) -> Driver:
    """Return the Driver behind either kind of simulation."""
    if isinstance(simulation, GHMCSimulation):
        return simulation._driver
    if isinstance(simulation.integrator, GHMCIntegrator):
        return simulation.integrator._driver_for(simulation)
    raise GHMCError("ConstraintReporter needs a GHMCSimulation, or a Simulation with a GHMCIntegrator.")


def _statistics_of(simulation: app.Simulation) -> Statistics:
    """Return the counts so far of either kind of simulation."""
    if isinstance(simulation, GHMCSimulation):
        return simulation.statistics
    return simulation.integrator.statistics
