"""A commented job file to start from."""

import json
import os
from collections.abc import Iterator
from pathlib import Path

from ..errors import GHMCError
from ..options.declaration import REQUIRED
from .loading import AMBER, CHARMM, GROMACS, Structure, read_structure, real_box
from .schema import SAMPLING_KEYS

_TEMPLATE = """\
# A job for omm-ghmc. Paths are relative to this file, and quantities carry a unit.
# "omm-ghmc check" shows what it will do, and "omm-ghmc run" does it.

[system]
structure = {structure}
{parameters}
constraints = "HBonds"            # None, HBonds, AllBonds or HAngles
{nonbonded}
# hydrogen_mass = "3 amu"
# frozen = "resname GRA"

[sampling]
{sampling}

# This coordinate is only a guess: change it. A second [[coordinate]] makes a surface.
# A point is an atom index (from 0), a list of them, or an mdtraj selection; several atoms mean their centre of mass.
[[coordinate]]
{coordinate}
# Other kinds:
#   distance = ["resid 0", "resid 1"]
#   angle = [0, 1, 2]
#   expression = "distance(p1,p2) - distance(p3,p2)"   with   points = [0, 1, 2]
"""
_PERIODIC = 'nonbonded_method = "PME"\nnonbonded_cutoff = "0.9 nm"\nswitch_distance = "0.8 nm"'
_DIHEDRAL = 'name = "phi"\ndihedral = {}\nwindows = {{ start = "-180 deg", stop = "180 deg", count = 24 }}'
_DISTANCE = 'name = "r"\ndistance = [0, 1]\nwindows = { start = "0.3 nm", stop = "0.6 nm", count = 16 }'


def write_template(structure_path: Path, job_path: Path) -> None:
    structure = read_structure(structure_path)

    def quoted(path: Path) -> str:
        return json.dumps(Path(os.path.relpath(path, job_path.parent)).as_posix(), ensure_ascii=False)

    if structure.topology is not None:
        parameters = 'forcefield = ["amber14-all.xml", "amber14/tip3p.xml"]'
    else:
        candidates = [structure_path.with_suffix(suffix) for suffix in (*AMBER, *GROMACS, *CHARMM)]
        topology = next((path for path in candidates if path.exists()), candidates[0])
        parameters = f"topology = {quoted(topology)}   # .prmtop, .top, or .psf with its parameter files as forcefield"
    text = _TEMPLATE.format(
        structure=quoted(structure_path),
        parameters=parameters,
        nonbonded='nonbonded_method = "NoCutoff"' if real_box(structure.box) is None else _PERIODIC,
        sampling="\n".join(_sampling_lines()),
        coordinate=_first_phi(structure) or _DISTANCE,
    )
    try:
        with open(job_path, "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise GHMCError(f"Cannot create {job_path}: {error.strerror}. Choose another name with --output.") from None


def _sampling_lines() -> Iterator[str]:
    """The required keys, and then the others as comments."""
    for name, declared in sorted(SAMPLING_KEYS.items(), key=lambda item: item[1].default is not REQUIRED):
        value = declared.default if declared.example is None else declared.example
        if declared.unit and isinstance(value, int | float):
            value = f"{value:g} {declared.unit.removeprefix('1')}"
        setting = (
            f"{'' if declared.default is REQUIRED else '# '}{name} = {json.dumps(value, separators=(', ', ' = '))}"
        )
        yield f"{setting:<33} # {declared.help}"


def _first_phi(structure: Structure) -> str | None:
    previous: dict[str, int] = {}
    for residue in structure.topology.residues() if structure.topology else ():
        atoms = {atom.name: atom.index for atom in residue.atoms()}
        if "C" in previous and {"N", "CA", "C"} <= atoms.keys() and residue.name != "PRO":
            return _DIHEDRAL.format([previous["C"], atoms["N"], atoms["CA"], atoms["C"]])
        previous = atoms
    return None
