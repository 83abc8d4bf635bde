"""The files under `starts`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import openmm

from omm_ghmc.model.topology import describe, rebuild, to_mdtraj
from omm_ghmc.support.errors import GHMCError

from .naming import names_in_topology
from .order import misordered
from .selections import Selector
from .structures import TRAJECTORIES, kind_of, locate, read_frames_of, read_xml, reading, real_box


def read_frames(folder: Path, name: str, selector: Selector) -> list[Any]:
    """A structure, a State or a trajectory, or all that match a pattern such as pull/*.gro."""
    path = locate(folder, name)
    base = next(parent for parent in (path, *path.parents) if parent.exists())
    paths = [path] if base == path else sorted(base.glob(str(path.relative_to(base))))
    if not paths:
        raise GHMCError(f"starts names {path}, but there is no such file. Check the path.")
    return [_read(one, selector) for one in paths]


def _read(path: Path, selector: Selector) -> Any:
    import mdtraj

    if kind_of(path) == ".xml":
        return read_xml(path, openmm.State)
    if kind_of(path) in TRAJECTORIES:
        with reading(path):
            topology = to_mdtraj(rebuild(describe(selector.topology, selector.count)))
            return mdtraj.load(str(path), **{} if kind_of(path) == ".h5" else {"top": topology})
    frames = read_frames_of(path)
    names = frames[0].names if frames[0].names and len(frames[0].names.atoms) == selector.count else None
    if selector.topology and names and (problem := misordered(path, names, names_in_topology(selector.topology))):
        raise GHMCError(problem)
    return [replace(frame, box=real_box(frame.box), topology=None) for frame in frames]
