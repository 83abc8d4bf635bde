"""Exact constrained sampling and free-energy profiles for OpenMM. Only the names listed here are public."""

from .coordinates.force import ForceCoordinate
from .coordinates.function import FunctionCoordinate
from .coordinates.geometric import Angle, Dihedral, Distance, Expression
from .errors import GHMCError, GHMCWarning
from .free_energy.profile import Profile
from .sampling.statistics import Statistics
from .simulation.integrator import GHMCIntegrator
from .simulation.reporter import ConstraintReporter
from .simulation.simulation import GHMCSimulation
from .workflow.frames import compute_coordinate, load_trajectory
from .workflow.integration import thermodynamic_integration
from .workflow.logs import profile_from_logs
from .workflow.results import load_profile

__all__ = [
    "Angle",
    "ConstraintReporter",
    "Dihedral",
    "Distance",
    "Expression",
    "ForceCoordinate",
    "FunctionCoordinate",
    "GHMCError",
    "GHMCIntegrator",
    "GHMCSimulation",
    "GHMCWarning",
    "Profile",
    "Statistics",
    "compute_coordinate",
    "load_profile",
    "load_trajectory",
    "profile_from_logs",
    "thermodynamic_integration",
]
