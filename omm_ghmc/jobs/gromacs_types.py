"""Entries for a GROMACS topology's tables of types, where OpenMM's reader would find other parameters than GROMACS."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

Entry = tuple[tuple[str, ...], list[Any]]


def generated_pairs(file: Any, molecules: list[Any]) -> Iterator[Entry]:
    """With [ nonbond_params ], the reader leaves C6 unscaled under rule 1, and takes C6 for σ under rule 3."""
    kinds = {atom[1] for molecule in molecules for atom in molecule.atoms}
    if not file._genpairs or not any(kinds.issuperset(key) for key in file._nonbondTypes):
        return
    rule, scale = file._defaults[1], float(file._defaults[3])
    keys = {tuple(m.atoms[int(i) - 1][1] for i in row[:2]) for m in molecules for row in m.pairs if len(row) < 5}
    for key in keys:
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
