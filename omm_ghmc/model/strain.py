# RENAME omm_ghmc.model.strain -> omm_ghmc.model.diagnostics.strain
from .diagnostics.strain import Strain, pulled_apart, strained_bonds

__all__ = ["Strain", "pulled_apart", "strained_bonds"]
