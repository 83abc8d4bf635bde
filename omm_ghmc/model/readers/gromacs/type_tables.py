"""Entries for a GROMACS topology's tables of types, where OpenMM's reader would find other parameters than GROMACS."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import openmm

Entry = tuple[tuple[str, ...], list[Any]]
_OLD_READER = tuple(map(int, openmm.__version__.split(".")[:2])) < (8, 4)


def needs_newer_reader(file: Any, molecules: list[Any]) -> bool:
    """Before OpenMM 8.4, it takes a pair's σ and ε for C6 and C12 under rule 3, and beside any [ nonbond_params ]."""
    rule, given = file._defaults[1], any(len(row) >= 5 for molecule in molecules for row in molecule.pairs)
    given = given or any(key in file._pairTypes or key[::-1] in file._pairTypes for key in _kinds_of_pairs(molecules))
    return _OLD_READER and rule != "1" and (_has_nonbond_params(file, molecules) or (rule == "3" and given))


def _kinds_of_pairs(molecules: list[Any]) -> set[tuple[str, ...]]:
    """Of those with no parameters of their own."""
    return {tuple(m.atoms[int(i) - 1][1] for i in row[:2]) for m in molecules for row in m.pairs if len(row) < 5}


def _has_nonbond_params(file: Any, molecules: list[Any]) -> bool:
    kinds = {atom[1] for molecule in molecules for atom in molecule.atoms}
    return any(kinds.issuperset(key) for key in file._nonbondTypes)


def generated_pairs(file: Any, molecules: list[Any]) -> Iterator[Entry]:
    """With [ nonbond_params ], the reader leaves C6 unscaled under rule 1, and takes C6 for σ under rule 3."""
    if not file._genpairs or not _has_nonbond_params(file, molecules):
        return
    rule, scale = file._defaults[1], float(file._defaults[3])
    for key in _kinds_of_pairs(molecules):
        if not scale or key in file._pairTypes or key[::-1] in file._pairTypes:
            continue
        given = [float(value) for value in file._nonbondTypes.get(tuple(sorted(key)), ())[3:5]]
        if rule == "3" and given:
            yield key, [*key, "1", given[0], scale * given[1]]
        elif rule == "1" and scale != 1:
            mixed = [math.prod(float(file._atomTypes[kind][k]) for kind in key) ** 0.5 for k in (6, 7)]
            yield key, [*key, "1", *(scale * value for value in given or mixed)]


def closest_dihedrals(file: Any, molecules: list[Any]) -> Iterator[Entry]:
    """GROMACS takes the first match with the fewest wildcards. The reader takes the last, whatever their number."""
    table, order = file._dihedralTypes, {key: k for k, key in enumerate(file._dihedralTypes)}
    wanted = set()
    for molecule in molecules:
        kinds = [file._atomTypes[atom[1]][1] or atom[1] for atom in molecule.atoms]
        wanted |= {(*(kinds[int(i) - 1] for i in row[:4]), row[4]) for row in molecule.dihedrals if len(row) == 5}
    for *kinds, function in wanted:
        patterns = (itertools.product(*((kind, "X") for kind in way)) for way in (kinds, kinds[::-1]))
        matches = {(*pattern, function) for pattern in itertools.chain(*patterns)} & table.keys()
        if matches and "X" in (closest := min(matches, key=lambda key: (key.count("X"), order[key]))):
            taken = max(matches, key=lambda key: ("X" in key[1:3], order[key]))
            if _numbers(table[taken]) != _numbers(table[closest]):
                yield (*kinds, function), table[closest]


def _numbers(rows: list[list[str]]) -> list[list[float]]:
    return sorted([float(value) for value in row[5:]] for row in rows)
