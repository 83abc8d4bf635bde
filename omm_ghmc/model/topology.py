"""A Topology as plain data. PDB files lose large and unusual ones, and pickle overflows on them."""

from typing import Any

from openmm import app


def describe(topology: app.Topology | None, particles: int) -> dict[str, Any]:
    """Chains of residues of (name, element) pairs, and bonds. An empty topology gets anonymous atoms."""
    if topology is None or not topology.getNumAtoms():
        return {"chains": [["A", [["UNK", "1", [[f"X{i}", None] for i in range(particles)]]]]], "bonds": []}

    def residue(item: app.Residue) -> list[Any]:
        return [item.name, str(item.id), [[atom.name, atom.element and atom.element.symbol] for atom in item.atoms()]]

    return {
        "chains": [[str(chain.id), [residue(item) for item in chain.residues()]] for chain in topology.chains()],
        "bonds": sorted(sorted((a.index, b.index)) for a, b in topology.bonds()),
    }


def rebuild(description: dict[str, Any]) -> app.Topology:
    topology, atoms = app.Topology(), []
    for chain_id, residues in description["chains"]:
        chain = topology.addChain(chain_id)
        for residue_name, residue_id, members in residues:
            residue = topology.addResidue(residue_name, chain, residue_id)
            atoms += [
                topology.addAtom(name, symbol and app.Element.getBySymbol(symbol), residue) for name, symbol in members
            ]
    for i, j in description["bonds"]:
        topology.addBond(atoms[i], atoms[j])
    return topology
