"""Structures between ASE's Atoms and a System's axes, by way of the cell that `from_ase` leaves on the Topology."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from openmm import app, unit

from omm_ghmc.forces.ase.cells import Cell
from omm_ghmc.model.readers.structures.formats import Structure
from omm_ghmc.support.errors import GHMCError

if TYPE_CHECKING:
    from ase import Atoms


def is_atoms(candidate: object) -> bool:
    """Return whether an object is ASE's Atoms, without importing ASE."""
    return hasattr(candidate, "get_chemical_symbols") and hasattr(candidate, "pbc")


def as_structures(images: Sequence[Atoms], topology: app.Topology | None, source: str) -> list[Structure]:
    """Return ASE's structures in nm, in the axes of the topology's System. Errors call them `source`."""
    cell = Cell.on(topology)
    own = [atom.element.symbol if atom.element else None for atom in topology.atoms()] if topology else []
    structures = []
    for atoms in images:
        for index, (given, expected) in enumerate(zip(atoms.get_chemical_symbols(), own, strict=False)):
            if expected and given.lower() != expected.lower():
                raise GHMCError(
                    f"Atom {index} of {source} is {given}, but that of the System is {expected}. "
                    "List the atoms in the same order."
                )
        box = None
        if cell.periodic.any() and atoms.pbc.any():
            box = unit.Quantity(cell.box_for(np.array(atoms.cell)).tolist(), unit.nanometer)
        structures.append(Structure(cell.to_openmm(atoms.positions), box=box))
    return structures
