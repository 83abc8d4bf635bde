"""From the lines of a molecule type to its interactions, with the parameters that grompp would give them."""

from contextlib import suppress

from openmm import app

from omm_ghmc.model.topology import standard_atom_name, standard_residue_name
from omm_ghmc.support.errors import GHMCError

from . import functions
from .lines import Line
from .molecule import Atom, Molecule, PairTerm, Site, Term, ordered, within_bonds
from .parameters import ATOM_COUNTS, PARAMETER_COUNTS, WILDCARD, Entry, Parameters, Types
from .sections import MoleculeType, Sections

# By the number of parents and the function: GROMACS's name for the construction, and its number of parameters.
_SITES = {
    (1, 1): ("1", 0),
    (2, 1): ("2", 1),
    (3, 1): ("3", 2),
    (3, 2): ("3fd", 2),
    (3, 3): ("3fad", 2),
    (3, 4): ("3out", 3),
    (4, 2): ("4fdn", 3),
}
_KNOWN = {*ATOM_COUNTS, "atoms", "pairsnb", "settles", "exclusions", "cmap", *(f"virtualsites{n}" for n in "1234n")}


def resolve(sections: Sections) -> dict[str, Molecule]:
    """Return the molecule types that the system uses, by name."""
    used = {name for name, _ in sections.molecules}
    leap = LeapOrder()
    molecules = {}
    for name, source in sections.types.items():
        if name in used:
            molecules[name] = _Resolver(source, sections.parameters, leap).molecule()
        elif source.orders_like_leap:
            # The impropers of an unused molecule still decide which one is the first of its type.
            with suppress(GHMCError):
                _Resolver(source, sections.parameters, leap).terms("dihedrals")
    return molecules


class LeapOrder:
    """The order that Amber's LEaP gives the atoms of a dihedral, which force fields such as amber19sb ask for."""

    def __init__(self) -> None:
        self._seen: set[tuple[object, ...]] = set()

    def reordered(self, atoms: tuple[int, ...], types: Types, function: int, entry: Entry) -> tuple[int, ...]:
        """Sort by the names in the matching entry. The first improper of each type keeps its outer atoms' order."""
        forwards = all(name in (own, WILDCARD) for name, own in zip(entry.types, types, strict=True))
        names = ["" if name == WILDCARD else name for name in entry.types]
        if not forwards:
            names.reverse()
        if entry.terms[0][1] != 0 and (names[0], names[1]) > (names[3], names[2]):
            names.reverse()
            atoms = atoms[::-1]
        if function not in (functions.HARMONIC_IMPROPER, functions.PERIODIC_IMPROPER):
            return atoms
        keys = {(function, *names), (function, *atoms)}
        if self._seen.isdisjoint(keys):
            self._seen |= keys
            return atoms
        first, second, last = (atom for _, atom in sorted((names[k], atoms[k]) for k in (0, 1, 3)))
        return first, second, atoms[2], last


