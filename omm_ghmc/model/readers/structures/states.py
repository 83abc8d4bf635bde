"""A serialised State as the start, and how a System takes over what it holds besides positions."""

from collections.abc import Iterator
from pathlib import Path

import openmm

from omm_ghmc.model.readers.files import read_xml
from omm_ghmc.support.contexts.states import PREFIX
from omm_ghmc.support.errors import GHMCError, warn

# Barostats and thermostats have Context parameters too. For each such X, X() gives its name and setDefaultX its value.
_BUILT_IN_PARAMETERS = ("Pressure", "Temperature", "SurfaceTension", "CollisionFrequency")


def read_start_state(path: Path) -> openmm.State:
    """Return the State of a file, which must have positions."""
    state = read_xml(path, openmm.State)
    if not state.getDataTypes() & openmm.State.Positions:
        raise GHMCError(f"The State in {path} has no positions. Write it with saveState, or getState(positions=True).")
    return state


def adopt_as_defaults(system: openmm.System, state: openmm.State) -> None:
    """Make a State's box and parameters those that each new Context of the System begins with."""
    if system.usesPeriodicBoundaryConditions():
        system.setDefaultPeriodicBoxVectors(*state.getPeriodicBoxVectors())
    if not state.getDataTypes() & openmm.State.Parameters:
        return
    parameters = dict(state.getParameters())
    adopted: set[str] = set()
    for outer_force in system.getForces():
        for force in _with_inner_forces(outer_force):
            adopted |= _set_global_parameters(force, parameters)
            adopted |= _set_built_in_parameters(force, parameters)
    left_out = sorted(name for name in parameters if name not in adopted and not name.startswith(PREFIX))
    if left_out:
        warn(
            f"These parameters of the state are left out: {', '.join(left_out)}. The System has no force with them, "
            "or only inside an ATMForce. If they matter, add any missing force, and start from the State itself in "
            "place of the positions."
        )


def _with_inner_forces(force: openmm.Force) -> Iterator[openmm.Force]:
    """Yield a force and its collective variables. OpenMM gives no access to the parameters inside an ATMForce."""
    yield force
    if isinstance(force, openmm.CustomCVForce):
        for number in range(force.getNumCollectiveVariables()):
            yield from _with_inner_forces(force.getCollectiveVariable(number))


def _set_global_parameters(force: openmm.Force, parameters: dict[str, float]) -> set[str]:
    """Set the defaults of those global parameters that the force has, and return their names."""
    if not hasattr(force, "getNumGlobalParameters"):
        return set()
    adopted = set()
    for number in range(force.getNumGlobalParameters()):
        name = force.getGlobalParameterName(number)
        if name in parameters:
            force.setGlobalParameterDefaultValue(number, parameters[name])
            adopted.add(name)
    return adopted


def _set_built_in_parameters(force: openmm.Force, parameters: dict[str, float]) -> set[str]:
    """Set the defaults of a barostat or a thermostat, and return the names of the parameters that were set."""
    adopted = set()
    for kind in _BUILT_IN_PARAMETERS:
        if hasattr(force, kind):
            name = getattr(force, kind)()
            if name in parameters:
                getattr(force, f"setDefault{kind}")(parameters[name])
                adopted.add(name)
    if isinstance(force, openmm.MonteCarloAnisotropicBarostat):
        names = [force.PressureX(), force.PressureY(), force.PressureZ()]
        if all(name in parameters for name in names):
            force.setDefaultPressure(openmm.Vec3(*(parameters[name] for name in names)))
            adopted.update(names)
    return adopted
