"""Topologies that are built from the names in users' files."""

from collections.abc import Sequence

from openmm import app

from omm_ghmc.model.topology import rebuild, standard_atom_name, standard_residue_name

from .spellings import Names

_LIGHT_ELEMENTS = {
    "H": app.element.hydrogen,
    "C": app.element.carbon,
    "N": app.element.nitrogen,
    "O": app.element.oxygen,
}
_HEAVIEST_LIGHT_ATOM = 17.1  # amu; a united-atom OH
_SAME_MASS = 0.02  # amu


def renamed(topology: app.Topology, names: Names) -> app.Topology:
    """Return a topology with the same atoms, residues and bonds under other names."""
    chains = []  # in the form that `rebuild` takes
    present_chain = None
    residues: list[list[object]] = []  # of that chain
    for residue in topology.residues():
        atoms = list(residue.atoms())
        if not atoms:
            continue
        first = atoms[0].index
        if names.chains[first] != present_chain:
            present_chain = names.chains[first]
            residues = []
            chains.append([present_chain[1], residues])
        members = [[names.atoms[atom.index], atom.element.symbol if atom.element else None] for atom in atoms]
        segment = names.segments[first] if names.segments else ""
        residues.append([names.residues[first], names.numbers[first], members, segment])
    bonds = [(one.index, other.index) for one, other in topology.bonds()]
    return rebuild({"chains": chains, "bonds": bonds})


def topology_from_names(names: Names, masses: list[float], molecules: Sequence[int]) -> app.Topology:
    """Return a topology of one chain for a structure file that has names but no bonds.

    Names become the standard ones, as in OpenMM's own readers. Neighbours that share a residue's name and number are
    told apart where an atom's name comes again in another of the `molecules`, which has a label for each atom.
    """
    topology = app.Topology()
    chain = topology.addChain()
    elements = {mass: _element_of_mass(mass) for mass in set(masses)}
    present_label = None
    molecule_by_name: dict[str, int] = {}  # for the atoms of the present residue
    for atom, mass in enumerate(masses):
        name = names.atoms[atom]
        label = (names.residues[atom], names.numbers[atom], names.segments[atom] if names.segments else "")
        comes_again = name in molecule_by_name and molecule_by_name[name] != molecules[atom]
        if label != present_label or comes_again:
            residue = topology.addResidue(standard_residue_name(names.residues[atom]), chain, names.numbers[atom])
            present_label = label
            molecule_by_name = {}
        molecule_by_name[name] = molecules[atom]
        element = _light_element(name, mass) or elements[mass]
        topology.addAtom(standard_atom_name(name, residue.name), element, residue)
    return topology


def _light_element(name: str, mass: float) -> app.Element | None:
    """Return H, C, N or O by the name of a light atom, whose mass may be repartitioned or include hydrogens."""
    if not 0 < mass < _HEAVIEST_LIGHT_ATOM:
        return None
    return _LIGHT_ELEMENTS.get(name.lstrip("0123456789")[:1])


def _element_of_mass(mass: float) -> app.Element | None:
    """Return the element that has this very mass, if there is one."""
    if mass == 0:
        return None
    nearest = app.Element.getByMass(mass)
    return nearest if abs(nearest.mass._value - mass) < _SAME_MASS else None
