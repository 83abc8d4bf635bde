"""A commented job file to start from."""

import json
import os
from pathlib import Path

from omm_ghmc.model.readers.structures.formats import read_structure
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.options.declaration import REQUIRED, Option

from .guesses.coordinate import first_coordinate
from .guesses.files import structure_in
from .guesses.system import system_lines
from .schema import SAMPLING_KEYS

_TEMPLATE = """\
# A job for omm-ghmc. Paths are relative to this file, and quantities carry a unit.
# "omm-ghmc check" shows what it will do, and "omm-ghmc run" does it.

[system]
{system}
# frozen = "resname GRA"

[sampling]
{sampling}

# starts = ["pull.dcd"]             # Structures or trajectories; each walker starts from the nearest

# This coordinate is only a guess: change it. A second [[coordinate]] makes a surface.
# A point is an atom index (from 0), a list of them, or an mdtraj selection; several atoms mean their centre of mass.
[[coordinate]]
{coordinate}
# Other kinds:
#   distance = ["resid 0", "resid 1"]
#   displacement = ["resname POPC", "resname LIG"]   with   axis = "z"
#   angle = [0, 1, 2]
#   expression = "distance(p1,p2) - distance(p3,p2)"   with   points = [0, 1, 2]
# A [[restraint]] is a coordinate with stiffness and target, lower or upper. A [[constraint]] is one with a target.
"""


def write_template(source: Path, job_path: Path) -> None:
    """Write a new job file for `source`, which is a structure file or a folder from CHARMM-GUI."""
    path = structure_in(source) if source.is_dir() else source
    structure = read_structure(path)

    def quoted(file: Path) -> str:
        relative = Path(os.path.relpath(file, job_path.parent))
        return json.dumps(relative.as_posix(), ensure_ascii=False)  # JSON's strings are TOML's too

    lines, box = system_lines(path, structure, quoted)
    text = _TEMPLATE.format(
        system="\n".join(lines), sampling="\n".join(_sampling_lines()), coordinate=first_coordinate(structure, box)
    )
    try:
        with open(job_path, "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise GHMCError(f"Cannot create {job_path}: {error.strerror}. Choose another name with --output.") from None


def _sampling_lines() -> list[str]:
    """Return the lines of [sampling]: the required keys, and then the others as comments."""
    required = []
    optional = []
    for name, declared in SAMPLING_KEYS.items():
        setting = f"{name} = {_example(declared)}"
        if declared.default is REQUIRED:
            required.append(f"{setting:<33} # {declared.help}")
        else:
            optional.append(f"# {setting:<31} # {declared.help}")
    return required + optional


def _example(declared: Option[object, object]) -> str:
    """Return an option's example, or else its default, in TOML."""
    value = declared.default if declared.example is None else declared.example
    if declared.unit and isinstance(value, int | float):
        value = f"{value:g} {declared.unit.removeprefix('1')}"  # "5 /ps" for the unit 1/ps
    return json.dumps(value, separators=(", ", " = "))
