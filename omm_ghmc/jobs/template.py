"""A commented job file to start from."""

import json
import os
import tomllib
from pathlib import Path

import numpy as np
from openmm import unit

from omm_ghmc.geometry.manifold.manifold import Integers
from omm_ghmc.model.model import Model
from omm_ghmc.model.readers.findings import Findings
from omm_ghmc.model.readers.loading import make_selector, read_system
from omm_ghmc.model.readers.settings import SystemSection
from omm_ghmc.model.readers.structures.formats import in_nanometers, read_structure
from omm_ghmc.support.errors import GHMCError, warn
from omm_ghmc.support.options.declaration import REQUIRED, Option
from omm_ghmc.support.units import Array

from .guesses.binding import binding_coordinate, checked_host, describe_partners
from .guesses.coordinate import first_coordinate
from .guesses.files import source_of, structure_in
from .guesses.system import system_lines
from .schema import SAMPLING_KEYS

_TEMPLATE = """\
# A job for omm-ghmc. Paths are relative to this file, and quantities carry a unit.
# "omm-ghmc check" shows what it will do, and "omm-ghmc run" does it.
# The keys in comments are optional, and their values are examples, which need not be the defaults.

[system]
{system}
# frozen = "resname GRA"

[sampling]
{sampling}

# starts = ["pull.dcd"]             # Structures or trajectories; each walker starts from the nearest

{coordinate}"""
_ANY_COORDINATE = """\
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
_BINDING_COORDINATE = """\
# The guest's way out of its host. "omm-ghmc check" draws it: look at the picture before you run.
# A point is an atom index (from 0), a list of them, or an mdtraj selection; several atoms mean their centre of mass.
[[coordinate]]
{coordinate}
"""
_NEEDS_THE_SYSTEM = "--guest needs the System, for its molecules and masses."
# Water takes hundreds of picoseconds to leave a site, and a few windows have most of the noise. docs/binding.md says
# what these settings gave.
_FOR_BINDING_IN_SOLVENT = {"steps": 2_500_000, "equilibration_steps": 24_000, "target_error": "2 kJ/mol"}


def write_template(given: Path, job_path: Path, guest: str | None = None) -> list[str]:
    """Write a new job file for a structure file, or for a folder from CHARMM-GUI.

    With the selection of a `guest`, the job is for its binding free energy. The lines that are returned then name the
    guest and the host.
    """
    path = structure_in(given) if given.is_dir() else given
    structure = read_structure(path)
    source = source_of(path, structure)
    if not source.exists():
        missing = f"No topology lies beside {path.name}."
        if guest is not None:
            raise GHMCError(f"{missing} {_NEEDS_THE_SYSTEM} Put {source.name}, or a system.xml, in that folder.")
        warn(f"{missing} In the job, put the path of yours in place of {source.name}.")

    def quoted(file: Path) -> str:
        relative = Path(os.path.relpath(file, job_path.parent))
        return json.dumps(relative.as_posix(), ensure_ascii=False)  # JSON's strings are TOML's too

    lines, box = system_lines(path, structure, source, quoted)
    system = "\n".join(lines)
    chosen: dict[str, object] = {}
    partners = []
    if guest is None:
        coordinate = _ANY_COORDINATE.format(coordinate=first_coordinate(structure, box))
    else:
        model, positions, atoms = _read_complex(system, job_path.parent, guest)
        host = checked_host(model, positions, atoms, guest)
        partners = describe_partners(model, atoms, host)
        coordinate = _BINDING_COORDINATE.format(coordinate=binding_coordinate(model, positions, atoms, host, guest))
        if model.is_condensed:
            chosen = _FOR_BINDING_IN_SOLVENT
    text = _TEMPLATE.format(system=system, sampling="\n".join(_sampling_lines(chosen)), coordinate=coordinate)
    try:
        with open(job_path, "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise GHMCError(f"Cannot create {job_path}: {error.strerror}. Choose another name with --output.") from None
    return partners


def _read_complex(system: str, folder: Path, guest: str) -> tuple[Model, Array, Integers]:
    """Return the System that these lines of [system] give, its positions, and the atoms of the guest."""
    section = SystemSection.model_validate(tomllib.loads(system))
    findings = Findings()
    try:
        loaded = read_system(section, folder, 300 * unit.kelvin, findings)
        if loaded.doubt:
            raise GHMCError(loaded.doubt)
    except GHMCError as error:
        raise GHMCError(
            f"{_NEEDS_THE_SYSTEM} Put its topology or its system.xml beside the structure. It could not be built: "
            f"{error}"
        ) from None
    selector = make_selector(loaded, section, folder, findings.wording)
    atoms = np.array(selector.select(guest))
    return Model(selector.topology, loaded.system), in_nanometers(loaded.start.positions), atoms


def _sampling_lines(chosen: dict[str, object]) -> list[str]:
    """Return the lines of [sampling]: the required keys and the `chosen` ones, and then the others as comments."""
    active = []
    optional = []
    for name, declared in SAMPLING_KEYS.items():
        setting = f"{name} = {json.dumps(chosen[name]) if name in chosen else _example(declared)}"
        if declared.default is REQUIRED or name in chosen:
            active.append(f"{setting:<33} # {declared.help}")
        else:
            optional.append(f"# {setting:<31} # {declared.help}")
    return active + optional


def _example(declared: Option[object, object]) -> str:
    """Return an option's example, or else its default, in TOML."""
    value = declared.default if declared.example is None else declared.example
    if declared.unit and isinstance(value, int | float):
        value = f"{value:g} {declared.unit.removeprefix('1')}"  # "5 /ps" for the unit 1/ps
    return json.dumps(value, separators=(", ", " = "))
