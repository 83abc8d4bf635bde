"""Exact constrained sampling and free-energy profiles for OpenMM. Only the names listed here are public."""

from .coordinates.force import ForceCoordinate
from .coordinates.function import FunctionCoordinate
from .coordinates.geometric import Angle, Dihedral, Distance, Expression
from .errors import GHMCError, GHMCWarning
from .sampling.statistics import Statistics
from .simulation.simulation import GHMCSimulation
