"""Atoms as the user's files name them. OpenMM renames many, renumbers residues and drops segments."""

import io
import re
from dataclasses import dataclass, replace
from typing import Any

from openmm import app
from openmm.app.internal.pdbx.reader.PdbxReader import PdbxReader

from omm_ghmc.model.topology import number_of, rebuild, standard_atom_name, standard_residue_name


@dataclass(frozen=True)
class Names:
    """An entry for each atom. A file leaves empty the lists that it has nothing for."""

    atoms: tuple[str, ...]
    residues: tuple[str, ...]
    numbers: tuple[str, ...] = ()
    segments: tuple[str, ...] = ()
    chains: tuple[tuple[int, str], ...] = ()  # index and letter


def names_in_topology(topology: app.Topology) -> Names:
    atoms = list(topology.atoms())
    return Names(
        tuple(atom.name for atom in atoms),
        tuple(atom.residue.name for atom in atoms),
        tuple(number_of(atom.residue) for atom in atoms),
        chains=tuple((atom.residue.chain.index, str(atom.residue.chain.id)) for atom in atoms),
    )


def _respelled(topology: app.Topology, rows: list[tuple[str, str, str]]) -> Names:
    """With the atom name, residue name and segment of each row, if the rows are the atoms that OpenMM kept."""
    names = names_in_topology(topology)
    if len(rows) != len(names.atoms):
        return names
    atoms, residues, segments = zip(*rows, strict=True)
    return replace(names, atoms=atoms, residues=residues, segments=segments if any(segments) else ())


def names_in_pdb(text: str, topology: app.Topology) -> Names:
    rows, seen, residue = [], set[str](), ""
    for line in re.findall(r"(?m)^(?:ATOM  |HETATM).*", re.split(r"(?m)^END", text)[0]):
        if line[21:27] != residue:
            residue, seen = line[21:27], set()
        if line[16] == " " or line[12:16] not in seen:  # OpenMM keeps one of an atom's alternate locations
            rows.append((line[12:16].strip(), line[17:21].strip(), line[72:76].strip()))
        seen.add(line[12:16])
    return _respelled(topology, rows)


def names_in_cif(text: str, topology: app.Topology) -> Names:
    """The author's names and chains. OpenMM takes the label's chains where the file has more of those."""
    blocks: list[Any] = []
    PdbxReader(io.StringIO(text)).read(blocks)
    table = blocks[0].getObj("atom_site")
    serial = table.getAttributeIndex("id")
    name, residue, chain = (
        table.getAttributeIndex(f"{'auth' if f'auth_{key}_id' in table.getAttributeList() else 'label'}_{key}_id")
        for key in ("atom", "comp", "asym")
    )
    rest = iter(table.getRowList())
    rows = [next(row for row in rest if row[serial] == atom.id) for atom in topology.atoms()]
    names = _respelled(topology, [(row[name], row[residue], "") for row in rows])
    return replace(names, chains=tuple((index, row[chain]) for (index, _), row in zip(names.chains, rows, strict=True)))


def names_in_gro(file: app.GromacsGroFile) -> Names:
    return Names(tuple(file.atomNames), tuple(file.residueNames), tuple(map(str, file.residueIds)))


def _from_columns(rows: list[Any], *columns: int) -> Names:
    lists: list[Any] = [tuple(row[column] for row in rows) for column in columns]
    return Names(*lists)


def names_in_crd(text: str) -> Names | None:
    rows = [line.split() for line in text.split("\n") if line.strip() and not line.startswith("*")][1:]
    if any(len(row) < 9 for row in rows):
        return None
    return _from_columns(rows, 3, 2, 8, 7)


def names_in_psf(text: str) -> Names:
    header = re.search(r"(\d+)\s+!NATOM.*\n", text)
    rows = [line.split() for line in text[header.end() :].split("\n", int(header[1]))[:-1]] if header else []
    return _from_columns(rows, 4, 3, 2, 1)


def names_in_prmtop(file: Any) -> Names:
    raw = file._prmtop
    atoms = range(raw.getNumAtoms())
    return Names(tuple(map(raw.getAtomName, atoms)), tuple(raw.getResidueLabel(iAtom=i) for i in atoms))


def merged(spellings: list[Names]) -> Names:
    """Each list from the first spelling that has it."""
    return Names(*(next(filter(None, lists), ()) for lists in zip(*(vars(n).values() for n in spellings), strict=True)))


def named(topology: app.Topology, names: Names) -> app.Topology:
    """The same atoms, residues and bonds under other names."""
    chains: list[Any] = []
    before = None
    for residue in (residue for residue in topology.residues() if len(residue)):
        atoms = list(residue.atoms())
        first = atoms[0].index
        if names.chains[first] != before:
            before = names.chains[first]
            chains.append([before[1], []])
        members = [[names.atoms[atom.index], atom.element and atom.element.symbol] for atom in atoms]
        chains[-1][1].append([names.residues[first], names.numbers[first], members, *names.segments[first : first + 1]])
    return rebuild({"chains": chains, "bonds": [(a.index, b.index) for a, b in topology.bonds()]})


def topology_from(names: Names, masses: list[float], molecules: Any) -> app.Topology:
    """For a structure file that has names but no bonds. Elements are guessed from names and masses.

    Names become the standard ones, as in OpenMM's own readers. Neighbours that share a residue's name and number are
    told apart where an atom's name comes again in another of the `molecules`, which has a label for each atom.
    """
    topology, before = app.Topology(), None
    chain = topology.addChain()
    elements = {mass: app.Element.getByMass(mass) for mass in set(masses) if mass}
    seen: dict[str, int] = {}
    for i, mass in enumerate(masses):
        here = names.residues[i], names.numbers[i], names.segments[i : i + 1]
        if here != before or seen.get(names.atoms[i], molecules[i]) != molecules[i]:
            seen.clear()
            name = standard_residue_name(names.residues[i])
            residue, before = topology.addResidue(name, chain, names.numbers[i]), here
        seen[names.atoms[i]] = molecules[i]
        exact = mass and abs(elements[mass].mass._value - mass) < 0.02
        guess = {"H": app.element.hydrogen, "C": app.element.carbon, "N": app.element.nitrogen, "O": app.element.oxygen}
        element = guess.get(names.atoms[i].lstrip("0123456789")[:1]) if 0 < mass < 17.1 else None
        name = standard_atom_name(names.atoms[i], residue.name)
        topology.addAtom(name, element or (elements[mass] if exact else None), residue)
    return topology
