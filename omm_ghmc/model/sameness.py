# RENAME omm_ghmc.model.sameness -> omm_ghmc.model.diagnostics.sameness
from .diagnostics.sameness import physical_difference

__all__ = ["physical_difference"]
