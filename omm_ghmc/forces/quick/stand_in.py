"""Quick forces that follow a Context, and how much cheaper they are than its own."""

from collections.abc import Mapping

import openmm

from omm_ghmc.forces.kernels.mesh import Ewald
from omm_ghmc.support.contexts.changes import update_count
from omm_ghmc.support.contexts.reader import ForceReader
from omm_ghmc.support.errors import warn
from omm_ghmc.support.units import Array

from .forces import QuickForces
from .pairs import NotCovered
from .reading import nonbonded_force, read_parts

# What an evaluation on OpenMM's CPU platform costs, in steps on quick forces. docs/performance.md has the measurements.
_NONBONDED = 11
_CUSTOM = 25
_CUSTOM_WITH_A_TABLE = 150
_GAP = 12  # times that cost
_SHORTEST_GAP = 192  # steps


def evaluation_cost(system: openmm.System) -> int:
    """Return about how many steps on quick forces cost as much as one evaluation on OpenMM's CPU platform.

    It is found from the kinds of force and not by a clock, so that a seeded run repeats.
    """
    cost = _NONBONDED
    for force in system.getForces():
        if isinstance(force, openmm.CustomNonbondedForce):
            cost += _CUSTOM_WITH_A_TABLE if force.getNumTabulatedFunctions() else _CUSTOM
    return cost


def observation_gap(system: openmm.System) -> int:
    """Return the steps between observations at which OpenMM takes a small part of the time."""
    return max(_GAP * evaluation_cost(system), _SHORTEST_GAP)


class StandIn:
    """The quick forces of a Context. Raises NotCovered if our kernels cannot stand in for its System.

    A later change of the System can end that, for as long as `covers` is false.
    """

    def __init__(self, context: openmm.Context) -> None:
        self._context = context
        self._system = context.getSystem()
        self._mesh: Ewald | None = None
        self.gap = observation_gap(self._system)
        self.parameters = dict(context.getParameters())
        self._groups = context.getIntegrator().getIntegrationForceGroups()
        self._updates = update_count(context)
        self._read()

    def _read(self) -> None:
        self._forces: QuickForces | None = None
        self.parts = read_parts(self._system, self.parameters, self._groups)
        self.covers = True

    def follow(self, parameters: Mapping[str, float], groups: int) -> None:
        """Take over any change of the forces, of the global parameters, or of the mask of force groups that count."""
        changed = {name for name, value in parameters.items() if self.parameters.get(name) != value}
        updates = update_count(self._context)
        stale = groups != self._groups or updates != self._updates
        self.parameters = dict(parameters)
        self._groups = groups
        self._updates = updates
        if stale or changed & self.parts.parameters or (changed and not self.covers):
            try:
                self._read()
            except NotCovered as reason:
                if self.covers:
                    warn(f"The System has changed, and its proposals now run on OpenMM's slower forces: {reason}.")
                self.covers = False
        elif changed and self._forces:
            self._forces.others.set_parameters(parameters)

    def ewald(self, positions: Array, box: Array) -> Ewald | None:
        """Return the mesh, if the forces have one. Like OpenMM's, it is chosen once."""
        if not self.parts.alpha:
            return None
        if self._mesh is None:
            # Until its first evaluation, the CPU platform reads uninitialised memory when it is asked for its mesh.
            ForceReader(self._context).evaluate(positions, False)
            _, *shape = nonbonded_force(self._system).getPMEParametersInContext(self._context)
            self._mesh = Ewald(self.parts.alpha, tuple(map(int, shape))).cheapest(box)
        return self._mesh

    def evaluate(self, positions: Array, box: Array, out: Array) -> None:
        """Write the forces to `out`. The virtual sites among the `positions` are put in place."""
        if self._forces is None:
            repeatable = self._context.getPlatform().getName() == "Reference"
            self._forces = QuickForces(self.parts, self.ewald(positions, box), repeatable)
            self._forces.others.set_parameters(self.parameters)
        self._forces.evaluate(positions, box, out)
