"""Structure files: PDB, mmCIF, and those of Amber, GROMACS, CHARMM and NAMD."""

import io
import re
import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from openmm import app, unit

from omm_ghmc.model.readers.files import clean_copy, kind_of, reading
from omm_ghmc.model.readers.names.spellings import Names, names_in_cif, names_in_crd, names_in_gro, names_in_pdb
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.text import read_text
from omm_ghmc.support.units import Array

from .boxes import ANGSTROMS_PER_NM, BoxVectors

Positions: TypeAlias = unit.Quantity | Array  # a bare array is in nm

TRAJECTORIES = (".dcd", ".xtc", ".trr", ".nc", ".netcdf", ".h5")
_PDB = (".pdb", ".ent", ".coor")
_MMCIF = (".cif", ".mmcif", ".pdbx")
_CHARMM_CARD = (".crd", ".cor")
_AMBER_RESTART = (".inpcrd", ".rst7", ".rst", ".restrt", ".crd")
_NETCDF_HEADER = 4000  # characters, within which a NetCDF file names its convention
_GRO_LABELS = 20  # columns before the positions
_GRO_USUAL_WIDTH = 8  # columns of one number


@dataclass
class Structure:
    """What a structure file holds. `topology` has OpenMM's names, and `names` the file's own."""

    positions: Positions
    topology: app.Topology | None = None
    box: BoxVectors | None = None
    names: Names | None = None
    models: list[Positions] | None = None  # the positions of every frame, where the format can have several


def in_nanometers(positions: Positions) -> Array:
    """Return positions as a new array in nm."""
    if isinstance(positions, unit.Quantity):
        positions = positions.value_in_unit(unit.nanometer)
    return np.array(positions, dtype=float)


def read_structure(path: Path) -> Structure:
    """Read a file by its suffix, and by its content where several formats share that."""
    text = read_text(path, lenient=True)
    with reading(path):
        try:
            return _read_any_format(path, text)
        except ValueError as error:
            if " for model " not in str(error):
                raise
            raise GHMCError(
                f"The models of {path} hold different atoms ({error}). Save the one you want alone."
            ) from None


def _read_any_format(path: Path, text: str) -> Structure:
    """Return the structure in a file, whose format is told from its name and from the start of its `text`."""
    kind = kind_of(path)
    if kind == ".coor":
        positions = _binary_namd_positions(path.read_bytes())
        if positions is not None:
            return Structure(positions)
    if kind in _PDB + _MMCIF:
        return _read_pdb_or_mmcif(path, text)
    if kind in TRAJECTORIES and "AMBERRESTART" not in text[:_NETCDF_HEADER]:
        raise GHMCError(
            f"{path} is a trajectory. Name a single structure, such as one of its frames saved as .pdb, .gro or "
            ".rst7. A run takes trajectories under starts."
        )
    if text.startswith("CDF"):
        file = app.AmberInpcrdFile(str(path))
        return Structure(file.positions, box=file.boxVectors)
    with clean_copy(path) as copy:
        if kind == ".gro":
            return _read_gro(Path(copy))
        if kind in _CHARMM_CARD and text.startswith("*"):
            return Structure(app.CharmmCrdFile(copy).positions, names=names_in_crd(text))
        if kind in _AMBER_RESTART:
            return _read_amber_restart(path, copy)
    raise GHMCError(
        f"{path} is not a known kind of structure. Name the file with the positions: .pdb, .cif, .gro, .inpcrd, .rst7, "
        ".crd or .coor. What ASE reads, such as .xyz or POSCAR, needs a calculator as well."
    )


def _read_pdb_or_mmcif(path: Path, text: str) -> Structure:
    if not re.search(r"^(ATOM|HETATM|_atom_site)", text, re.MULTILINE):
        raise GHMCError(f"{path} holds no atoms. Is it the right file?")
    if kind_of(path) in _PDB:
        file = app.PDBFile(io.StringIO(text))
        names = names_in_pdb(text, file.topology)
    else:
        file = app.PDBxFile(io.StringIO(text))
        names = names_in_cif(text, file.topology)
    models = [file.getPositions(asNumpy=True, frame=frame) for frame in range(file.getNumFrames())]
    return Structure(models[0], file.topology, file.topology.getPeriodicBoxVectors(), names, models)


def _read_amber_restart(path: Path, copy: str) -> Structure:
    try:
        file = app.AmberInpcrdFile(copy)
    except TypeError:
        raise GHMCError(
            f"{path} is no Amber restart file. If it is a trajectory, save one frame as .rst7 or .pdb."
        ) from None
    return Structure(file.positions, box=file.boxVectors)


def _binary_namd_positions(content: bytes) -> Array | None:
    """Return the positions in nm, or None if the content is not in NAMD's binary format.

    That is the number of atoms in 4 bytes, then 24 bytes for each position in Å, in either byte order.
    """
    if len(content) <= 4:
        return None
    for byte_order in "<>":
        (count,) = struct.unpack(f"{byte_order}i", content[:4])
        if len(content) == 4 + 24 * count:
            return np.frombuffer(content, f"{byte_order}f8", offset=4).reshape(-1, 3) / ANGSTROMS_PER_NM
    return None


def _read_gro(copy: Path) -> Structure:
    """Read the first frame of a temporary .gro file, which may be overwritten.

    OpenMM refuses most widths of a number but the usual one. So positions of another width are read here, and OpenMM
    gets the file with zeros in their place.
    """
    lines = copy.read_text().split("\n")
    width = _gro_width(lines)
    positions = None
    if width != _GRO_USUAL_WIDTH:
        atom_lines = lines[2 : 2 + int(lines[1])]
        box_line = lines[2 + len(atom_lines) : 3 + len(atom_lines)]
        columns = [slice(_GRO_LABELS + k * width, _GRO_LABELS + (k + 1) * width) for k in range(3)]
        positions = [[float(line[column]) for column in columns] for line in atom_lines] * unit.nanometer
        zeroed = [line[:_GRO_LABELS] + "   0.000   0.000   0.000" for line in atom_lines]
        copy.write_text("\n".join(lines[:2] + zeroed + box_line))
    file = app.GromacsGroFile(str(copy))
    return Structure(positions or file.positions, box=file.getPeriodicBoxVectors(), names=names_in_gro(file))


def _gro_width(lines: list[str]) -> int:
    """Return the width of a number, which is the distance between the first atom's first two decimal points."""
    if len(lines) <= 2:
        return _GRO_USUAL_WIDTH
    gap = re.match(r"[^.]*(\.[^.]*)\.", lines[2][_GRO_LABELS:])
    return len(gap[1]) if gap else _GRO_USUAL_WIDTH


def read_all_frames(path: Path) -> list[Structure]:
    """Return every frame of a .gro file with its own box, or every model of another structure file."""
    if kind_of(path) != ".gro":
        structure = read_structure(path)
        models = structure.models or [structure.positions]
        return [replace(structure, positions=model) for model in models]
    lines = read_text(path, lenient=True).rstrip().split("\n")
    frames = []
    with reading(path), clean_copy(path) as copy:
        lines_per_frame = int(lines[1]) + 3  # with the title, the count and the box
        for first in range(0, len(lines), lines_per_frame):
            frame_text = "\n".join(lines[first : first + lines_per_frame])
            Path(copy).write_text(frame_text, encoding="ascii", errors="replace")
            frames.append(_read_gro(Path(copy)))
    return frames
