"""Arrays out of an OpenMM Context, quickly. The only module that touches OpenMM's private calls.

The public route wraps every result in a Quantity, which costs more than the forces of a small molecule.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
import openmm
from openmm import State, unit

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .python_forces import original_error

ALL_GROUPS = -1  # as a mask of force groups

_LIBRARY = getattr(openmm, "_openmm", None)  # the compiled module behind OpenMM's Python classes
_GET_STATE = getattr(_LIBRARY, "Context_getState", None)
FAST = _GET_STATE is not None and hasattr(State, "_getVectorAsNumpy")  # whether this build has the private calls
_DIRECT_CALLS = ("Context_setPositions", "Context_getState", "State__getVectorAsNumpy", "State_getPotentialEnergy")
_PUBLIC_GETTERS = {State.Positions: "getPositions", State.Velocities: "getVelocities", State.Forces: "getForces"}
_FORCES = State.Forces
_ENERGY = State.Energy
_LARGEST_SUM_OF_SQUARES = 1e30  # nm²; squares of positions stay finite in single precision


class HasGroups(Protocol):
    """Anything that says, as a mask, which force groups to evaluate."""

    @property
    def groups(self) -> int: ...


def are_usable(positions: Array) -> bool:
    """Return whether OpenMM may be given these positions. NaN, infinity or overflow can hang or crash it."""
    return bool(np.vdot(positions, positions) < _LARGEST_SUM_OF_SQUARES)


def _fill(state: State, kind: int, array: Array) -> None:
    """Copy a State's positions, velocities or forces into an array.

    The private call checks nothing: `array` must be C-contiguous float64 with one row per particle.
    """
    if FAST:
        state._getVectorAsNumpy(kind, array)
    else:
        getter = getattr(state, _PUBLIC_GETTERS[kind])
        array[:] = getter(asNumpy=True).value_in_unit_system(unit.md_unit_system)


def phase_point(state: State, particles: int) -> tuple[Array, Array]:
    """Return a State's positions and velocities, in nm and nm/ps."""
    positions = np.empty((particles, 3))
    velocities = np.empty((particles, 3))
    _fill(state, State.Positions, positions)
    _fill(state, State.Velocities, velocities)
    return positions, velocities


class ForceReader:
    """Evaluates a Context at given positions, into the array `forces`.

    `box` is an array that the caller keeps equal to the Context's box. `evaluations` counts them all.
    """

    def __init__(self, context: openmm.Context, box: Array | None = None) -> None:
        system = context.getSystem()
        self.forces = np.zeros((system.getNumParticles(), 3))
        self.evaluations = 0
        self._context = context
        is_gpu = context.getPlatform().getName() not in ("Reference", "CPU")
        is_periodic = box is not None and box.any()
        self._wrapped_into = box if is_gpu and is_periodic else None
        self._has_sites = any(system.isVirtualSite(i) for i in range(len(self.forces)))
        self._get_state = partial(_GET_STATE, context) if FAST and _GET_STATE else self._public_state

    def _public_state(self, kinds: int, wrapped: bool, groups: int) -> State:
        """Stand in for the private call, with its arguments, in a build that lacks it."""
        return self._context.getState(forces=True, energy=bool(kinds & _ENERGY), groups=groups)

    def place(self, positions: Array) -> None:
        """Set the Context's positions, and put the virtual sites in place."""
        if not are_usable(positions):
            raise GHMCError("The positions hold NaN or infinity. Set a valid state.")
        self._place(positions)

    def _place(self, positions: Array) -> None:
        self._context.setPositions(positions)
        if self._wrapped_into is not None:
            # Now and then a GPU platform wraps the molecules that it is given, which changes the energy of a force of
            # absolute coordinates. Setting the box undoes that.
            self._context.setPeriodicBoxVectors(*self._wrapped_into)
        if self._has_sites:
            self._context.computeVirtualSites()

    def placed(self, positions: Array) -> Array:
        """Return the positions that were last placed, with the virtual sites where OpenMM put them."""
        if self._has_sites:
            positions = np.empty_like(positions)
            _fill(self._context.getState(positions=True), State.Positions, positions)
        return positions

    def bound_to(self, positions: Array, owner: HasGroups) -> Callable[[int], float]:
        """Return `evaluate` as a function of `energy` alone, for one array and whatever `owner.groups` is at the time.

        On a small molecule every call counts, so where nothing else is needed the function goes straight to the
        library, and trusts the sampler to pass finite positions only.
        """
        has_direct_calls = FAST and all(hasattr(_LIBRARY, name) for name in _DIRECT_CALLS)
        if not has_direct_calls or self._has_sites or self._wrapped_into is not None:
            return lambda energy: self.evaluate(positions, energy, owner.groups)
        set_positions, get_state, fill, energy_of = (getattr(_LIBRARY, name) for name in _DIRECT_CALLS)
        context = self._context.this
        forces = self.forces
        kinds = (_FORCES, _FORCES | _ENERGY)  # without the energy, and with it

        def evaluate(energy: int) -> float:
            self.evaluations += 1
            set_positions(context, positions)
            try:
                state = get_state(context, kinds[energy], False, owner.groups).this
            except openmm.OpenMMException as error:
                raise original_error(error) from None
            fill(state, _FORCES, forces)
            return energy_of(state) if energy else 0.0

        return evaluate

    def evaluate(self, positions: Array, energy: int, groups: int = ALL_GROUPS) -> float:
        """Return the energy if asked, else 0. At positions that are not finite, it and the forces are NaN."""
        if not are_usable(positions):
            self.forces.fill(np.nan)
            return np.nan
        self.evaluations += 1
        self._place(positions)
        try:
            state = self._get_state(_FORCES | _ENERGY if energy else _FORCES, False, groups)
        except openmm.OpenMMException as error:
            raise original_error(error) from None
        _fill(state, _FORCES, self.forces)
        return state.getPotentialEnergy()._value if energy else 0.0
