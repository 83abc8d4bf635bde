"""A System from a structure file that ASE reads, and a calculator that is given by name."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import openmm
from openmm import app

from omm_ghmc.model.readers.files import locate
from omm_ghmc.model.readers.settings import SystemSection
from omm_ghmc.model.readers.start import Start
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.files.text import read_text

from .atoms import from_ase, require_ase
from .calculators import NamedCalculator, find_calculator

if TYPE_CHECKING:
    from ase import Atoms

_KEYS = {"structure", "calculator", "calculator_options", "frozen", "index"}
_PLAIN_TEXT = re.compile(r"(?i).*(\.(ext)?xyz|\.vasp|\.cif|\.pdb|\.gen|poscar.*|contcar.*)(\.gz)?")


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


def read_images(path: Path) -> list[Atoms]:
    """Return every structure in a file. ASE tells the format from the file's name and content."""
    import ase.io

    if not path.is_file():
        raise GHMCError(f"Cannot read {path}: there is no such file. Check the path.")
    with tempfile.TemporaryDirectory() as folder:
        readable = path
        if _PLAIN_TEXT.fullmatch(path.name):  # ASE knows no byte-order marks, and no encoding but the locale's
            readable = Path(folder) / re.sub(r"(?i)\.gz$", "", path.name)
            readable.write_text(read_text(path, lenient=True).rstrip() + "\n", encoding="ascii", errors="replace")
        try:
            images = ase.io.read(readable, index=":", do_not_split_by_at_sign=True)
        except Exception as error:  # ASE's readers raise all kinds
            raise GHMCError(
                f"ASE cannot read {path} ({type(error).__name__}: {error}). Check the file, and that its name shows "
                "its format, as .xyz or POSCAR do."
            ) from None
    if not images or not len(images[-1]):
        raise GHMCError(f"{path} holds no atoms. Is it the right file?")
    return images
