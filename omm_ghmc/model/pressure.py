"""The ensemble that `pressure`, or a barostat in the System, asks for."""

from collections.abc import Mapping

import openmm

from omm_ghmc.forces.cutoffs import forces_with_cutoff
from omm_ghmc.sampling.moves.volume import Mode
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.errors import GHMCError

from .model import Model

_BAR = 0.0602214076  # kJ/mol/nm³
_ISOTROPIC = (1 / 3, 1 / 3, 1 / 3)  # the powers of a Mode


def barostat_is_on(context: openmm.Context) -> bool:
    """Return whether a barostat acts in the Context. OpenMM follows a new frequency without being reinitialised."""
    has_one = any(name.startswith("MonteCarloPressure") for name in context.getParameters())
    return has_one and barostat_of(context.getSystem()) is not None


def barostat_of(system: openmm.System) -> openmm.Force | None:
    """Return the System's barostat, or None. A frequency of 0 turns one off. Do not keep it: the System owns it."""
    found = [force for force in system.getForces() if "Barostat" in type(force).__name__ and force.getFrequency()]
    if len(found) > 1:
        raise GHMCError(f"The System has {len(found)} barostats. Keep one.")
    return found[0] if found else None


def volume_modes(model: Model, settings: ChainSettings, parameters: Mapping[str, float]) -> list[Mode]:
    """Return the ways in which the box may change. There are none at constant volume.

    `parameters` are a Context's, which replace the barostat's defaults. A barostat that disagrees with the settings
    is refused.
    """
    barostat = barostat_of(model.system)
    if barostat is None and settings.pressure is None:
        return []
    if not model.periodic:
        raise GHMCError(
            "Constant pressure needs a periodic box. Use a periodic nonbonded method, or drop the pressure."
        )
    if barostat is None:
        return [Mode(_ISOTROPIC, (settings.pressure or 0) * _BAR)]
    kind = type(barostat).__name__
    temperature = parameters.get(barostat.Temperature(), barostat.getDefaultTemperature()._value)
    if abs(temperature - settings.temperature) > 1e-6 * temperature:
        raise GHMCError(
            f"The {kind} is set to {temperature:g} K, but temperature is {settings.temperature:g} K. Use one."
        )
    modes = _modes_of(barostat, parameters)
    if settings.pressure is not None:
        for mode in modes:
            bars = mode.pressure / _BAR
            if abs(bars - settings.pressure) > 1e-9 * abs(settings.pressure):
                raise GHMCError(f"pressure is {settings.pressure:g} bar, but the {kind} has {bars:g}. Drop one.")
    return modes


def _modes_of(barostat: openmm.Force, parameters: Mapping[str, float]) -> list[Mode]:
    """Return the ways in which a barostat changes the box. One that is not offered is refused."""
    if isinstance(barostat, openmm.MonteCarloBarostat):
        return [Mode(_ISOTROPIC, _pressure_of(barostat, parameters))]
    if isinstance(barostat, openmm.MonteCarloAnisotropicBarostat):
        return _anisotropic_modes(barostat, parameters)
    if isinstance(barostat, openmm.MonteCarloMembraneBarostat):
        return _membrane_modes(barostat, parameters)
    raise GHMCError(
        f"The System has a {type(barostat).__name__}, which is not offered. For constant pressure, use OpenMM's "
        "isotropic, anisotropic or membrane barostat."
    )


def _pressure_of(barostat: openmm.Force, parameters: Mapping[str, float]) -> float:
    """Return the pressure, in kJ/mol/nm³, of a barostat that has only one."""
    return _BAR * parameters.get(barostat.Pressure(), barostat.getDefaultPressure()._value)


def _anisotropic_modes(barostat: openmm.MonteCarloAnisotropicBarostat, parameters: Mapping[str, float]) -> list[Mode]:
    """Return a mode for each side that the barostat scales."""
    names = barostat.PressureX(), barostat.PressureY(), barostat.PressureZ()
    is_scaled = barostat.getScaleX(), barostat.getScaleY(), barostat.getScaleZ()
    defaults = barostat.getDefaultPressure()._value
    modes = []
    for axis, powers in enumerate([(1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)]):
        if is_scaled[axis]:
            modes.append(Mode(powers, _BAR * parameters.get(names[axis], defaults[axis])))
    return modes


def _membrane_modes(barostat: openmm.MonteCarloMembraneBarostat, parameters: Mapping[str, float]) -> list[Mode]:
    """Return one or two modes for the area, and one for the height if that is free."""
    pressure = _pressure_of(barostat, parameters)
    tension = _BAR * parameters.get(barostat.SurfaceTension(), barostat.getDefaultSurfaceTension()._value)
    lateral = [(0.5, 0.5)] if barostat.getXYMode() == barostat.XYIsotropic else [(1.0, 0.0), (0.0, 1.0)]
    height = -1.0 if barostat.getZMode() == barostat.ConstantVolume else 0.0
    modes = [Mode((x, y, height), pressure, tension) for x, y in lateral]
    if barostat.getZMode() == barostat.ZFree:
        modes.append(Mode((0, 0, 1), pressure, tension))
    return modes


def shortest_side(system: openmm.System) -> float:
    """Return the least side in nm that the box may have. OpenMM refuses one of less than twice a cutoff."""
    periodic = (force for force in forces_with_cutoff(system) if force.usesPeriodicBoundaryConditions())
    return 2 * max((force.getCutoffDistance()._value for force in periodic), default=0.0)


def describe_pressure(modes: list[Mode]) -> str:
    """Return the ensemble in words, such as "1 bar, isotropic". Logs hold this text, so it must not change."""
    distinct_pressures = dict.fromkeys(f"{mode.pressure / _BAR:g}" for mode in modes)
    shape = "isotropic" if modes[0].powers == _ISOTROPIC else "anisotropic"
    text = f"{' and '.join(distinct_pressures)} bar, {shape}"
    if modes[0].tension:
        text += f", surface tension {modes[0].tension / _BAR:g} bar nm"
    return text
