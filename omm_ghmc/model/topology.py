"""A Topology's names, and a Topology as plain data. PDB files lose large and unusual ones, and pickle overflows."""

import io
import re
from typing import TYPE_CHECKING, Any

from openmm import app

from omm_ghmc.support.units import Array

if TYPE_CHECKING:
    import mdtraj

Description = dict[str, Any]  # a Topology as JSON: see `describe`


def segment_of(residue: app.Residue) -> str:
    """Return a residue's segment, or "". OpenMM has none, so a job file's topology carries an attribute of ours."""
    return getattr(residue, "segment", "")


def number_of(residue: app.Residue) -> str:
    """Return a residue's number with its insertion code, as in 59A."""
    return f"{residue.id}{residue.insertionCode or ''}".strip()


def describe_atom(atom: app.Atom) -> str:
    """Return an atom in words, such as "CA of ALA 2", with its segment, or with its chain where that is needed."""
    residue = atom.residue
    text = f"{atom.name} of {residue.name} {number_of(residue)}"
    if segment_of(residue):
        return f"{text} in {segment_of(residue)}"
    chain = str(residue.chain.id).strip()
    in_other_chains = (other for other in residue.chain.topology.residues() if other.chain.id != residue.chain.id)
    if chain and any(other.id == residue.id for other in in_other_chains):
        return f"{text} in chain {chain}"
    return text


def standard_residue_name(name: str) -> str:
    """Return a residue's name as OpenMM's readers rename it, such as HOH for SOL."""
    app.PDBFile._loadNameReplacementTables()
    return app.PDBFile._residueNameReplacements.get(name, name)


def standard_atom_name(name: str, standard_residue: str) -> str:
    """Return an atom's name as OpenMM's readers rename it, such as O for the OW of HOH."""
    app.PDBFile._loadNameReplacementTables()
    return app.PDBFile._atomNameReplacements.get(standard_residue, {}).get(name, name)


def keep_standard_names(topology: app.Topology, standard: app.Topology) -> None:
    """Make a topology with the files' names carry OpenMM's along, which mdtraj's keywords and analyses need.

    They go in its attribute `standard_names`: for each residue a list of its name and then its atoms' names.
    """
    app.PDBFile._loadNameReplacementTables()
    known_residues = set(app.PDBFile._residueNameReplacements.values())
    own_residues = [residue for residue in topology.residues() if len(residue)]
    standard_residues = [residue for residue in standard.residues() if len(residue)]
    names = []
    for own, theirs in zip(own_residues, standard_residues, strict=True):
        if theirs.name in known_residues:
            names.append([theirs.name, *(atom.name for atom in theirs.atoms())])
        else:  # a structure and its topology may name a ligand differently
            name = standard_residue_name(own.name)
            names.append([name, *(standard_atom_name(atom.name, name) for atom in own.atoms())])
    topology.standard_names = names


def with_standard_names(description: Description) -> app.Topology:
    """Rebuild a topology, under OpenMM's names if the description has them."""
    topology = rebuild(description)
    for residue, names in zip(topology.residues(), description.get("standard_names", ()), strict=False):
        for item, name in zip([residue, *residue.atoms()], names, strict=True):
            item.name = name
    return topology


def describe(topology: app.Topology | None, particles: int) -> Description:
    """Return a topology as JSON. An empty one gets `particles` anonymous atoms.

    `chains` holds [id, residues], a residue is [name, number, atoms] and then its segment if it has one, and an atom
    is [name, element]. `bonds` holds pairs of indices. There may be `standard_names` and `ase_cell` too.
    """
    if topology is None or not topology.getNumAtoms():
        atoms = [[f"X{i}", None] for i in range(particles)]
        return {"chains": [["A", [["UNK", "1", atoms]]]], "bonds": []}
    chains = []
    for chain in topology.chains():
        chains.append([str(chain.id), [_describe_residue(residue) for residue in chain.residues()]])
    bonds = sorted(sorted((first.index, second.index)) for first, second in topology.bonds())
    description: Description = {"chains": chains, "bonds": bonds}
    if hasattr(topology, "standard_names"):
        description["standard_names"] = topology.standard_names
    if hasattr(topology, "ase_cell"):
        description["ase_cell"] = topology.ase_cell
    return description


def _describe_residue(residue: app.Residue) -> list[object]:
    atoms = [[atom.name, atom.element.symbol if atom.element else None] for atom in residue.atoms()]
    described = [residue.name, number_of(residue), atoms]
    if segment_of(residue):
        described.append(segment_of(residue))
    return described


def rebuild(description: Description) -> app.Topology:
    """Return the topology that `describe` was given."""
    topology = app.Topology()
    atoms = []
    for chain_id, residues in description["chains"]:
        chain = topology.addChain(chain_id)
        for residue_name, number, members, *segment in residues:
            with_code = re.fullmatch(r"(?P<id>-?\d{1,4})(?P<code>[A-Za-z])", number)
            if with_code:
                residue = topology.addResidue(residue_name, chain, with_code["id"], with_code["code"])
            else:
                residue = topology.addResidue(residue_name, chain, number)
            residue.segment = segment[0] if segment else ""
            for name, symbol in members:
                element = app.Element.getBySymbol(symbol) if symbol else None
                atoms.append(topology.addAtom(name, element, residue))
    for first, second in description["bonds"]:
        topology.addBond(atoms[first], atoms[second])
    return topology


def to_mdtraj(topology: app.Topology) -> "mdtraj.Topology":
    """Return the topology as mdtraj's, with its segments."""
    import mdtraj

    converted = mdtraj.Topology.from_openmm(topology)
    for theirs, ours in zip(converted.residues, topology.residues(), strict=True):
        theirs.segment_id = segment_of(ours)
    return converted


def pdb_text(topology: app.Topology, positions: Array) -> str:
    """Return a PDB file of positions in nm.

    It has the topology's own numbers and chains, and the segments and four-letter names that OpenMM leaves out.
    """
    text = io.StringIO()
    app.PDBFile.writeFile(topology, 10 * positions, text, keepIds=True)
    atoms = topology.atoms()
    lines = []
    for line in text.getvalue().splitlines(keepends=True):
        if line.startswith(("ATOM  ", "HETATM")):
            residue = next(atoms).residue
            name = residue.name[:4].rjust(3).ljust(4)  # columns 18 to 21
            segment = segment_of(residue)[:4].ljust(4)  # columns 73 to 76
            line = line[:17] + name + line[21:72] + segment + line[76:]
        lines.append(line)
    return "".join(lines)
