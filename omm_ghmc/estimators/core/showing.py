"""The former name of DisplayUnits."""  # RENAME

from .display_units import DisplayUnits as Shown

__all__ = ["Shown"]
