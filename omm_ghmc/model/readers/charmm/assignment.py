"""The parameters that CHARMM gives to the terms of a .psf, in the form that OpenMM builds a System from."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

from openmm import app
from openmm.app.internal.charmm import topologyobjects as objects

from omm_ghmc.support.errors import GHMCError

from .lookup import Lookup, either_way
from .parameters import Entry, MassRecord, Parameters, Types

Term: TypeAlias = objects.Bond | objects.Angle | objects.Dihedral | objects.Improper | objects.Cmap


@dataclass(frozen=True)
class Assignment:
    """`parameter_set` has an entry without wildcards for each term, so OpenMM has no choice left to make.

    It cannot hold an improper with a multiplicity. `cosine_impropers` has those, by their number in the .psf.
    """

    lookup: Lookup
    parameter_set: app.CharmmParameterSet
    cosine_impropers: dict[int, Entry]


def atoms_of(term: Term) -> list[objects.Atom]:
    """Return the atoms of a term in their order. A CMAP term has eight, of which OpenMM may keep only five."""
    atoms = [getattr(term, f"atom{place}") for place in range(1, 9) if hasattr(term, f"atom{place}")]
    if isinstance(term, objects.Cmap) and term.consecutive:
        return atoms[:4] + atoms[1:5]
    return atoms


def assign(file: app.CharmmPsfFile, parameters: Parameters) -> Assignment:
    """Find the parameters of every atom and term, or refuse what cannot be built."""
    _check_options(parameters)
    lookup = Lookup(parameters)
    names = _type_names(file, parameters)

    def types_of(term: Term) -> Types:
        return either_way(tuple(names[atom.attype] for atom in atoms_of(term)))

    def distinct_types(terms: Iterable[Term]) -> list[Types]:
        return sorted({types_of(term) for term in terms})

    result = app.CharmmParameterSet()
    result.nbxmod = int(parameters.nbxmod)
    result.e14fac = parameters.e14fac
    _add_atom_types(result, names, lookup)
    for types in distinct_types(file.bond_list):
        result.bond_types[types] = objects.BondType(*lookup.find("bond", types)[0].numbers[:2])
    for types in distinct_types(file.angle_list):
        _add_angle(result, types, lookup.find("angle", types)[0])
    for types in distinct_types(file.dihedral_list):
        result.dihedral_types[types] = [_dihedral_term(entry) for entry in lookup.find("dihedral", types)]
    for types in distinct_types(file.cmap_list):
        result.cmap_types[types] = _cmap(lookup.find("CMAP", types)[0])
    improper_entries = {types: lookup.find("improper", types)[0] for types in distinct_types(file.improper_list)}
    for types, entry in improper_entries.items():
        result.improper_types[types] = _harmonic_improper(entry)
    cosine_impropers = {}
    for number, improper in enumerate(file.improper_list):
        entry = improper_entries[types_of(improper)]
        if len(entry.numbers) > 2 and _multiplicity(entry) != 0:
            cosine_impropers[number] = entry
    return Assignment(lookup, result, cosine_impropers)


def add_geometric_means(parameter_set: app.CharmmParameterSet) -> bool:
    """Give an NBFIX entry to each pair of types whose two means of the radii differ. Return whether there was one."""
    added = False
    for first, second in combinations(parameter_set.atom_types_str.values(), 2):
        depth = math.sqrt(first.epsilon * second.epsilon)
        depth_14 = math.sqrt(first.epsilon_14 * second.epsilon_14)
        differs = depth != 0 and first.rmin != second.rmin
        differs_14 = depth_14 != 0 and first.rmin_14 != second.rmin_14
        if (differs or differs_14) and second.name not in first.nbfix:
            distance = 2 * math.sqrt(first.rmin * second.rmin)
            distance_14 = 2 * math.sqrt(first.rmin_14 * second.rmin_14)
            first.add_nbfix(second.name, distance, depth, distance_14, depth_14)
            second.add_nbfix(first.name, distance, depth, distance_14, depth_14)
            added = True
    return added


def _check_options(parameters: Parameters) -> None:
    """Refuse the options of a NONBONDED line that OpenMM's reader cannot build."""
    if parameters.distance_dependent_dielectric:
        raise GHMCError(
            "A NONBONDED line under forcefield has RDIE, a dielectric that grows with the distance, which OpenMM's "
            "reader does not build. If Coulomb's law is meant, write CDIE."
        )
    if parameters.dielectric != 1:
        raise GHMCError(
            f"A NONBONDED line under forcefield has the dielectric constant EPS {parameters.dielectric:g}, which "
            "OpenMM's reader does not build. Write EPS 1, and if the constant is meant, divide the charges by its root."
        )
    if abs(parameters.nbxmod) not in (1, 2, 3, 4, 5):
        raise GHMCError(
            f"A NONBONDED line under forcefield has NBXMOD {parameters.nbxmod:g}, which does not say what is excluded. "
            "Give a value from 1 to 5, or its negative. CHARMM's own force fields have 5."
        )


