"""The settings of the readers: the keys of [system] in a job file, and the keywords of `load_system`."""

import re
from typing import Annotated

from openmm import unit
from pydantic import ConfigDict, StrictBool

from omm_ghmc.support.errors import GHMCError

from .sections import Length, Section, Strings, checked, quantities_like, with_unit

# A further option of createSystem whose name has one of these endings is a quantity. The examples are in the units
# that OpenMM gives to a bare number.
QUANTITY_OPTIONS = {"Cutoff": "1 nm", "Mass": "1 amu", "Conc": "0.15 M", "Kappa": "1/nm"}


def _box(value: object) -> str | list[unit.Quantity]:
    """Return a file's name, or three lengths and perhaps three angles."""
    if isinstance(value, str) and re.search(r"\.[A-Za-z]{3}\s*$", value):
        return value
    if not isinstance(value, list) or len(value) not in (3, 6):
        raise GHMCError('give three lengths such as ["3 nm", "3 nm", "4 nm"], then perhaps three angles, or a file.')
    lengths = [with_unit(length, "1 nm") for length in value[:3]]
    angles = [with_unit(angle, "90 deg") for angle in value[3:]]
    return lengths + angles


class SystemSection(Section):
    """Which files to read, and how to build their System. docs/job-files.md describes each key.

    Any further key is an option of createSystem.
    """

    model_config = ConfigDict(extra="allow")

    structure: str | None = None
    forcefield: Strings = []
    topology: str | None = None
    system: str | None = None
    state: str | None = None
    include_directory: str | None = None
    defines: Strings | dict[str, str | float | bool] = []
    index: str | None = None
    box: Annotated[str | list[unit.Quantity] | None, checked(_box)] = None
    box_angles: Annotated[list[unit.Quantity] | None, quantities_like("90 deg")] = None
    constraints: str | None = None
    rigid_water: StrictBool | None = None
    nonbonded_method: str | None = None
    nonbonded_cutoff: Length = None
    switch_distance: Length = None
    force_switch: StrictBool = False
    ewald_error_tolerance: float | None = None
    hydrogen_mass: Annotated[unit.Quantity | None, quantities_like("3 amu")] = None
    implicit_solvent: str | None = None
    frozen: object = None  # a selection, an index or a list of indices
    calculator: str | None = None
    calculator_options: dict[str, object] = {}
