"""A GROMACS topology, with the interface of OpenMM's readers: a `topology` and `createSystem`."""

from collections.abc import Iterator, Sequence

import openmm
from openmm import app, unit

from omm_ghmc.model.readers.names.spellings import Names
from omm_ghmc.model.topology import standard_atom_name, standard_residue_name
from omm_ghmc.support.errors import GHMCError

from .bonded import BondedForces, with_constraints
from .molecule import Molecule, is_water
from .nonbonded import NonbondedForces
from .parameters import Parameters
from .sites import virtual_site, with_derived_sites, without_constant_terms

Box = Sequence[openmm.Vec3] | None

_USUAL_CUTOFF = 1.0 * unit.nanometer


class TopFile:
    """`molecules` has each molecule type with its number of copies, in the order of the atoms."""

    def __init__(self, parameters: Parameters, molecules: list[tuple[Molecule, int]], box: Box) -> None:
        self.parameters = parameters
        self.molecules = molecules
        self.topology = app.Topology()
        self.topology.setPeriodicBoxVectors(box)
        for molecule in self._copies():
            self._add_chain(molecule)

    def _copies(self) -> Iterator[Molecule]:
        for molecule, count in self.molecules:
            for _ in range(count):
                yield molecule

    def _add_chain(self, molecule: Molecule) -> None:
        chain = self.topology.addChain()
        added = []
        number = None
        for atom in molecule.atoms:
            if atom.residue_number != number:
                number = atom.residue_number
                residue = self.topology.addResidue(standard_residue_name(atom.residue), chain)
            added.append(self.topology.addAtom(standard_atom_name(atom.name, residue.name), atom.element, residue))
        for i, j in molecule.links:
            self.topology.addBond(added[i], added[j])

    @property
    def names(self) -> Names:
        """The names as the file spells them."""
        atoms = [atom for molecule in self._copies() for atom in molecule.atoms]
        return Names(
            tuple(atom.name for atom in atoms),
            tuple(atom.residue for atom in atoms),
            tuple(atom.residue_number for atom in atoms),
        )

    def createSystem(
        self,
        nonbondedMethod: object = app.NoCutoff,
        nonbondedCutoff: unit.Quantity = _USUAL_CUTOFF,
        constraints: object = None,
        rigidWater: bool = True,
        ewaldErrorTolerance: float = 0.0005,
        removeCMMotion: bool = True,
        hydrogenMass: unit.Quantity | None = None,
        switchDistance: unit.Quantity | None = None,
        useDispersionCorrection: bool = True,
    ) -> openmm.System:
        """Build the System. The arguments are those of OpenMM's GromacsTopFile.createSystem."""
        system = openmm.System()
        if (box := self.topology.getPeriodicBoxVectors()) is not None:
            system.setDefaultPeriodicBoxVectors(*box)
        atom_types = {atom.type for molecule, _ in self.molecules for atom in molecule.atoms}
        nonbonded = NonbondedForces(system, self.parameters, atom_types)
        nonbonded.main.setNonbondedMethod(getattr(openmm.NonbondedForce, str(nonbondedMethod)))
        nonbonded.main.setEwaldErrorTolerance(ewaldErrorTolerance)
        if box is None and nonbonded.main.usesPeriodicBoundaryConditions():
            raise GHMCError(f"{nonbondedMethod} needs a periodic box, and the structure has none. Give box.")
        _set_range(nonbonded, nonbondedCutoff, switchDistance, bool(useDispersionCorrection))

        bonded = BondedForces(system, self.parameters.cmap_types)
        for written, count in self.molecules:
            molecule = with_constraints(written, constraints, rigidWater)
            if molecule.sites:
                molecule = without_constant_terms(with_derived_sites(molecule))
            masses = _masses(molecule, hydrogenMass, rigidWater)
            for _ in range(count):
                offset = system.getNumParticles()
                _add_particles(system, molecule, masses)
                bonded.add(molecule, offset)
                nonbonded.add(molecule, offset)
        if removeCMMotion:
            system.addForce(openmm.CMMotionRemover())
        return system


def _set_range(forces: NonbondedForces, cutoff: unit.Quantity, switch: unit.Quantity | None, tail: bool) -> None:
    """Set the cutoff, the switch and the dispersion correction."""
    method = forces.main.getNonbondedMethod()
    forces.main.setUseDispersionCorrection(tail)
    if forces.custom is not None:
        if method == openmm.NonbondedForce.LJPME:
            raise GHMCError("LJPME needs combination rule 2, with no [ nonbond_params ] and no negative σ. Use PME.")
        forces.custom.setNonbondedMethod(min(method, openmm.CustomNonbondedForce.CutoffPeriodic))
        forces.custom.setUseLongRangeCorrection(tail)
    for force in (forces.main, forces.custom):
        if force is not None:
            force.setCutoffDistance(cutoff)
            if switch is not None:
                force.setUseSwitchingFunction(True)
                force.setSwitchingDistance(switch)


def _add_particles(system: openmm.System, molecule: Molecule, masses: list[float]) -> None:
    """Add one copy of a molecule, with its constraints and virtual sites."""
    offset = system.getNumParticles()
    for mass in masses:
        system.addParticle(mass)
    for term in molecule.constraints:
        system.addConstraint(offset + term.atoms[0], offset + term.atoms[1], term.values[0])
    for site in molecule.sites:
        system.setVirtualSite(offset + site.atom, virtual_site(site, offset))


def _masses(molecule: Molecule, hydrogen_mass: unit.Quantity | None, rigid_water: bool) -> list[float]:
    """Return the masses, with each hydrogen's set at the cost of its heavy atom. Rigid water keeps its own."""
    atoms = molecule.atoms
    masses = [atom.mass for atom in atoms]
    if hydrogen_mass is None:
        return masses
    for link in molecule.links:
        for light, heavy in (link, link[::-1]):
            if atoms[light].element is not app.element.hydrogen or atoms[heavy].element in (app.element.hydrogen, None):
                continue
            if masses[light] and masses[heavy] and not (rigid_water and is_water(atoms[light].residue)):
                gain = hydrogen_mass.value_in_unit(unit.dalton) - masses[light]
                masses[light] += gain
                masses[heavy] -= gain
    return masses
