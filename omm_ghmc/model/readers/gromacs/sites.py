"""Virtual sites: the parameters that grompp derives for them, the terms that it drops, and OpenMM's equivalents."""

import math
from dataclasses import replace

import openmm

from . import functions
from .molecule import Molecule, Site, Term, ordered
from .parameters import Values

_AT_FIXED_DISTANCE = ("3fd", "3fad", "4fdn")  # from their first parent


def with_derived_sites(molecule: Molecule) -> Molecule:
    """Give parameters to the sites that have none, as those of `pdb2gmx -vsite hydrogens`."""
    geometry = _Geometry(molecule)
    sites = []
    for site in molecule.sites:
        if molecule.atoms[site.atom].mass:
            raise site.line.error(f"Atom {site.atom + 1} is a virtual site, but has a mass. Set that to 0.")
        if not site.values and site.kind != "1":
            try:
                site = site._replace(values=geometry.parameters(site))
            except (KeyError, ValueError, ZeroDivisionError):
                raise site.line.error(
                    "The site has no parameters, and the bonds and angles around it do not fix them. Add them."
                ) from None
        sites.append(site)
    return replace(molecule, sites=sites)


class _Geometry:
    """The rest lengths and angles of a molecule. A missing one raises KeyError."""

    def __init__(self, molecule: Molecule) -> None:
        self._atoms = molecule.atoms
        self._rest: dict[tuple[int, ...], float] = {}
        for term in molecule.bonds + molecule.constraints + molecule.angles:
            if term.values:
                self._rest.setdefault(min(term.atoms, term.atoms[::-1]), term.values[0])

    def _length(self, i: int, j: int) -> float:
        return self._rest[ordered(i, j)]

    def _angle(self, i: int, j: int, k: int) -> float:
        return math.radians(self._rest[min(i, k), j, max(i, k)])

    def parameters(self, site: Site) -> Values:
        """Return the parameters that put the site at its rest lengths and angles."""
        centre, *others = site.parents
        on_dummy_masses = all(self._atoms[i].type.upper().startswith(("MNH", "MCH3")) for i in others)
        if site.kind in ("3", "3out") and on_dummy_masses:
            return self._in_rotor(site)
        length = self._length(site.atom, centre)
        if site.kind == "3fad":
            angle = math.degrees(self._angle(site.atom, centre, others[0]))
            return -angle if site.mirrored else angle, length
        arms = [self._length(centre, other) for other in others]
        angles = [self._angle(site.atom, centre, other) for other in others]
        if site.kind == "3fd":
            across = [arm * math.sin(angle) for arm, angle in zip(arms, angles, strict=True)]
            return across[0] / sum(across), -length
        if site.kind == "4fdn":
            along = [arm * math.cos(angle) for arm, angle in zip(arms, angles, strict=True)]
            return along[0] / along[1], along[0] / along[2], length
        if site.kind == "3out":
            # The site is a u + b v + c n, for unit vectors u and v along the arms and n normal to them.
            opening = self._angle(others[0], centre, others[1])
            on_u, on_v = (length * math.cos(angle) for angle in angles)
            a = (on_u - on_v * math.cos(opening)) / math.sin(opening) ** 2
            b = (on_v - on_u * math.cos(opening)) / math.sin(opening) ** 2
            c = math.sqrt(length**2 - a * on_u - b * on_v)
            cross = c / (arms[0] * arms[1] * math.sin(opening))
            return a / arms[0], b / arms[1], cross if site.mirrored else -cross
        raise KeyError(site.kind)

    def _in_rotor(self, site: Site) -> Values:
        """Place an atom of a CH3 or NH3 group, which two dummy masses carry. Its heavy atom is listed after them."""
        anchor, first, second = site.parents
        heavy = max(first, second) + 1
        half_span = self._length(first, second) / 2
        height = math.sqrt(self._length(anchor, first) ** 2 - half_span**2)
        along = self._length(anchor, heavy)
        radius = 0.0
        if site.atom != heavy:
            angle = self._angle(anchor, heavy, site.atom)
            along -= self._length(heavy, site.atom) * math.cos(angle)
            radius = self._length(heavy, site.atom) * math.sin(angle)
        turn = 0.0 if site.kind == "3" else math.radians(120)
        mean = along / height / 2
        sideways = radius * math.cos(turn) / half_span / 2
        if site.kind == "3":
            return mean + sideways, mean - sideways
        cross = radius * math.sin(turn) / (2 * height * half_span)
        return mean + sideways, mean - sideways, -cross if site.mirrored else cross


