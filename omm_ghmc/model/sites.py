# RENAME omm_ghmc.model.sites -> omm_ghmc.model.diagnostics.sites
from .diagnostics.sites import EXTRA_POINT, describe_stranded, inverted_lone_pairs, site_notes, stranded_points

__all__ = ["EXTRA_POINT", "describe_stranded", "inverted_lone_pairs", "site_notes", "stranded_points"]
