"""The settings of the readers, which are the keys of [system] in a job file."""

import re
from typing import Annotated, Any

from pydantic import ConfigDict, StrictBool

from omm_ghmc.support.errors import GHMCError

from .sections import Files, Length, Section, checked, quantity_like, with_unit


def _box(value: Any) -> Any:
    """A file's name, or three lengths and perhaps three angles."""
    if isinstance(value, str) and re.search(r"\.[A-Za-z]{3}\s*$", value):
        return value
    if not isinstance(value, list) or len(value) not in (3, 6):
        raise GHMCError('give three lengths such as ["3 nm", "3 nm", "4 nm"], then perhaps three angles, or a file.')
    return with_unit(value[:3], "1 nm") + with_unit(value[3:], "90 deg")


class SystemSection(Section):
    """Any further key is an option of createSystem."""

    model_config = ConfigDict(extra="allow")

    structure: str | None = None
    forcefield: Files = []
    topology: str | None = None
    system: str | None = None
    state: str | None = None
    include_directory: str | None = None
    defines: Files | dict[str, str | float | bool] = []
    index: str | None = None
    box: Annotated[Any, checked(_box)] = None
    box_angles: Annotated[Any, quantity_like("90 deg")] = None
    constraints: str | None = None
    rigid_water: StrictBool | None = None
    nonbonded_method: str | None = None
    nonbonded_cutoff: Length = None
    switch_distance: Length = None
    force_switch: StrictBool = False
    ewald_error_tolerance: float | None = None
    hydrogen_mass: Annotated[Any, quantity_like("3 amu")] = None
    implicit_solvent: str | None = None
    frozen: Any = None
