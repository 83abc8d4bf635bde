"""Exact constrained sampling and free-energy profiles for OpenMM. Only the names listed here are public."""

from .analysis.frames import compute_coordinate, load_trajectory
from .analysis.logs import profile_from_logs
from .analysis.reporter import ConstraintReporter
from .analysis.results import load_profile
from .campaign.integration import slow_growth, thermodynamic_integration
from .coordinates.force import ForceCoordinate
from .coordinates.function import FunctionCoordinate
from .coordinates.geometric import Angle, Dihedral, Displacement, Distance, Expression
from .coordinates.restraint import Restraint
from .errors import GHMCError, GHMCWarning
from .free_energy.profile import Profile
from .integrator.integrator import GHMCIntegrator
from .sampling.statistics import Statistics
from .simulation.simulation import GHMCSimulation

__all__ = [
    "Angle",
    "ConstraintReporter",
    "Dihedral",
    "Displacement",
    "Distance",
    "Expression",
    "ForceCoordinate",
    "FunctionCoordinate",
    "GHMCError",
    "GHMCIntegrator",
    "GHMCSimulation",
    "GHMCWarning",
    "Profile",
    "Restraint",
    "Statistics",
    "compute_coordinate",
    "load_profile",
    "load_trajectory",
    "profile_from_logs",
    "slow_growth",
    "thermodynamic_integration",
]
