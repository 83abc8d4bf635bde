"""A molecule type in which every interaction has its parameters. Atoms are counted from 0."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from openmm import app

from omm_ghmc.model.topology import standard_residue_name

from .lines import Line
from .parameters import Values

Pair = tuple[int, int]


class Atom(NamedTuple):
    type: str
    residue_number: str
    residue: str
    name: str
    charge: float
    mass: float
    element: app.Element | None


class Term(NamedTuple):
    """An interaction, with its parameters in GROMACS's order and units."""

    atoms: tuple[int, ...]
    function: int
    values: Values
    line: Line


class PairTerm(NamedTuple):
    """An entry of [ pairs ]. `charges` is the product of the two, already scaled."""

    atoms: Pair
    charges: float
    c6: float
    c12: float


class Site(NamedTuple):
    """A virtual site. `values` is empty until they are derived, and `mirrored` stands for a negative function."""

    atom: int
    parents: tuple[int, ...]
    kind: str
    values: Values
    mirrored: bool
    line: Line


@dataclass
class Molecule:
    """`links` are the bonds of the Topology. A CMAP term's one value is the index of its type."""

    name: str
    atoms: list[Atom]
    bonds: list[Term] = field(default_factory=list)
    constraints: list[Term] = field(default_factory=list)
    angles: list[Term] = field(default_factory=list)
    dihedrals: list[Term] = field(default_factory=list)
    cmaps: list[Term] = field(default_factory=list)
    pairs: list[PairTerm] = field(default_factory=list)
    sites: list[Site] = field(default_factory=list)
    exclusions: set[Pair] = field(default_factory=set)
    links: list[Pair] = field(default_factory=list)


def ordered(first: int, second: int) -> Pair:
    return min(first, second), max(first, second)


def is_water(residue: str) -> bool:
    """Tell whether OpenMM knows this residue name as water's."""
    return standard_residue_name(residue) == "HOH"


def within_bonds(bonds: list[Pair], count: int) -> set[Pair]:
    """Return the pairs of atoms that are at most `count` bonds apart."""
    neighbours = defaultdict(set)
    for i, j in bonds:
        neighbours[i].add(j)
        neighbours[j].add(i)
    pairs: set[Pair] = set()
    for i in neighbours:
        reached = {i}
        for _ in range(min(count, len(neighbours))):
            reached = reached.union(*(neighbours[j] for j in reached))
        pairs.update((i, j) for j in reached if i < j)
    return pairs
