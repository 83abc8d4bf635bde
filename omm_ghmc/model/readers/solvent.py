"""What solvent a structure has, and which nonbonded method follows from that and from its box."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from openmm import app

from omm_ghmc.geometry.manifold.manifold import components
from omm_ghmc.support.arrays import as_pairs
from omm_ghmc.support.errors import choice, warn
from omm_ghmc.support.files.text import read_text

from .files import kind_of, locate
from .findings import Wording
from .settings import SystemSection

PERIODIC_METHODS = ("CutoffPeriodic", "Ewald", "PME", "LJPME")
METHODS = ("NoCutoff", "CutoffNonPeriodic", *PERIODIC_METHODS)
_OPENMM_DATA = Path(app.__file__).parent / "data"
_IMPLICIT_SOLVENT = re.compile(r'<GBSAOBCForce|<CustomGBForce|customgbforces|<Include file="(implicit/|\w+_obc\.xml)')
_MANY_COPIES = 20  # of a molecule, from which it counts as solvent
_CRYSTAL_SOLVENT = 0.25  # the share of the atoms below which the solvent may be that of a crystal structure


class Solvent(NamedTuple):
    """How many molecules are of a kind that has many copies, and their share of the atoms."""

    molecules: int
    share: float


class Method(NamedTuple):
    """A nonbonded method. If it is only a guess, `doubt` asks the user to decide."""

    name: str
    doubt: str | None = None


def solvent_of(topology: app.Topology) -> Solvent:
    """Count the solvent. Molecules with the same number of atoms are taken to be of one kind."""
    links = [(one.index, other.index) for one, other in topology.bonds()]
    for residue in topology.residues():
        atoms = [atom.index for atom in residue.atoms()]
        links += [(atoms[0], atom) for atom in atoms]  # a file may lack the bonds within a residue
    molecule_of_atom = components(as_pairs(links), topology.getNumAtoms())
    sizes, copies = np.unique(np.bincount(molecule_of_atom), return_counts=True)
    is_solvent = copies >= _MANY_COPIES
    solvent_atoms = sizes[is_solvent] @ copies[is_solvent]
    return Solvent(int(copies[is_solvent].sum()), float(solvent_atoms / topology.getNumAtoms()))


def has_implicit_solvent(section: SystemSection, folder: Path) -> bool:
    """Say whether the settings ask for implicit solvent, or one of the force fields holds it."""
    if section.implicit_solvent:
        return True
    for name in section.forcefield:
        for path in (locate(folder, name), _OPENMM_DATA / name):
            if kind_of(path) == ".xml" and path.is_file() and _IMPLICIT_SOLVENT.search(read_text(path, lenient=True)):
                return True
    return False


def given_method(section: SystemSection) -> str | None:
    """Return OpenMM's spelling of the nonbonded method that the user has chosen, if any."""
    if not section.nonbonded_method:
        return None
    return choice(section.nonbonded_method, METHODS, "nonbonded_method")


def choose_method(
    section: SystemSection, folder: Path, topology: app.Topology, box_is_unit_cell: bool, wording: Wording
) -> Method:
    """Return the given method, or else PME with a box and NoCutoff without one or in implicit solvent.

    `box_is_unit_cell` says that any box is that of a PDB or mmCIF file, and so may be a crystal's.
    """
    is_implicit = has_implicit_solvent(section, folder)
    if is_implicit:
        waters = sum(residue.name == "HOH" for residue in topology.residues())
        if waters >= _MANY_COPIES:
            warn(
                f"The structure has {waters:,} waters, and {wording.reader} adds implicit solvent. Remove one or the "
                "other."
            )
    given = given_method(section)
    if given:
        return Method(given)
    if is_implicit:
        return Method("NoCutoff")
    solvent = solvent_of(topology)
    if topology.getPeriodicBoxVectors() is None:
        if not solvent.molecules:
            return Method("NoCutoff")
        return Method(
            "NoCutoff",
            f"The structure has {solvent.molecules:,} molecules of solvent, but no periodic box. {wording.give} "
            'box = ["3 nm", "3 nm", "3 nm"] with its real lengths, or nonbonded_method = "NoCutoff" for a droplet.',
        )
    if box_is_unit_cell and solvent.share < _CRYSTAL_SOLVENT:
        return Method(
            "PME",
            f"The structure has a unit cell but little or no solvent, as a crystal structure has. {wording.give} "
            'nonbonded_method = "NoCutoff" for the molecule alone, or "PME" to keep that cell as its periodic box.',
        )
    return Method("PME")
