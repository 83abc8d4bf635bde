"""The bonded forces that have no kernel of ours. OpenMM evaluates them in a Context that holds only their atoms."""

import re
from collections.abc import Iterator, Mapping
from copy import deepcopy
from xml.etree.ElementTree import Element

import numpy as np
import openmm
from numpy.typing import NDArray

from omm_ghmc.forces.nonbonded import force_of
from omm_ghmc.support.contexts.platforms import reference_context
from omm_ghmc.support.contexts.reader import ForceReader
from omm_ghmc.support.contexts.states import set_shared_parameters
from omm_ghmc.support.units import Array

# By the kind of force: where its XML has the lists of entries that name atoms.
_LISTS = {
    "CMAPTorsionForce": "Torsions",
    "CustomAngleForce": "Angles",
    "CustomBondForce": "Bonds",
    "CustomCentroidBondForce": "Groups/Group",
    "CustomCompoundBondForce": "Bonds",
    "CustomExternalForce": "Particles",
    "CustomTorsionForce": "Torsions",
}
OTHER_KINDS = tuple(_LISTS)
_NAMES_AN_ATOM = re.compile(r"[pab]\d+|p|index")


def _atoms_in(entry: Element) -> dict[str, int]:
    return {key: int(value) for key, value in entry.items() if _NAMES_AN_ATOM.fullmatch(key)}


def _entries(tree: Element) -> Iterator[Element]:
    return tree.iterfind(f"{_LISTS[tree.attrib['type']]}/*")


def atoms_of(trees: list[Element]) -> list[int]:
    """Return the atoms that these forces name, in ascending order."""
    return sorted({atom for tree in trees for entry in _entries(tree) for atom in _atoms_in(entry).values()})


def _acting_on(tree: Element, moves: NDArray[np.bool_]) -> Element:
    """Return a copy of a force without the terms that touch no moving atom. A centroid keeps all of its atoms."""
    copy = deepcopy(tree)
    if tree.attrib["type"] != "CustomCentroidBondForce":
        for entries in copy.iterfind(_LISTS[tree.attrib["type"]]):
            entries[:] = [entry for entry in entries if any(moves[atom] for atom in _atoms_in(entry).values())]
    return copy


class OtherForces:
    """The terms of these forces that act on an atom that `moves`. False if there are none."""

    def __init__(self, trees: list[Element], masses: Array, moves: NDArray[np.bool_]) -> None:
        trees = [tree for tree in (_acting_on(tree, moves) for tree in trees) if any(True for _ in _entries(tree))]
        entries = [entry for tree in trees for entry in _entries(tree)]
        atoms = atoms_of(trees)
        self._atoms = np.array(atoms, dtype=np.int64)
        self._box = np.zeros((3, 3))
        if not atoms:
            return
        new_index = {atom: str(k) for k, atom in enumerate(atoms)}
        for entry in entries:
            entry.attrib.update({key: new_index[atom] for key, atom in _atoms_in(entry).items()})
        system = openmm.System()
        for mass in masses[self._atoms]:
            system.addParticle(mass)
        for tree in trees:
            system.addForce(force_of(tree))
        self._context = reference_context(system)
        self._reader = ForceReader(self._context)

    def __bool__(self) -> bool:
        return len(self._atoms) > 0

    def set_parameters(self, parameters: Mapping[str, float]) -> None:
        if self:
            set_shared_parameters(self._context, dict(parameters))

    def add(self, positions: Array, box: Array, out: Array, with_energy: int = False) -> float:
        """Add the forces to `out`, and return the energy if that is asked for."""
        if box.tobytes() != self._box.tobytes():
            self._box = box.copy()
            self._context.setPeriodicBoxVectors(*box.tolist())
        energy = self._reader.evaluate(positions.take(self._atoms, axis=0), with_energy)
        out[self._atoms] += self._reader.forces
        return energy
