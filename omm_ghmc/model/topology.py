"""A Topology as plain data. PDB files lose large and unusual ones, and pickle overflows on them."""

import io
import re
from typing import Any

from openmm import app

from omm_ghmc.support.units import Array


def segment_of(residue: app.Residue) -> str:
    """OpenMM has no segments, so a job file's topology carries them as an attribute of ours."""
    return getattr(residue, "segment", "")


def number_of(residue: app.Residue) -> str:
    """With its insertion code, as in 59A."""
    return f"{residue.id}{residue.insertionCode or ''}".strip()


def standard_residue_name(name: str) -> str:
    """As OpenMM's readers rename it: HOH for SOL."""
    app.PDBFile._loadNameReplacementTables()
    return app.PDBFile._residueNameReplacements.get(name, name)


def standard_atom_name(name: str, standard_residue: str) -> str:
    app.PDBFile._loadNameReplacementTables()
    return app.PDBFile._atomNameReplacements.get(standard_residue, {}).get(name, name)


def keep_standard_names(topology: app.Topology, standard: app.Topology) -> None:
    """mdtraj's keywords and analyses need OpenMM's names. A topology with the files' carries those along."""
    app.PDBFile._loadNameReplacementTables()
    known = set(app.PDBFile._residueNameReplacements.values())

    def names(own: app.Residue, theirs: app.Residue) -> list[str]:
        if theirs.name in known:
            return [theirs.name, *(atom.name for atom in theirs.atoms())]
        name = standard_residue_name(own.name)  # a structure and its topology may name a ligand differently
        return [name, *(standard_atom_name(atom.name, name) for atom in own.atoms())]

    filled = ([residue for residue in each.residues() if len(residue)] for each in (topology, standard))
    topology.standard_names = [names(own, theirs) for own, theirs in zip(*filled, strict=True)]


def with_standard_names(description: dict[str, Any]) -> app.Topology:
    topology = rebuild(description)
    for residue, names in zip(topology.residues(), description.get("standard_names", ()), strict=False):
        for item, name in zip([residue, *residue.atoms()], names, strict=True):
            item.name = name
    return topology


def describe(topology: app.Topology | None, particles: int) -> dict[str, Any]:
    """Chains of residues of (name, element) pairs, and bonds. An empty topology gets anonymous atoms."""
    if topology is None or not topology.getNumAtoms():
        return {"chains": [["A", [["UNK", "1", [[f"X{i}", None] for i in range(particles)]]]]], "bonds": []}

    def residue(item: app.Residue) -> list[Any]:
        atoms = [[atom.name, atom.element and atom.element.symbol] for atom in item.atoms()]
        return [item.name, number_of(item), atoms, *filter(None, [segment_of(item)])]

    return {
        "chains": [[str(chain.id), [residue(item) for item in chain.residues()]] for chain in topology.chains()],
        "bonds": sorted(sorted((a.index, b.index)) for a, b in topology.bonds()),
    } | ({"standard_names": topology.standard_names} if hasattr(topology, "standard_names") else {})


def rebuild(description: dict[str, Any]) -> app.Topology:
    topology, atoms = app.Topology(), []
    for chain_id, residues in description["chains"]:
        chain = topology.addChain(chain_id)
        for residue_name, residue_id, members, *segment in residues:
            coded = re.fullmatch(r"(-?\d{1,4})([A-Za-z])", residue_id)
            residue = topology.addResidue(residue_name, chain, *(coded.groups() if coded else [residue_id]))
            residue.segment = "".join(segment)
            atoms += [
                topology.addAtom(name, symbol and app.Element.getBySymbol(symbol), residue) for name, symbol in members
            ]
    for i, j in description["bonds"]:
        topology.addBond(atoms[i], atoms[j])
    return topology


def to_mdtraj(topology: app.Topology) -> Any:
    import mdtraj

    converted = mdtraj.Topology.from_openmm(topology)
    for theirs, ours in zip(converted.residues, topology.residues(), strict=True):
        theirs.segment_id = segment_of(ours)
    return converted


def pdb_text(topology: app.Topology, positions: Array) -> str:
    """With the topology's own numbers and chains, and the segments and four-letter names that OpenMM leaves out."""
    text, atoms = io.StringIO(), topology.atoms()
    app.PDBFile.writeFile(topology, 10 * positions, text, keepIds=True)

    def completed(line: str) -> str:
        if not line.startswith(("ATOM  ", "HETATM")):
            return line
        residue = next(atoms).residue
        return f"{line[:17]}{residue.name[:4]:>3}".ljust(21) + f"{line[21:72]}{segment_of(residue)[:4]:<4}{line[76:]}"

    return "".join(map(completed, text.getvalue().splitlines(keepends=True)))
