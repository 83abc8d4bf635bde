"""Exact constrained sampling and free-energy profiles for OpenMM. Only the names listed here are public."""

from .campaign.integration import slow_growth, thermodynamic_integration
from .campaign.kinetics.api import transmission_coefficient
from .campaign.results.frames import compute_coordinate, load_atoms, load_trajectory
from .campaign.results.logs import profile_from_logs
from .campaign.results.results import load_profile
from .engines.integrator.integrator import GHMCIntegrator
from .engines.reporter import ConstraintReporter
from .engines.simulation.simulation import GHMCSimulation
from .estimators.profiles.profile import Profile
from .geometry.coordinates.coordination import CoordinationNumber
from .geometry.coordinates.force import ForceCoordinate
from .geometry.coordinates.function import FunctionCoordinate
from .geometry.coordinates.funnel import Funnel
from .geometry.coordinates.geometric import Angle, Dihedral, Displacement, Distance, Expression
from .geometry.coordinates.restraint import Restraint
from .model.readers.api import load_system
from .model.readers.ase.atoms import from_ase
from .sampling.statistics import Statistics
from .support.errors import GHMCError, GHMCWarning
from .support.version import __version__

__all__ = [
    "Angle",
    "ConstraintReporter",
    "CoordinationNumber",
    "Dihedral",
    "Displacement",
    "Distance",
    "Expression",
    "ForceCoordinate",
    "FunctionCoordinate",
    "Funnel",
    "GHMCError",
    "GHMCIntegrator",
    "GHMCSimulation",
    "GHMCWarning",
    "Profile",
    "Restraint",
    "Statistics",
    "__version__",
    "compute_coordinate",
    "from_ase",
    "load_atoms",
    "load_profile",
    "load_system",
    "load_trajectory",
    "profile_from_logs",
    "slow_growth",
    "thermodynamic_integration",
    "transmission_coefficient",
]
