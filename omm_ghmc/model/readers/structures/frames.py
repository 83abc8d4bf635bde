"""The files under `starts`: structures, States and trajectories."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import openmm
from openmm import app

from omm_ghmc.model.readers.files import kind_of, locate, read_xml, reading
from omm_ghmc.model.readers.names.order import describe_wrong_order
from omm_ghmc.model.readers.names.spellings import names_in_topology
from omm_ghmc.model.topology import describe, rebuild, to_mdtraj
from omm_ghmc.support.errors import GHMCError

from .ase_files import read_images
from .boxes import real_box
from .formats import TRAJECTORIES, Structure, read_all_frames

if TYPE_CHECKING:
    import ase
    import mdtraj

Frames: TypeAlias = "list[Structure] | list[ase.Atoms] | openmm.State | mdtraj.Trajectory"  # what one file holds


def read_frames(folder: Path, pattern: str, topology: app.Topology | None, atom_count: int) -> list[Frames]:
    """Return the frames of one file, or of each that matches a pattern such as pull/*.gro."""
    path = locate(folder, pattern)
    if path.exists():
        paths = [path]
    else:
        base = next(parent for parent in path.parents if parent.exists())
        paths = sorted(base.glob(str(path.relative_to(base))))
    if not paths:
        raise GHMCError(f"starts names {path}, but there is no such file. Check the path.")
    return [_read_file(match, topology, atom_count) for match in paths]


def _read_file(path: Path, topology: app.Topology | None, atom_count: int) -> Frames:
    """Return the frames of a State, trajectory or structure file. A structure with its atoms misordered is refused."""
    if kind_of(path) == ".xml":
        return read_xml(path, openmm.State)
    if hasattr(topology, "ase_cell") and kind_of(path) not in TRAJECTORIES:
        return read_images(path)
    if kind_of(path) in TRAJECTORIES:
        return _read_trajectory(path, topology, atom_count)
    frames = read_all_frames(path)
    names = frames[0].names
    if topology and names and len(names.atoms) == atom_count:
        problem = describe_wrong_order(str(path), names, names_in_topology(topology))
        if problem:
            raise GHMCError(problem)
    return [replace(frame, box=real_box(frame.box), topology=None) for frame in frames]


def _read_trajectory(path: Path, topology: app.Topology | None, atom_count: int) -> "mdtraj.Trajectory":
    import mdtraj

    with reading(path):
        if kind_of(path) == ".h5":  # the only format that has its own topology
            return mdtraj.load(str(path))
        return mdtraj.load(str(path), top=to_mdtraj(rebuild(describe(topology, atom_count))))
