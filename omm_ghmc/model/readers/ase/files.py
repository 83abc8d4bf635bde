"""A System from a structure file that ASE reads, and a calculator that is given by name."""

from __future__ import annotations

from pathlib import Path

import openmm
from openmm import app

from omm_ghmc.model.readers.files import locate
from omm_ghmc.model.readers.settings import SystemSection
from omm_ghmc.model.readers.start import Start
from omm_ghmc.model.readers.structures.ase_files import read_images
from omm_ghmc.support.errors import GHMCError, warn

from .atoms import from_ase, require_ase
from .calculators import NamedCalculator, find_calculator

_KEYS = {"structure", "calculator", "calculator_options", "frozen", "index"}


def read_with_calculator(section: SystemSection, folder: Path) -> tuple[app.Topology, openmm.System, Start]:
    """Return the System of settings that name a calculator, and its start."""
    if section.calculator is None:
        raise GHMCError('calculator_options needs a calculator, such as calculator = "emt".')
    unused = section.model_fields_set - _KEYS
    if unused:
        raise GHMCError(
            f"With a calculator, '{min(unused)}' would do nothing: the structure gives the atoms and the cell, and "
            "calculator_options the rest. Remove it."
        )
    if section.structure is None:
        raise GHMCError("A calculator needs a structure: any file that ASE reads, such as .xyz or POSCAR.")
    require_ase()
    find_calculator(section.calculator)
    path = locate(folder, section.structure)
    images = read_images(path)
    if len(images) > 1:
        warn(f"{path} holds {len(images)} structures. The last is used, as ASE would.")
    make = NamedCalculator(section.calculator, section.calculator_options)
    topology, system, positions = from_ase(images[-1], calculator=make)
    return topology, system, Start(positions, topology.getPeriodicBoxVectors(), structure=None)
