"""Which of the files beside a structure go with it."""

import re
from pathlib import Path

from omm_ghmc.model.readers.structures.formats import Structure
from omm_ghmc.model.readers.topologies import AMBER, CHARMM, GROMACS
from omm_ghmc.support.errors import GHMCError, warn

# Where CHARMM-GUI puts its files, in the order in which they are preferred.
_CHARMM_GUI_PSF = ("openmm/step*_input.psf", "step*_input.psf", "*/openmm/step*_input.psf", "namd/step*_input.psf")
_CHARMM_GUI_GRO = ("step*_input.gro", "gromacs/step*_input.gro")
_CHARMM_PARAMETERS = ("*.rtf", "top_*.inp", "*.prm", "*.par", "par_*.inp", "toppar*.str")
_USUAL_TOPOLOGY = {".gro": ".top", ".coor": ".psf", ".crd": ".psf"}  # by the structure's suffix; else .prmtop
_HEAD = 2000  # bytes, within which a file says what it is


def _matches(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    """Return the paths that match, pattern by pattern."""
    return [path for pattern in patterns for path in sorted(folder.glob(pattern))]


def structure_in(folder: Path) -> Path:
    """Return the structure file in a folder from CHARMM-GUI."""
    for topology in _matches(folder, _CHARMM_GUI_PSF):
        for suffix in (".crd", ".pdb"):
            if topology.with_suffix(suffix).exists():
                return topology.with_suffix(suffix)
    gro_files = _matches(folder, _CHARMM_GUI_GRO)
    if gro_files:
        return gro_files[0]
    raise GHMCError(
        f"{folder} is a folder, but has no step*_input.psf or .gro, as CHARMM-GUI's inputs for OpenMM, NAMD or GROMACS "
        "do. Name a structure file."
    )


def source_of(path: Path, structure: Structure) -> Path:
    """Return the topology, System or force field for a structure, or its own path if a usual force field must do.

    A file that is named like the structure is taken first. Any other choice among several comes with a warning. If a
    topology is needed and there is none, the path is the one that it would usually have.
    """
    topologies, systems, force_fields = _candidates(path, structure)
    candidates = topologies + systems + force_fields
    namesakes = [other for other in candidates if path.name.startswith(f"{other.stem}.")]
    if namesakes:
        return max(namesakes, key=lambda other: len(other.stem))
    if structure.topology is not None:
        preferred = [*systems, path]
    else:
        preferred = [*topologies, *systems, path.with_suffix(_USUAL_TOPOLOGY.get(path.suffix, ".prmtop"))]
    chosen = preferred[0]
    others = [other.name for other in candidates if other != chosen]
    if others and chosen.exists():
        taken = "a usual force field" if chosen == path else chosen.name
        warn(
            f"No file is named like {path.name}, so the job takes {taken}. If it needs {' or '.join(others)}, edit it."
        )
    return chosen


def _candidates(path: Path, structure: Structure) -> tuple[list[Path], list[Path], list[Path]]:
    """Return the topologies, the serialised Systems and the force fields beside a structure that may suit it."""
    files = sorted(other for other in path.parent.iterdir() if other.is_file())
    topologies = [other for other in files if other.suffix in AMBER + GROMACS + CHARMM]
    of_gromacs = [other for other in topologies if other.suffix in GROMACS]
    if path.suffix == ".gro" and of_gromacs:
        topologies = of_gromacs
    systems = []
    force_fields = []
    for other in files:
        if is_xml_of(other, "System") and _particle_count(other) == len(structure.positions):
            systems.append(other)
        if structure.topology is not None and is_xml_of(other, "ForceField"):
            force_fields.append(other)
    return topologies, systems, force_fields


def is_xml_of(path: Path, tag: str) -> bool:
    """Say whether a file is XML that begins with this element."""
    if path.suffix != ".xml":
        return False
    with path.open("rb") as file:
        return bool(re.search(rf"<{tag}\b".encode(), file.read(_HEAD)))


def _particle_count(system: Path) -> int:
    """Count the particles of a serialised System without building it."""
    particles = system.read_bytes().partition(b"</Particles>")[0]
    return particles.count(b"<Particle mass=")


def box_file_of(path: Path, source: Path) -> Path | None:
    """Return NAMD's or CHARMM-GUI's file with the box of a structure, if there is one."""
    candidates = [path.with_suffix(".xsc")]
    if source.suffix in CHARMM:
        candidates += [path.parent / "sysinfo.dat", source.with_suffix(".str")]
    return next((file for file in candidates if file.exists()), None)


def has_charmm_force_field(source: Path) -> bool:
    """Say whether a topology is for a CHARMM force field. A .top tells by its includes, or by CHARMM-GUI's."""
    if source.suffix not in GROMACS or not source.exists():
        return source.suffix in CHARMM
    converted = source.parent / "toppar/forcefield.itp"
    if converted.exists() and b"CHARMM FF" in converted.read_bytes()[:_HEAD]:
        return True
    return bool(re.search(rb'(?im)^\s*#include\s+"[^"]*charmm[^"/]*\.ff/', source.read_bytes()))


def charmm_parameters(folder: Path) -> list[Path]:
    """Return CHARMM-GUI's list of parameter files, or else those in the folder, or else those in its toppar/."""
    for listing in (folder / "toppar.str", folder.parent / "toppar.str"):
        if listing.exists():
            return [listing]
    return _matches(folder, _CHARMM_PARAMETERS) or _matches(folder / "toppar", _CHARMM_PARAMETERS)
