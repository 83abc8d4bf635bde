"""What the package reads from a System and its Topology."""

from functools import cached_property
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from omm_ghmc.forces.cutoffs import forces_with_cutoff
from omm_ghmc.geometry.coordinates.base import Particles
from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.support.arrays import as_pairs, image_shifts
from omm_ghmc.support.contexts.sites import sites_of
from omm_ghmc.support.contexts.states import PREFIX, box_of
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .bonds import missing_bonds, one_bond_to_each_rotor
from .molecules import Molecules, are_split
from .topology import number_of, segment_of

_LONGEST_BOND = 0.3  # nm; a longer harmonic term may be a restraint, and cannot be said to break
_LONGEST_LINK = 0.4  # of the box's shortest side; further apart, the nearest image may not be the bonded one
_MANY_MOLECULES, _HEAVIER_SOLUTE = 10, 2.0
_BREAKING_STRAIN = 50  # kT


def _length_parameters(force: openmm.Force) -> list[int]:
    """Return the places of the parameters that name a length, if this is a force of the user's custom bonds."""
    if not isinstance(force, openmm.CustomBondForce) or force.getName().startswith(PREFIX):
        return []
    names = [force.getPerBondParameterName(k) for k in range(force.getNumPerBondParameters())]
    return [names.index(name) for name in ("r0", "b0", "length") if name in names]


