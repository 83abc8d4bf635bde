# RENAME omm_ghmc.model.checks -> omm_ghmc.model.diagnostics.checks
from .diagnostics.checks import (
    REFUSED_FORCES,
    check_context,
    check_restraints,
    check_system,
    check_targets,
    with_target,
)

__all__ = ["REFUSED_FORCES", "check_context", "check_restraints", "check_system", "check_targets", "with_target"]
