# RENAME omm_ghmc.model.suspects -> omm_ghmc.model.diagnostics.suspects
from .diagnostics.suspects import ImageCheck, dihedral_notes

__all__ = ["ImageCheck", "dihedral_notes"]