class _Resolver:
    def __init__(self, source: MoleculeType, parameters: Parameters, leap: LeapOrder) -> None:
        self._source = source
        self._parameters = parameters
        self._leap = leap
        self._atoms = [self._atom(number, line) for number, line in enumerate(source.lines["atoms"], 1)]

    def molecule(self) -> Molecule:
        lines = self._source.lines
        for section, title in self._source.titles.items():
            if section not in _KNOWN and "restraints" not in section:
                raise lines[section][0].unsupported(f"[ {title} ]")
        if not self._atoms:
            raise GHMCError(f"The molecule type {self._source.name} has no [ atoms ]. Add them.")
        molecule = Molecule(self._source.name, self._atoms)
        molecule.bonds = self.terms("bonds")
        molecule.constraints = self.terms("constraints")
        molecule.angles = self.terms("angles")
        molecule.dihedrals = self.terms("dihedrals")
        molecule.cmaps = [self._cmap(line) for line in lines["cmap"]]
        molecule.pairs = [self._pair(line) for line in lines["pairs"]]
        molecule.pairs += [self._pair_with_charges(line, 3, 1.0) for line in lines["pairsnb"]]
        molecule.sites = [self._site(line, count) for count in (1, 2, 3, 4) for line in lines[f"virtualsites{count}"]]
        molecule.sites += [self._centre(line) for line in lines["virtualsitesn"]]
        molecule.links = [
            ordered(*bond.atoms) for bond in molecule.bonds if bond.function != functions.HARMONIC_POTENTIAL
        ]

        rigid_bonds = [
            ordered(*term.atoms) for term in molecule.constraints if term.function == functions.BOND_CONSTRAINT
        ]
        molecule.exclusions = within_bonds(molecule.links + rigid_bonds, self._source.nrexcl)
        for line in lines["exclusions"]:
            first, *others = (self._index(line, column) for column in range(len(line.words)))
            molecule.exclusions.update(ordered(first, other) for other in others if other != first)
        for line in lines["settles"]:
            self._settle(line, molecule)
        return molecule

    def _atom(self, number: int, line: Line) -> Atom:
        if line.integer(0) != number:
            raise line.error(f"This should be atom {number}. Number the atoms of a molecule from 1, with no gap.")
        kind = self._parameters.atom_types.get(line.word(1))
        if kind is None:
            raise line.error(f"The atom type {line.word(1)} is not in [ atomtypes ]. Include the file that has it.")
        if kind.lennard_jones[1] < 0:
            raise line.error(f"The atom type {line.word(1)} has a negative ε or C12. Correct it.")
        charge = line.number(6) if len(line.words) > 6 else kind.charge
        mass = line.number(7) if len(line.words) > 7 else kind.mass
        name = standard_atom_name(line.word(4), standard_residue_name(line.word(3)))
        element = _element(kind.atomic_number, name)
        return Atom(line.word(1), line.word(2), line.word(3), line.word(4), charge, mass, element)

    def _index(self, line: Line, column: int) -> int:
        number = line.integer(column)
        if not 1 <= number <= len(self._atoms):
            raise line.error(
                f"{self._source.name} has no atom {number}. Check that this section follows the right [ moleculetype ]."
            )
        return number - 1

    def _indices(self, line: Line, count: int) -> tuple[int, ...]:
        atoms = tuple(self._index(line, column) for column in range(count))
        if len(set(atoms)) < count:
            raise line.error("An atom is named twice. Correct it.")
        return atoms

    def _bonded_types(self, atoms: tuple[int, ...]) -> Types:
        return tuple(self._parameters.atom_types[self._atoms[i].type].bonded_type for i in atoms)

    def terms(self, section: str) -> list[Term]:
        """Return the bonds, constraints, angles or dihedrals."""
        return [term for line in self._source.lines[section] for term in self._terms_of(section, line)]

    def _terms_of(self, section: str, line: Line) -> list[Term]:
        """Return a line's terms: one with the line's own parameters, or else those of its atoms' types."""
        size = ATOM_COUNTS[section]
        atoms = self._indices(line, size)
        function = _function(section, line)
        count = PARAMETER_COUNTS[section][function]
        types = self._bonded_types(atoms)
        entry = self._parameters.find(section, function, types)
        if entry and section == "dihedrals" and self._source.orders_like_leap:
            atoms = self._leap.reordered(atoms, types, function, entry)
        if len(line.words) > size + 1 or not count:
            return [Term(atoms, function, line.numbers(size + 1, count), line)]
        if entry is None:
            raise line.error(
                f"[ {section[:-1]}types ] has no entry of function {function} for {' '.join(types)}. Add one, or give "
                "the parameters on this line."
            )
        if entry.conflict:
            raise entry.conflict.error(
                "An earlier block of function 9 gives these types other terms, which GROMACS refuses too. Keep one "
                "block, with its lines next to each other."
            )
        return [Term(atoms, function, values, line) for values in entry.terms]

    def _pair(self, line: Line) -> PairTerm:
        """Return the term of a line of [ pairs ], with its own parameters or else those of its atom types."""
        i, j = self._indices(line, 2)
        first = self._atoms[i]
        second = self._atoms[j]
        fudge = self._parameters.fudge_qq
        coefficients = self._parameters.of_pair(first.type, second.type)
        if _function("pairs", line) == functions.PAIR_WITH_CHARGES and len(line.words) > 3:
            return self._pair_with_charges(line, 4, line.number(3))
        if len(line.words) > 3:
            coefficients = self._parameters.coefficients(line.numbers(3, 2))
        if coefficients is None:
            raise line.error(
                f"[ pairtypes ] has no entry for {first.type} {second.type}, and gen-pairs is no. Add one."
            )
        return PairTerm(ordered(i, j), fudge * first.charge * second.charge, *coefficients)

    def _pair_with_charges(self, line: Line, column: int, fudge: float) -> PairTerm:
        first, second = line.numbers(column, 2)
        coefficients = self._parameters.coefficients(line.numbers(column + 2, 2))
        return PairTerm(ordered(*self._indices(line, 2)), fudge * first * second, *coefficients)

    def _cmap(self, line: Line) -> Term:
        """Take the type that the line numbers, or else the first that matches. None matches in reverse."""
        atoms = self._indices(line, 5)
        types = self._bonded_types(atoms)
        chosen = line.integer(6) if len(line.words) > 6 else 0
        for index, cmap in enumerate(self._parameters.cmap_types):
            in_residues = all(
                name in ("*", self._atoms[i].residue) for name, i in zip(cmap.residues, atoms, strict=True)
            )
            if index + 1 == chosen or (chosen <= 0 and cmap.types == types and in_residues):
                return Term(atoms, 1, (index,), line)
        raise line.error(f"[ cmaptypes ] has no entry for {' '.join(types)} in these residues. Add one.")

    def _settle(self, line: Line, molecule: Molecule) -> None:
        """Add water's three constraints. They exclude nothing."""
        oxygen = self._index(line, 0)
        if oxygen + 2 >= len(self._atoms):
            raise line.error("Two hydrogens must follow this atom. Name the oxygen.")
        bond, span = line.numbers(2, 2)
        for pair in ((oxygen, oxygen + 1), (oxygen, oxygen + 2)):
            molecule.constraints.append(Term(pair, functions.DISTANCE_CONSTRAINT, (bond,), line))
            if pair not in molecule.links:
                molecule.links.append(pair)
        molecule.constraints.append(Term((oxygen + 1, oxygen + 2), functions.DISTANCE_CONSTRAINT, (span,), line))

    def _site(self, line: Line, parent_count: int) -> Site:
        atoms = self._indices(line, parent_count + 1)
        function = line.integer(parent_count + 1) if len(line.words) > parent_count + 1 else 1
        if (parent_count, abs(function)) not in _SITES:
            raise line.unsupported(f"Function {function} of [ virtual_sites{parent_count} ]")
        kind, count = _SITES[parent_count, abs(function)]
        values = line.numbers(parent_count + 2, count) if len(line.words) > parent_count + 2 else ()
        return Site(atoms[0], atoms[1:], kind, values, function < 0, line)

    def _centre(self, line: Line) -> Site:
        """Return a site at the centre of geometry (function 1), of mass (2) or of given weights (3)."""
        function = line.integer(1)
        if function not in (1, 2, 3):
            raise line.unsupported(f"Function {function} of [ virtual_sitesn ]")
        columns = range(2, len(line.words), 2 if function == 3 else 1)
        parents = tuple(self._index(line, column) for column in columns)
        if function == 1:
            weights = [1.0] * len(parents)
        elif function == 2:
            weights = [self._atoms[i].mass for i in parents]
        else:
            weights = [line.number(column + 1) for column in columns]
        if sum(weights) <= 0:
            raise line.error("The site needs atoms whose weights add up to more than 0.")
        return Site(self._index(line, 0), parents, "n", tuple(w / sum(weights) for w in weights), False, line)


def _function(section: str, line: Line) -> int:
    column = ATOM_COUNTS[section]
    function = line.integer(column) if len(line.words) > column else 1
    if function not in PARAMETER_COUNTS[section]:
        raise line.unsupported(f"Function {function} of [ {section} ]")
    return function


def _element(atomic_number: int | None, name: str) -> app.Element | None:
    """Without an atomic number, guess from the name as OpenMM's reader does."""
    with suppress(KeyError):
        if atomic_number is not None:
            return app.Element.getByAtomicNumber(atomic_number)
        if name.upper().startswith(("CL", "NA", "MG")):
            return app.Element.getBySymbol(name[:2])
        return app.Element.getBySymbol(name[0])
    return None
