"""What the package reads from a System and its Topology."""

from functools import cached_property

import numpy as np
import openmm
from openmm import app, unit

from omm_ghmc.forces.cutoffs import forces_with_cutoff
from omm_ghmc.geometry.coordinates.base import Particles
from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.support.arrays import as_pairs, image_shifts
from omm_ghmc.support.contexts.sites import sites_of
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from . import hydrogens
from .bonds import BondTerms, bond_terms, has_periodic_bonds, missing_bonds, one_bond_to_each_rotor
from .molecules import Molecules, are_split
from .topology import describe_atom

_LONGEST_BOND = 0.3  # nm; a longer harmonic term may be a restraint, and cannot be said to break
_LONGEST_LINK = 0.4  # of the box's shortest side; further apart, the nearest image may not be the bonded one
_BREAKING_STRAIN = 50  # kT
_MANY_MOLECULES = 10  # with more, a System counts as condensed
_HEAVIER_SOLUTE = 2.0  # times its mass
_MOST_ATOMS_NAMED = 6  # in one message


def _atoms_of(topology: app.Topology | None, count: int) -> list[app.Atom]:
    """Return the topology's atoms, which must be as many as the System's particles unless there are none."""
    if topology is None:
        return []
    if not isinstance(topology, app.Topology):
        raise GHMCError(f"topology must be an openmm.app.Topology, not {type(topology).__name__}.")
    atoms = list(topology.atoms())
    if atoms and len(atoms) != count:
        raise GHMCError(
            f"The topology has {len(atoms)} atoms, but the System has {count} particles. "
            "Pass the topology that the System was created from, extra particles included."
        )
    return atoms


def _masses_of(system: openmm.System) -> Array:
    masses = np.array([system.getParticleMass(i).value_in_unit(unit.dalton) for i in range(system.getNumParticles())])
    if not (masses > 0).any() or (masses < 0).any():
        raise GHMCError(
            "The System needs at least one particle with a mass, and no negative masses. Check the masses in the "
            "topology (OpenMM takes those of a .psf from that file alone), and that not all atoms are frozen."
        )
    return masses


def _constraints_of(system: openmm.System) -> tuple[Integers, Array]:
    """Return the pairs of atoms that the System constrains, and their distances."""
    count = system.getNumParticles()
    constraints = [system.getConstraintParameters(i) for i in range(system.getNumConstraints())]
    pairs = as_pairs((first, second) for first, second, _ in constraints)
    if len(pairs) and not (pairs.min() >= 0 and pairs.max() < count):
        raise GHMCError(f"A constraint of the System names a particle outside 0 to {count - 1}. Correct it.")
    return pairs, np.array([length.value_in_unit(unit.nanometer) for _, _, length in constraints])


def _is_foreign(force: openmm.Force) -> bool:
    """OpenMM gives a plugin's force as the bare base class."""
    return type(force).__name__ in ("PythonForce", "Force", "TorchForce")