class Model:
    """The System as arrays. The System itself is never changed."""

    def __init__(self, topology: app.Topology | None, system: openmm.System, partnered: bool = True) -> None:
        if not isinstance(system, openmm.System):
            raise GHMCError(f"system must be an openmm.System, not {type(system).__name__}.")
        count = system.getNumParticles()
        if topology is not None and not isinstance(topology, app.Topology):
            raise GHMCError(f"topology must be an openmm.app.Topology, not {type(topology).__name__}.")
        self.atoms = list(topology.atoms()) if topology is not None else []
        if self.atoms and len(self.atoms) != count:
            raise GHMCError(
                f"The topology has {len(self.atoms)} atoms, but the System has {count} particles. "
                "Pass the topology that the System was created from, extra particles included."
            )
        self.system = system
        self.masses = np.array([system.getParticleMass(i).value_in_unit(unit.dalton) for i in range(count)])
        if not (self.masses > 0).any() or (self.masses < 0).any():
            raise GHMCError(
                "The System needs at least one particle with a mass, and no negative masses. Check the masses in the "
                "topology (OpenMM takes those of a .psf from that file alone), and that not all atoms are frozen."
            )

        constraints = [system.getConstraintParameters(i) for i in range(system.getNumConstraints())]
        pairs = as_pairs(constraint[:2] for constraint in constraints)
        if len(pairs) and not (pairs.min() >= 0 and pairs.max() < count):
            raise GHMCError(f"A constraint of the System names a particle outside 0 to {count - 1}. Correct it.")
        mobile = self.masses[pairs].any(axis=1)
        self.bonds = pairs[mobile]
        self.lengths = np.array([constraint[2].value_in_unit(unit.nanometer) for constraint in constraints])[mobile]

        self.sites = sites_of(system)
        drawn = as_pairs((a.index, b.index) for a, b in (topology.bonds() if topology else ()))
        self._drawn = drawn[self._between_real_atoms(drawn)]
        self.periodic = system.usesPeriodicBoundaryConditions()
        box = box_of(system.getDefaultPeriodicBoxVectors()) if self.periodic else np.zeros((3, 3))
        anchors = as_pairs((i, site.getParticle(0)) for i, site in self.sites.items())
        links = np.vstack([pairs, drawn, self._links(box)[0], anchors])
        self.molecules = Molecules(links, count, self.rigid_links if self.has_periodic_bonds else None)
        self.particles = Particles(self.masses, self.molecules.labels, box, {}, self.sites, partnered)

    @property
    def has_periodic_bonds(self) -> bool:
        """Whether the System's bonds act between nearest images, as those of an endless sheet must."""
        for force in self.system.getForces():
            is_bonds = isinstance(force, openmm.HarmonicBondForce) or bool(_length_parameters(force))
            if is_bonds and force.usesPeriodicBoundaryConditions():
                return True
        return False

    @property
    def rigid_links(self) -> Integers:
        """The constraints, and each virtual site with each of its parents. OpenMM ignores the box in both."""
        parents = ((i, site.getParticle(k)) for i, site in self.sites.items() for k in range(site.getNumParticles()))
        return np.vstack([self.bonds, as_pairs(parents)])

    def links_through_box(self, positions: Array, box: Array) -> Integers:
        """Return the bonds that cannot work as they are, because they join a molecule to its own periodic image.

        A structure whose bonds are far too long, such as one with its atoms in another order, has none.
        """
        if not self.periodic:
            return as_pairs(())
        bonds, lengths = self._links(box)
        bonds = np.vstack([self.bonds, bonds])
        lengths = np.append(self.lengths, lengths)
        gaps = positions[bonds[:, 0]] - positions[bonds[:, 1]]
        if (np.linalg.norm(gaps + image_shifts(gaps, box), axis=1) > lengths + _LONGEST_BOND).any():
            return as_pairs(())
        whole = positions.copy()
        self.molecules.make_whole(whole, box)
        links = self.rigid_links if self.has_periodic_bonds else bonds
        return links[are_split(links, whole, box)]

    def _between_real_atoms(self, pairs: Integers) -> Any:
        """Amber's files bond a water's extra point to its oxygen."""
        return ~np.isin(pairs, list(self.sites)).any(axis=1)

    @cached_property
    def _bond_terms(self) -> tuple[Integers, Array, Array]:
        """Atoms, lengths and stiffnesses. A custom bond counts if it names its length, and has no known stiffness."""
        terms = []
        for force in self.system.getForces():
            if isinstance(force, openmm.HarmonicBondForce):
                harmonic = map(force.getBondParameters, range(force.getNumBonds()))
                terms += [(i, j, length._value, k._value) for i, j, length, k in harmonic if k._value > 0]
            elif places := _length_parameters(force):
                custom = map(force.getBondParameters, range(force.getNumBonds()))
                terms += [(i, j, values[places[0]], 0) for i, j, values in custom]
        table = np.reshape(terms, (-1, 4))
        table = table[self._between_real_atoms(table[:, :2])]
        return table[:, :2].astype(np.int64), table[:, 2], table[:, 3]

    def _links(self, box: Array) -> tuple[Integers, Array]:
        """The bonds of the forces that make molecules, those of coarse-grained models included, and their lengths."""
        pairs, lengths, _ = self._bond_terms
        short = lengths < max(_LONGEST_BOND, _LONGEST_LINK * box.diagonal().min() if box.any() else np.inf)
        return pairs[short], lengths[short]

    @cached_property
    def undrawn_bonds(self) -> Integers:
        """The chemical bonds that only the System has."""
        pairs, lengths = self._links(self.particles.box)
        bonds = missing_bonds(self._drawn, np.vstack([self.bonds, pairs]), np.concatenate([self.lengths, lengths]))
        parents = {site.getParticle(k) for site in self.sites.values() for k in range(site.getNumParticles())}
        dummies = {i for i in parents if self.atoms and self.atoms[i].element is None}
        return one_bond_to_each_rotor(bonds, dummies)

    @property
    def chemical_bonds(self) -> Integers:
        return np.vstack([self._drawn, self.undrawn_bonds])

    @cached_property
    def springs(self) -> tuple[Integers, Array, Array]:
        """The harmonic bonds of atoms: pairs, lengths and stiffnesses."""
        pairs, lengths, stiffnesses = self._bond_terms
        real = (lengths < _LONGEST_BOND) & (stiffnesses > 0)
        return pairs[real], lengths[real], stiffnesses[real]

    def breaking_lengths(self, kt: float) -> Array:
        """For each spring, the length beyond which it counts as broken."""
        _, lengths, stiffnesses = self.springs
        return lengths + np.sqrt(2 * _BREAKING_STRAIN * kt / stiffnesses)

    @property
    def has_cutoff(self) -> bool:
        return any(True for _ in forces_with_cutoff(self.system))

    @property
    def safe_timestep(self) -> float:
        return self.safe_timestep_with(self.masses)

    def safe_timestep_with(self, masses: Array) -> float:
        """A step at which plain Langevin dynamics is stable."""
        light = (masses > 0) & (masses < 2.5)
        light[self.bonds.ravel()] = False
        hydrogens = (self.masses > 0) & (self.masses < 2.5)
        heavier = (
            hydrogens.any() and masses[hydrogens].min() > 2.5 and np.isin(np.flatnonzero(hydrogens), self.bonds).all()
        )
        return 0.001 if light.any() else 0.0035 if heavier else 0.002

    def with_hydrogens_of(self, mass: float) -> Array:
        """The masses, with each hydrogen's raised at the cost of the atom that carries it, which stays the heavier.

        In solvent, the bonds between a solute's heavy atoms would then limit the time step. Its slow motions are set by
        the solvent's drag and not by its mass, so a flexible molecule is also made heavier as a whole.
        """
        masses, pairs = self.masses.copy(), np.vstack([self.bonds, self.springs[0]])
        pairs = np.vstack([pairs, pairs[:, ::-1]])
        pairs = pairs[(masses[pairs[:, 0]] > 0) & (masses[pairs[:, 0]] < min(mass, 2.5)) & (masses[pairs[:, 1]] > 9)]
        hydrogens, first = np.unique(pairs[:, 0], return_index=True)
        carriers = pairs[first, 1]
        count = np.bincount(carriers, minlength=len(masses))
        together = self.masses + np.bincount(carriers, masses[hydrogens], len(masses))
        masses[hydrogens] = np.minimum(mass, together / (count + 1))[carriers]
        masses[carriers] = (together - np.bincount(carriers, masses[hydrogens], len(masses)))[carriers]
        flexible = np.isin(self.molecules.labels, self.molecules.labels[self.springs[0]])
        return masses * np.where(flexible & self.is_condensed & (not flexible.all()), _HEAVIER_SOLUTE, 1)

    @cached_property
    def is_condensed(self) -> bool:
        """Whether other molecules, such as explicit solvent, are in the way of a rigid turn."""
        return self.molecules.labels.max() >= _MANY_MOLECULES

    def name(self, *indices: int) -> str:
        """Atoms as a user would recognise them."""

        def one(index: int) -> str:
            if not self.atoms:
                return str(index)
            atom = self.atoms[index]
            residue, chain = atom.residue, str(atom.residue.chain.id).strip()
            others = (r for r in residue.chain.topology.residues() if r.chain.id != residue.chain.id)
            ambiguous = chain and any(r.id == residue.id for r in others)
            part = segment_of(residue) or (f"chain {chain}" if ambiguous else "")
            return f"{index} ({atom.name} of {residue.name} {number_of(residue)}{f' in {part}' * bool(part)})"

        more = f" and {len(indices) - 6} more" if len(indices) > 6 else ""
        return ("atom " if len(indices) == 1 else "atoms ") + ", ".join(map(one, indices[:6])) + more
