"""Entries for a GROMACS topology's tables of types, where OpenMM's reader would find other parameters than GROMACS."""

import itertools
import math
from collections.abc import Iterator
from typing import Protocol

import openmm
from openmm import app

Row = list[str]
Types = tuple[str, ...]

_OLD_READER = tuple(map(int, openmm.__version__.split(".")[:2])) < (8, 4)


class MoleculeType(Protocol):
    """What OpenMM's reader keeps of a molecule type: the words of each line."""

    nrexcl: int
    atoms: list[Row]
    bonds: list[Row]
    constraints: list[Row]
    dihedrals: list[Row]
    exclusions: list[Row]
    pairs: list[Row]


def needs_newer_reader(file: app.GromacsTopFile, molecules: list[MoleculeType]) -> bool:
    """Before OpenMM 8.4, it takes a pair's σ and ε for C6 and C12 under rule 3, and beside any [ nonbond_params ]."""
    rule = file._defaults[1]
    if not _OLD_READER or rule == "1":
        return False
    if _has_nonbond_params(file, molecules):
        return True
    given_on_line = any(len(row) >= 5 for molecule in molecules for row in molecule.pairs)
    given_in_table = any(_has_pair_type(file, types) for types in _types_of_pairs(molecules))
    return rule == "3" and (given_on_line or given_in_table)


def _types_of_pairs(molecules: list[MoleculeType]) -> set[Types]:
    """Return the atom types of the pairs that have no parameters of their own."""
    found = set()
    for molecule in molecules:
        for row in molecule.pairs:
            if len(row) < 5:
                found.add(tuple(molecule.atoms[int(number) - 1][1] for number in row[:2]))
    return found


def _has_pair_type(file: app.GromacsTopFile, types: Types) -> bool:
    return types in file._pairTypes or types[::-1] in file._pairTypes


def _has_nonbond_params(file: app.GromacsTopFile, molecules: list[MoleculeType]) -> bool:
    used = {atom[1] for molecule in molecules for atom in molecule.atoms}
    return any(used.issuperset(types) for types in file._nonbondTypes)


def generated_pairs(
    file: app.GromacsTopFile, molecules: list[MoleculeType]
) -> Iterator[tuple[Types, list[str | float]]]:
    """With [ nonbond_params ], the reader leaves C6 unscaled under rule 1, and takes C6 for σ under rule 3."""
    if not file._genpairs or not _has_nonbond_params(file, molecules):
        return
    rule = file._defaults[1]
    scale = float(file._defaults[3])
    for types in _types_of_pairs(molecules):
        if not scale or _has_pair_type(file, types):
            continue
        given = [float(value) for value in file._nonbondTypes.get(tuple(sorted(types)), ())[3:5]]
        if rule == "3" and given:
            yield types, [*types, "1", given[0], scale * given[1]]
        elif rule == "1" and scale != 1:
            mixed = [math.prod(float(file._atomTypes[name][column]) for name in types) ** 0.5 for column in (6, 7)]
            yield types, [*types, "1", *(scale * value for value in given or mixed)]


def closest_dihedrals(file: app.GromacsTopFile, molecules: list[MoleculeType]) -> Iterator[tuple[Types, list[Row]]]:
    """GROMACS takes the first match with the fewest wildcards. The reader takes the last, whatever their number."""
    table = file._dihedralTypes
    rank = {key: k for k, key in enumerate(table)}
    for *types, function in _types_of_dihedrals(file, molecules):
        patterns = (itertools.product(*((name, "X") for name in way)) for way in (types, types[::-1]))
        matches = {(*pattern, function) for pattern in itertools.chain(*patterns)} & table.keys()
        if not matches:
            continue
        closest = min(matches, key=lambda key: (key.count("X"), rank[key]))
        taken = max(matches, key=lambda key: ("X" in key[1:3], rank[key]))
        if "X" in closest and _numbers(table[taken]) != _numbers(table[closest]):
            yield (*types, function), table[closest]


def _types_of_dihedrals(file: app.GromacsTopFile, molecules: list[MoleculeType]) -> set[Types]:
    """Return the bonded types and the function of the dihedrals that have no parameters of their own."""
    found = set()
    for molecule in molecules:
        bonded_types = [file._atomTypes[atom[1]][1] or atom[1] for atom in molecule.atoms]
        for row in molecule.dihedrals:
            if len(row) == 5:
                found.add((*(bonded_types[int(number) - 1] for number in row[:4]), row[4]))
    return found


def _numbers(rows: list[Row]) -> list[list[float]]:
    return sorted([float(value) for value in row[5:]] for row in rows)
