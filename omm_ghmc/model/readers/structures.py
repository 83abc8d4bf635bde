"""Structure files, and files that hold only a box."""

import io
import json
import re
import struct
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app, unit
from openmm.app.internal.unitcell import computePeriodicBoxVectors, reducePeriodicBoxVectors

from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.text import read_text
from omm_ghmc.support.units import Array

from .naming import Names, names_in_cif, names_in_crd, names_in_gro, names_in_pdb

TRAJECTORIES = (".dcd", ".xtc", ".trr", ".nc", ".netcdf", ".h5")
_PLACEHOLDER_BOX = 0.11  # nm; files without a box often carry a cube of 1 Å


@dataclass
class Structure:
    """`topology` has OpenMM's names, and `names` the file's own."""

    positions: Any
    topology: app.Topology | None = None
    box: Any = None
    names: Names | None = None
    models: list[Any] | None = None  # the positions of every frame, where the file has several


@contextmanager
def reading(what: object, remedy: str = "") -> Iterator[None]:
    """OpenMM's readers raise all kinds of exception, bare ones too."""
    try:
        yield
    except GHMCError:
        raise
    except Exception as error:
        reason = f"it has no entry for {error}" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise GHMCError(f"OpenMM cannot use {what}: {reason}{f'. {remedy}' * bool(remedy)}") from None


def locate(folder: Path, name: str) -> Path:
    """A path of a job file, which may have been typed on another operating system."""
    spellings = (unicodedata.normalize(form, name.strip().replace("\\", "/")) for form in ("NFC", "NFD"))
    paths = [folder / Path(spelling).expanduser() for spelling in (name, *spellings)]
    return next((path for path in paths if path.exists()), paths[0])


def kind_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def write_clean(source: Path, copy: Path) -> None:
    copy.write_text(read_text(source, lenient=True), encoding="ascii", errors="replace")


@contextmanager
def clean_copy(path: Path) -> Iterator[str]:
    """Some readers take only a path, and only plain text."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / f"copy{kind_of(path)}"
        write_clean(path, copy)
        yield str(copy)


@contextmanager
def _explaining_models(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if " for model " not in str(error):
            raise
        raise GHMCError(f"The models of {path} hold different atoms ({error}). Save the one you want alone.") from None


def read_structure(path: Path) -> Structure:
    kind, text = kind_of(path), read_text(path, lenient=True)
    with reading(path), _explaining_models(path):
        if kind == ".coor" and (positions := _namd_positions(path.read_bytes())) is not None:
            return Structure(positions)
        if kind in (".pdb", ".ent", ".coor", ".cif", ".mmcif", ".pdbx"):
            if not re.search(r"^(ATOM|HETATM|_atom_site)", text, re.MULTILINE):
                raise GHMCError(f"{path} holds no atoms. Is it the right file?")
            pdb = kind in (".pdb", ".ent", ".coor")
            file = (app.PDBFile if pdb else app.PDBxFile)(io.StringIO(text))
            names = (names_in_pdb if pdb else names_in_cif)(text, file.topology)
            models = [file.getPositions(True, frame) for frame in range(file.getNumFrames())]
            return Structure(models[0], file.topology, file.topology.getPeriodicBoxVectors(), names, models)
        if kind in TRAJECTORIES and "AMBERRESTART" not in text[:4000]:
            raise GHMCError(
                f"{path} is a trajectory. Name a single structure, such as one of its frames saved as .pdb, .gro or "
                ".rst7. A job takes trajectories under starts."
            )
        if text.startswith("CDF"):
            file = app.AmberInpcrdFile(str(path))
            return Structure(file.positions, None, file.boxVectors)
        with clean_copy(path) as copy:
            if kind == ".gro":
                return _read_gro(Path(copy))
            if kind in (".crd", ".cor") and text.startswith("*"):
                return Structure(app.CharmmCrdFile(copy).positions, names=names_in_crd(text))
            if kind in (".inpcrd", ".rst7", ".rst", ".restrt", ".crd"):
                try:
                    file = app.AmberInpcrdFile(copy)
                except TypeError:
                    raise GHMCError(
                        f"{path} is no Amber restart file. If it is a trajectory, save one frame as .rst7 or .pdb."
                    ) from None
                return Structure(file.positions, None, file.boxVectors)
    raise GHMCError(
        f"{path} is not a known kind of structure. Name the file with the positions: .pdb, .cif, .gro, .inpcrd, .rst7, "
        ".crd or .coor."
    )


def read_frames_of(path: Path) -> list[Structure]:
    """Every frame of a .gro file with its own box, or every model of another structure file."""
    if kind_of(path) != ".gro":
        structure = read_structure(path)
        return [replace(structure, positions=model) for model in structure.models or [structure.positions]]
    lines, frames = read_text(path, lenient=True).rstrip().split("\n"), []
    with reading(path), clean_copy(path) as copy:
        size = int(lines[1]) + 3
        for first in range(0, len(lines), size):
            Path(copy).write_text("\n".join(lines[first : first + size]), encoding="ascii", errors="replace")
            frames.append(_read_gro(Path(copy)))
    return frames


def _read_gro(copy: Path) -> Structure:
    """The gap between two decimal points is a field's width. OpenMM refuses most widths but 8, so it gets that one."""
    lines, positions = copy.read_text().split("\n"), None
    if len(lines) > 2 and (gap := re.match(r".{20}[^.]*(\.[^.]*)\.", lines[2])) and (width := len(gap[1])) != 8:
        atoms = lines[2 : 2 + int(lines[1])]
        positions = [[float(line[20 + k * width :][:width]) for k in range(3)] for line in atoms] * unit.nanometer
        blanks = [line[:20] + "   0.000" * 3 for line in atoms]
        copy.write_text("\n".join([*lines[:2], *blanks, *lines[2 + len(atoms) :][:1]]))
    file = app.GromacsGroFile(str(copy))
    return Structure(positions or file.positions, None, file.getPeriodicBoxVectors(), names_in_gro(file))


