"""Atoms as the user's files name them. OpenMM renames many, renumbers residues and drops segments."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

from openmm import app
from openmm.app.internal.pdbx.reader.PdbxContainers import DataCategory, DataContainer
from openmm.app.internal.pdbx.reader.PdbxReader import PdbxReader

from omm_ghmc.model.topology import number_of

_CRD_COLUMNS = 9  # up to the residue's number


@dataclass(frozen=True)
class Names:
    """One file's spelling, with an entry for each atom. A file leaves empty the lists that it has nothing for."""

    atoms: tuple[str, ...]
    residues: tuple[str, ...]
    numbers: tuple[str, ...] = ()  # of the residues, with any insertion code
    segments: tuple[str, ...] = ()
    chains: tuple[tuple[int, str], ...] = ()  # index and letter


class _Row(NamedTuple):
    """The names on one atom's line of a PDB or mmCIF file."""

    atom: str
    residue: str
    segment: str = ""


def merged(spellings: Sequence[Names]) -> Names:
    """Return names that take each list from the first spelling that has it."""
    lists = {}
    for field in fields(Names):
        candidates = [getattr(names, field.name) for names in spellings]
        lists[field.name] = next((candidate for candidate in candidates if candidate), ())
    return Names(**lists)  # type: ignore[arg-type]


def names_in_topology(topology: app.Topology) -> Names:
    """Return the names as a Topology has them."""
    atoms = list(topology.atoms())
    return Names(
        atoms=tuple(atom.name for atom in atoms),
        residues=tuple(atom.residue.name for atom in atoms),
        numbers=tuple(number_of(atom.residue) for atom in atoms),
        chains=tuple((atom.residue.chain.index, str(atom.residue.chain.id)) for atom in atoms),
    )


def _respelled(topology: app.Topology, rows: list[_Row]) -> Names:
    """Return the topology's names with those of the rows put in, if the rows are the atoms that OpenMM kept."""
    names = names_in_topology(topology)
    if len(rows) != len(names.atoms):
        return names
    atoms, residues, segments = zip(*rows, strict=True)
    return replace(names, atoms=atoms, residues=residues, segments=segments if any(segments) else ())


def names_in_pdb(text: str, topology: app.Topology) -> Names:
    """Return the names in the first model of a PDB file, of which OpenMM has made `topology`."""
    first_model = re.split(r"(?m)^END", text)[0]
    rows = []
    present_residue = ""
    seen_in_residue: set[str] = set()
    for line in re.findall(r"(?m)^(?:ATOM  |HETATM).*", first_model):
        name = line[12:16]
        has_alternate_locations = line[16] != " "
        chain_and_number = line[21:27]
        if chain_and_number != present_residue:
            present_residue = chain_and_number
            seen_in_residue = set()
        if not (has_alternate_locations and name in seen_in_residue):  # OpenMM keeps one location of an atom
            rows.append(_Row(name.strip(), residue=line[17:21].strip(), segment=line[72:76].strip()))
        seen_in_residue.add(name)
    return _respelled(topology, rows)


def names_in_cif(text: str, topology: app.Topology) -> Names:
    """Return the author's names and chains. OpenMM takes the label's chains where the file has more of those."""
    blocks: list[DataContainer] = []
    PdbxReader(io.StringIO(text)).read(blocks)
    table = blocks[0].getObj("atom_site")
    serial_column = table.getAttributeIndex("id")
    atom_column = _authors_column(table, "atom")
    residue_column = _authors_column(table, "comp")
    chain_column = _authors_column(table, "asym")
    remaining = iter(table.getRowList())
    rows = []
    chains = []
    for atom in topology.atoms():
        row = next(row for row in remaining if row[serial_column] == atom.id)  # skips what OpenMM left out
        rows.append(_Row(row[atom_column], row[residue_column]))
        chains.append((atom.residue.chain.index, row[chain_column]))
    return replace(_respelled(topology, rows), chains=tuple(chains))


def _authors_column(table: DataCategory, item: str) -> int:
    """Return the column of an mmCIF table with the author's name for an item, or failing that with its label."""
    if f"auth_{item}_id" in table.getAttributeList():
        return table.getAttributeIndex(f"auth_{item}_id")
    return table.getAttributeIndex(f"label_{item}_id")


def names_in_gro(file: app.GromacsGroFile) -> Names:
    """Return the names in a .gro file."""
    return Names(tuple(file.atomNames), tuple(file.residueNames), numbers=tuple(map(str, file.residueIds)))


def names_in_crd(text: str) -> Names | None:
    """Return the names in CHARMM's .crd file, or None if its columns run together or some are missing."""
    lines = [line for line in text.split("\n") if line.strip() and not line.startswith("*")]
    rows = [line.split() for line in lines[1:]]  # after the number of atoms
    if any(len(row) < _CRD_COLUMNS for row in rows):
        return None
    return _from_columns(rows, atom=3, residue=2, number=8, segment=7)


def names_in_psf(text: str) -> Names:
    """Return the names in the NATOM section of a .psf file."""
    header = re.search(r"(\d+)\s+!NATOM.*\n", text)
    if header is None:
        return Names((), ())
    *atom_lines, _rest = text[header.end() :].split("\n", int(header[1]))
    return _from_columns([line.split() for line in atom_lines], atom=4, residue=3, number=2, segment=1)


def _from_columns(rows: list[list[str]], *, atom: int, residue: int, number: int, segment: int) -> Names:
    return Names(
        atoms=tuple(row[atom] for row in rows),
        residues=tuple(row[residue] for row in rows),
        numbers=tuple(row[number] for row in rows),
        segments=tuple(row[segment] for row in rows),
    )


def names_in_prmtop(file: app.AmberPrmtopFile) -> Names:
    """Return the names in a .prmtop file."""
    raw = file._prmtop
    atoms = range(raw.getNumAtoms())
    return Names(
        atoms=tuple(raw.getAtomName(atom) for atom in atoms),
        residues=tuple(raw.getResidueLabel(iAtom=atom) for atom in atoms),
    )