def _type_names(file: app.CharmmPsfFile, parameters: Parameters) -> dict[str | int, str]:
    """Return the name of each atom type, which a .psf in CHARMM's older format gives by number."""
    names: dict[str | int, str] = {}
    missing = []
    for given in dict.fromkeys(atom.attype for atom in file.atom_list):
        name = parameters.names_by_number.get(given) if isinstance(given, int) else given.upper()
        if name is not None and name in parameters.masses:
            names[given] = name
        else:
            missing.append(str(given))
    if missing:
        remedy = "Add the topology file (.rtf or top_*.inp) that the .psf was built from."
        if missing[0].isdigit():
            remedy += " If that numbers its types -1, write the .psf with their names, in the XPLOR format."
        raise GHMCError(
            f"No file under forcefield has a MASS record for the atom types {', '.join(sorted(missing))}. {remedy}"
        )
    return names


def _add_atom_types(result: app.CharmmParameterSet, names: dict[str | int, str], lookup: Lookup) -> None:
    """Add the atom types to `result`, with their Lennard-Jones parameters and the NBFIX entries between them."""
    kinds = result.atom_types_str
    for given, name in names.items():
        record = lookup.parameters.masses[name]
        number = given if isinstance(given, int) else record.number
        kinds[name] = objects.AtomType(name, number, record.mass, _atomic_number(record))
        result.atom_types_int[number] = kinds[name]
        entry = lookup.nonbonded(name)
        # The first number of each three is a polarisability, which a negative well depth leaves unused.
        ordinary = entry.numbers[:3]
        for_14 = entry.numbers[3:6] + ordinary[len(entry.numbers[3:6]) :]
        _check_well_depths(entry, ordinary[1], for_14[1])
        kinds[name].set_lj_params(ordinary[1], ordinary[2], for_14[1], for_14[2])
    for (first, second), entry in lookup.nbfixes(list(kinds)).items():
        depth, distance = entry.numbers[:2]
        depth_14 = entry.numbers[2] if len(entry.numbers) > 2 else depth
        distance_14 = entry.numbers[3] if len(entry.numbers) > 3 else distance
        _check_well_depths(entry, depth, depth_14)
        kinds[first].add_nbfix(second, distance, abs(depth), distance_14, abs(depth_14))
        kinds[second].add_nbfix(first, distance, abs(depth), distance_14, abs(depth_14))


def _atomic_number(record: MassRecord) -> int:
    try:
        element = app.Element.getBySymbol(record.element)
    except KeyError:
        element = app.Element.getByMass(record.mass)
    return 0 if element is None else int(element.atomic_number)


def _check_well_depths(entry: Entry, *depths: float) -> None:
    if max(depths) > 0:
        raise GHMCError(
            f"The entry for {' '.join(entry.types)} on {entry.place} has a positive number in place of a well depth. "
            "CHARMM takes that for a number of electrons under NONBONDED (the Slater-Kirkwood formula), and for a "
            "mistake under NBFIX. Give the well depth, with a minus sign."
        )


def _add_angle(result: app.CharmmParameterSet, types: Types, entry: Entry) -> None:
    """Add an angle type to `result`, with the Urey-Bradley term that any third and fourth numbers give."""
    stiffness, angle = entry.numbers[:2]
    if angle < 0:
        raise GHMCError(
            f"The angle {' '.join(entry.types)} on {entry.place} is negative. To CHARMM that means a term harmonic in "
            "the cosine, which OpenMM's reader does not build. If an ordinary angle is meant, remove the sign."
        )
    if len(entry.numbers) == 3 and entry.numbers[2] != 0:
        raise GHMCError(f"The Urey-Bradley term on {entry.place} has a force constant but no length. Add the length.")
    result.angle_types[types] = objects.AngleType(stiffness, angle)
    if len(entry.numbers) > 3:
        result.urey_bradley_types[types] = objects.UreyBradleyType(*entry.numbers[2:4])
    else:
        result.urey_bradley_types[types] = objects.NoUreyBradley


def _multiplicity(entry: Entry) -> int:
    multiplicity = entry.numbers[1]
    if multiplicity < 0 or not multiplicity.is_integer():
        raise GHMCError(
            f"The multiplicity of {' '.join(entry.types)} on {entry.place} is {multiplicity:g}. It must be a whole "
            "number, and not negative. The columns are the force constant, the multiplicity and the phase."
        )
    return int(multiplicity)


def _dihedral_term(entry: Entry) -> objects.DihedralType:
    return objects.DihedralType(entry.numbers[0], _multiplicity(entry), entry.numbers[2])


def _harmonic_improper(entry: Entry) -> objects.ImproperType:
    """Return the force constant and the minimum. The multiplicity between them may be left out."""
    minimum = entry.numbers[:3][-1]
    if abs(minimum) > 360:  # OpenMM's expression takes the short way round only within one turn
        minimum = math.remainder(minimum, 360)
    return objects.ImproperType(entry.numbers[0], minimum)


def _cmap(entry: Entry) -> objects.CmapType:
    size = int(entry.numbers[0])
    grid = entry.numbers[1:]
    if len(grid) != size * size:
        raise GHMCError(f"The CMAP on {entry.place} needs {size * size} values, but has {len(grid)}. Restore the file.")
    if size % 2:
        raise GHMCError(
            f"The CMAP on {entry.place} has an odd size, and OpenMM's reader would shift it by half a cell. Give it on "
            "a grid of even size."
        )
    return objects.CmapType(size, grid)