def _namd_positions(content: bytes) -> Array | None:
    """The number of atoms, then their positions in Å, in either byte order."""
    for order in "<>":
        if len(content) > 4 and len(content) == 4 + 24 * struct.unpack(f"{order}i", content[:4])[0]:
            return np.frombuffer(content, f"{order}f8", offset=4).reshape(-1, 3) / 10
    return None


def read_xml(path: Path, kind: type) -> Any:
    with reading(path):
        result = openmm.XmlSerializer.deserialize(re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path)))
    if not isinstance(result, kind):
        raise GHMCError(f"{path} holds a {type(result).__name__}, but a {kind.__name__} is needed there.")
    return result


def real_box(vectors: Any) -> Any:
    return None if vectors is None or box_of(vectors).diagonal().min() < _PLACEHOLDER_BOX else vectors


def box_from_cell(lengths: Any, angles: Any) -> Any:
    """From nm and radians."""
    cosines = np.cos(angles)
    if min(lengths) <= 0 or not 1 - cosines @ cosines + 2 * cosines.prod() > 1e-6:
        raise GHMCError("Those lengths and angles make no box. Lengths must be positive, and the cell not flat.")
    return computePeriodicBoxVectors(*map(float, lengths), *map(float, angles))


def read_box(path: Path) -> tuple[Any, Array]:
    """From NAMD's .xsc, or CHARMM-GUI's sysinfo.dat or .str. Also the rotation that brings positions into its frame."""
    text = read_text(path, lenient=True)
    try:
        if kind_of(path) in (".xsc", ".xst"):
            last = [line for line in text.split("\n") if line.strip() and not line.startswith("#")][-1]
            vectors = np.array(last.split()[1:10], dtype=float).reshape(3, 3) / 10
            rotation, upper = np.linalg.qr(vectors.T)
            rotation *= np.sign(upper.diagonal())
            if not np.linalg.det(rotation) > 0:
                raise ValueError("its three vectors make no right-handed box")
            return reducePeriodicBoxVectors(np.tril(vectors @ rotation).tolist()), rotation
        if text.lstrip().startswith("{"):
            cell = json.loads(text)["dimensions"]
        else:
            given = dict(re.findall(r"(?m)^\s*(?:SET\s+)?(?:BOXL)?(\w+)\s*=\s*([0-9.]+)", text.upper()))
            cell = [float(given[a] if a in given else given[b]) for a, b in zip("ABC", "XYZ", strict=True)]
            cell += [float(given.get(name, 90)) for name in ("ALPHA", "BETA", "GAMMA")]
        return box_from_cell(np.array(cell[:3]) / 10, np.radians(cell[3:6])), np.eye(3)
    except (ValueError, KeyError, IndexError, TypeError) as error:
        raise GHMCError(f"{path} holds no box ({error}). Name an .xsc or sysinfo.dat, or give the lengths.") from None


def in_nanometers(positions: Any) -> Array:
    return np.array(positions.value_in_unit(unit.nanometer) if unit.is_quantity(positions) else positions, dtype=float)
