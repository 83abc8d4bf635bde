"""The ensemble that `pressure`, or a barostat in the System, asks for."""

from collections.abc import Mapping
from typing import Any

import openmm

from omm_ghmc.forces.cutoffs import forces_with_cutoff
from omm_ghmc.sampling.moves.volume import Mode
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.errors import GHMCError

from .model import Model

_BAR = 0.0602214076  # kJ/mol/nm³
_EVENLY = (1 / 3, 1 / 3, 1 / 3)


def barostat_is_on(context: openmm.Context) -> bool:
    """Return whether a barostat acts in the Context. OpenMM follows a new frequency without being reinitialised."""
    has_one = any(name.startswith("MonteCarloPressure") for name in context.getParameters())
    return has_one and barostat_of(context.getSystem()) is not None


def barostat_of(system: openmm.System) -> Any:
    """Return the System's barostat, or None. A frequency of 0 turns one off. Do not keep it: the System owns it."""
    found = [force for force in system.getForces() if "Barostat" in type(force).__name__ and force.getFrequency()]
    if len(found) > 1:
        raise GHMCError(f"The System has {len(found)} barostats. Keep one.")
    return found[0] if found else None


def volume_modes(model: Model, settings: ChainSettings, parameters: Mapping[str, float]) -> list[Mode]:
    """Empty at constant volume. `parameters` are a Context's, which replace the barostat's defaults."""
    barostat = barostat_of(model.system)
    if barostat is None and settings.pressure is None:
        return []
    if not model.periodic:
        raise GHMCError(
            "Constant pressure needs a periodic box. Use a periodic nonbonded method, or drop the pressure."
        )
    if barostat is None:
        return [Mode(_EVENLY, (settings.pressure or 0) * _BAR)]
    kind, temperature = (
        type(barostat).__name__,
        parameters.get(barostat.Temperature(), barostat.getDefaultTemperature()._value),
    )
    if abs(temperature - settings.temperature) > 1e-6 * temperature:
        raise GHMCError(
            f"The {kind} is set to {temperature:g} K, but temperature is {settings.temperature:g} K. Use one."
        )
    modes = _modes_of(barostat, parameters)
    for mode in modes:
        if settings.pressure is not None and abs(mode.pressure / _BAR - settings.pressure) > 1e-9 * abs(
            settings.pressure
        ):
            raise GHMCError(
                f"pressure is {settings.pressure:g} bar, but the {kind} has {mode.pressure / _BAR:g}. Drop one."
            )
    return modes


def _modes_of(barostat: Any, parameters: Mapping[str, float]) -> list[Mode]:
    if isinstance(barostat, openmm.MonteCarloAnisotropicBarostat):
        names = barostat.PressureX(), barostat.PressureY(), barostat.PressureZ()
        scaled = barostat.getScaleX(), barostat.getScaleY(), barostat.getScaleZ()
        return [
            Mode((k == 0, k == 1, k == 2), _BAR * parameters.get(names[k], barostat.getDefaultPressure()._value[k]))
            for k in range(3)
            if scaled[k]
        ]
    if not isinstance(barostat, openmm.MonteCarloBarostat | openmm.MonteCarloMembraneBarostat):
        raise GHMCError(
            f"The System has a {type(barostat).__name__}, which is not offered. For constant pressure, use OpenMM's "
            "isotropic, anisotropic or membrane barostat."
        )
    pressure = _BAR * parameters.get(barostat.Pressure(), barostat.getDefaultPressure()._value)
    if isinstance(barostat, openmm.MonteCarloBarostat):
        return [Mode(_EVENLY, pressure)]
    tension = _BAR * parameters.get(barostat.SurfaceTension(), barostat.getDefaultSurfaceTension()._value)
    lateral = [(0.5, 0.5)] if barostat.getXYMode() == barostat.XYIsotropic else [(1.0, 0.0), (0.0, 1.0)]
    height = -1.0 if barostat.getZMode() == barostat.ConstantVolume else 0.0
    modes = [Mode((x, y, height), pressure, tension) for x, y in lateral]
    return modes + [Mode((0, 0, 1), pressure, tension)] * (barostat.getZMode() == barostat.ZFree)


def shortest_side(system: openmm.System) -> float:
    """OpenMM refuses a box of less than twice a cutoff."""
    periodic = (force for force in forces_with_cutoff(system) if force.usesPeriodicBoundaryConditions())
    return 2 * max((force.getCutoffDistance()._value for force in periodic), default=0.0)


def describe_pressure(modes: list[Mode]) -> str:
    pressures = " and ".join(dict.fromkeys(f"{mode.pressure / _BAR:g}" for mode in modes))
    shape = "isotropic" if modes[0].powers == _EVENLY else "anisotropic"
    return f"{pressures} bar, {shape}" + f", surface tension {modes[0].tension / _BAR:g} bar nm" * bool(
        modes[0].tension
    )