def without_constant_terms(molecule: Molecule) -> Molecule:
    """Drop the terms that grompp takes to be fixed by the construction of the sites."""
    sites = {site.atom: site for site in molecule.sites if site.kind != "n"}
    constrained = {ordered(*term.atoms) for term in molecule.constraints}

    def shared_parents(term: Term) -> tuple[int, ...]:
        """Return the parents that all the term's sites have, if its other atoms are among them."""
        own = [sites[i].parents for i in term.atoms if i in sites]
        if len(term.atoms) == 4:
            # In a dihedral, grompp overlooks a site that has another number of parents than the first.
            own = [parents for parents in own if len(parents) == len(own[0])]
        if not own or any(set(parents) != set(own[0]) for parents in own):
            return ()
        return own[0] if all(i in sites or i in own[0] for i in term.atoms) else ()

    def is_constant(term: Term, fixed_kinds: tuple[str, ...]) -> bool:
        parents = shared_parents(term)
        if not parents:
            return False
        if all(sites[i].kind in fixed_kinds if i in sites else i in parents[:2] for i in term.atoms):
            return True
        return all(ordered(parents[k - 1], parents[k]) in constrained for k in range(len(parents)))

    def is_constant_bond(term: Term, kinds_tied_to_parent: tuple[str, ...]) -> bool:
        for i, j in (term.atoms, term.atoms[::-1]):
            if i in sites and j not in sites and sites[i].kind in kinds_tied_to_parent and sites[i].parents[0] == j:
                return True
        return is_constant(term, _AT_FIXED_DISTANCE)

    constraints = [term for term in molecule.constraints if not is_constant_bond(term, (*_AT_FIXED_DISTANCE, "3out"))]
    massless = {site.atom for site in molecule.sites}
    for term in constraints:
        if massless.intersection(term.atoms):
            raise term.line.error("A virtual site cannot be constrained. Remove the line, or constrain fewer bonds.")
    bonds = [
        term
        for term in molecule.bonds
        if term.function == functions.HARMONIC_POTENTIAL or not is_constant_bond(term, _AT_FIXED_DISTANCE)
    ]
    angles = [term for term in molecule.angles if not is_constant(term, ("3fad",))]
    droppable = (functions.PROPER, functions.HARMONIC_IMPROPER, functions.MULTIPLE_PROPER)
    dihedrals = [term for term in molecule.dihedrals if term.function not in droppable or not shared_parents(term)]
    return replace(molecule, bonds=bonds, constraints=constraints, angles=angles, dihedrals=dihedrals)


def virtual_site(site: Site, offset: int) -> openmm.VirtualSite:
    """Return OpenMM's form of a site, in the copy of its molecule that starts at `offset`."""
    parents = [offset + i for i in site.parents]
    if site.kind == "3out":
        return openmm.OutOfPlaneSite(*parents, *site.values)
    if site.kind == "3fd":
        a, distance = site.values
        return _in_frame(parents, [-1, 1 - a, a], [0, -1, 1], (distance, 0, 0))
    if site.kind == "3fad":
        angle = math.radians(site.values[0])
        distance = site.values[1]
        return _in_frame(parents, [-1, 1, 0], [0, -1, 1], (distance * math.cos(angle), distance * math.sin(angle), 0))
    if site.kind == "4fdn":
        a, b, distance = site.values
        return _in_frame(parents, [1 - a, -1, a, 0], [1 - b, -1, 0, b], (0, 0, distance))
    weights = list(site.values) if site.kind == "n" else [1 - sum(site.values), *site.values]
    if len(parents) == 1:
        return openmm.TwoParticleAverageSite(parents[0], parents[0], 1, 0)
    if len(parents) == 2:
        return openmm.TwoParticleAverageSite(*parents, *weights)
    if len(parents) == 3:
        return openmm.ThreeParticleAverageSite(*parents, *weights)
    rest = [0] * (len(parents) - 3)
    return openmm.LocalCoordinatesSite(parents, weights, [-1, 1, 0, *rest], [-1, 0, 1, *rest], openmm.Vec3(0, 0, 0))


def _in_frame(parents: list[int], x: list[float], y: list[float], position: Values) -> openmm.VirtualSite:
    """Return a site in the frame that has its origin on the first parent, and axes with the weights x and y."""
    origin = [1] + [0] * (len(parents) - 1)
    return openmm.LocalCoordinatesSite(parents, origin, x, y, openmm.Vec3(*position))