class Model:
    """The System as arrays. The System itself is never changed.

    `bonds` and `lengths` are its constraints, less those between two frozen atoms. `atoms` are the topology's, and
    empty without one. `sites` has the virtual sites by index. `partnered` is passed on to `Particles`.
    """

    def __init__(self, topology: app.Topology | None, system: openmm.System, partnered: bool = True) -> None:
        if not isinstance(system, openmm.System):
            raise GHMCError(f"system must be an openmm.System, not {type(system).__name__}.")
        self.system = system
        self.atoms = _atoms_of(topology, system.getNumParticles())
        self.masses = _masses_of(system)
        constrained, lengths = _constraints_of(system)
        mobile = self.masses[constrained].any(axis=1)
        self.bonds = constrained[mobile]
        self.lengths = lengths[mobile]
        self.sites = sites_of(system)
        self.periodic = system.usesPeriodicBoundaryConditions()
        box = box_of(system.getDefaultPeriodicBoxVectors()) if self.periodic else np.zeros((3, 3))

        # Amber's files bond a water's extra point to its oxygen. That joins a molecule, but is no chemical bond.
        drawn = as_pairs((first.index, second.index) for first, second in (topology.bonds() if topology else ()))
        self._drawn_bonds = drawn[~np.isin(drawn, list(self.sites)).any(axis=1)]
        self._bond_terms = bond_terms(system, list(self.sites))
        site_anchors = as_pairs((index, site.getParticle(0)) for index, site in self.sites.items())
        links = np.vstack([constrained, drawn, self._linking_terms(box).pairs, site_anchors])
        self.molecules = Molecules(links, len(self.masses), self.rigid_links if self.has_periodic_bonds else None)
        self.particles = Particles(self.masses, self.molecules.labels, box, {}, self.sites, partnered)

    @property
    def degrees_of_freedom(self) -> int:
        """Those of the System, before any coordinate is held."""
        return 3 * int(np.count_nonzero(self.masses)) - len(self.bonds)

    @property
    def has_cutoff(self) -> bool:
        """Whether any force ends at a cutoff."""
        return any(True for _ in forces_with_cutoff(self.system))

    @cached_property
    def is_condensed(self) -> bool:
        """Whether other molecules, such as explicit solvent, are in the way of a rigid turn."""
        return self.molecules.labels.max() >= _MANY_MOLECULES

    @cached_property
    def is_expensive(self) -> bool:
        """Whether a force is computed outside OpenMM, by Python code or a plugin, so that its calls are the cost."""
        return any(_is_foreign(force) for force in self.system.getForces())

    @property
    def kinds(self) -> Integers:
        """A number for each particle, which those of one element share. Without an element, the mass decides."""
        symbols = [atom.element and atom.element.symbol for atom in self.atoms] or [None] * len(self.masses)
        names = [symbol or f"{mass:.3f}" for symbol, mass in zip(symbols, self.masses, strict=True)]
        return np.unique(names, return_inverse=True)[1]

    @property
    def has_periodic_bonds(self) -> bool:
        """Whether the System's bonds act between nearest images, as those of an endless sheet must."""
        return has_periodic_bonds(self.system)

    def _site_parents(self) -> Integers:
        """Return each virtual site paired with each of the atoms that place it."""
        pairs = []
        for index, site in self.sites.items():
            pairs += [(index, site.getParticle(k)) for k in range(site.getNumParticles())]
        return as_pairs(pairs)

    @property
    def rigid_links(self) -> Integers:
        """The constraints, and each virtual site with each of its parents. OpenMM ignores the box in both."""
        return np.vstack([self.bonds, self._site_parents()])

    def _linking_terms(self, box: Array) -> BondTerms:
        """Return the bond terms that are short enough to make molecules, those of coarse-grained models included."""
        longest = max(_LONGEST_BOND, _LONGEST_LINK * box.diagonal().min()) if box.any() else np.inf
        return self._bond_terms.where(self._bond_terms.lengths < longest)

    def _links(self, box: Array) -> tuple[Integers, Array]:
        """Return the pairs and lengths of the constraints, and then of the bond terms that make molecules."""
        terms = self._linking_terms(box)
        return np.vstack([self.bonds, terms.pairs]), np.append(self.lengths, terms.lengths)

    def links_through_box(self, positions: Array, box: Array) -> Integers:
        """Return the bonds that cannot work as they are, because they join a molecule to its own periodic image.

        A structure whose bonds are far too long, such as one with its atoms in another order, has none.
        """
        if not self.periodic:
            return as_pairs(())
        pairs, lengths = self._links(box)
        gaps = positions[pairs[:, 0]] - positions[pairs[:, 1]]
        distances = np.linalg.norm(gaps + image_shifts(gaps, box), axis=1)
        if (distances > lengths + _LONGEST_BOND).any():
            return as_pairs(())
        whole = positions.copy()
        self.molecules.make_whole(whole, box)
        ignoring_box = self.rigid_links if self.has_periodic_bonds else pairs
        return ignoring_box[are_split(ignoring_box, whole, box)]

    @cached_property
    def dummy_masses(self) -> set[int]:
        """The parents of virtual sites that have no element, such as the pair that carries a GROMACS methyl group."""
        if not self.atoms:
            return set()
        return {parent for _, parent in self._site_parents().tolist() if self.atoms[parent].element is None}

    @cached_property
    def undrawn_bonds(self) -> Integers:
        """The chemical bonds that only the System has."""
        pairs, lengths = self._links(self.particles.box)
        return one_bond_to_each_rotor(missing_bonds(self._drawn_bonds, pairs, lengths), self.dummy_masses)

    @property
    def chemical_bonds(self) -> Integers:
        """The topology's bonds between real atoms, and those that it lacks."""
        return np.vstack([self._drawn_bonds, self.undrawn_bonds])

    @cached_property
    def springs(self) -> BondTerms:
        """The harmonic bonds of atoms, without the longer terms that may be restraints."""
        terms = self._bond_terms
        return terms.where((terms.lengths < _LONGEST_BOND) & (terms.stiffnesses > 0))

    def breaking_lengths(self, kt: float) -> Array:
        """Return for each spring the length beyond which it counts as broken."""
        return self.springs.lengths + np.sqrt(2 * _BREAKING_STRAIN * kt / self.springs.stiffnesses)

    @property
    def safe_timestep(self) -> float:
        """A time step in ps at which plain Langevin dynamics is stable."""
        return self.safe_timestep_with(self.masses)

    def safe_timestep_with(self, masses: Array) -> float:
        """Return a time step in ps at which plain Langevin dynamics is stable with these masses."""
        return hydrogens.safe_timestep(self.masses, masses, self.bonds)

    def with_hydrogens_of(self, mass: float) -> Array:
        """Return the masses, with each hydrogen's raised towards `mass` at the cost of the atom that carries it.

        In solvent, the bonds between a solute's heavy atoms would then limit the time step. Its slow motions are set by
        the solvent's drag and not by its mass, so a flexible molecule is also made heavier as a whole.
        """
        masses = hydrogens.repartitioned(self.masses, np.vstack([self.bonds, self.springs.pairs]), mass)
        if self.is_expensive:  # such a potential lists no bonds
            masses = hydrogens.raised(masses, mass, np.setdiff1d(np.arange(len(masses)), self.bonds))
        labels = self.molecules.labels
        flexible = np.isin(labels, labels[self.springs.pairs])
        if self.is_condensed and not flexible.all():
            masses[flexible] *= _HEAVIER_SOLUTE
        return masses

    def name(self, *indices: int) -> str:
        """Return atoms in words, as a user would recognise them: "atom 4 (CA of ALA 2)"."""
        named = indices[:_MOST_ATOMS_NAMED]
        if self.atoms:
            text = ", ".join(f"{index} ({describe_atom(self.atoms[index])})" for index in named)
        else:
            text = ", ".join(str(index) for index in named)
        if len(indices) > len(named):
            text += f" and {len(indices) - len(named)} more"
        return f"atom {text}" if len(indices) == 1 else f"atoms {text}"
