"""Periodic boxes, and the files that hold nothing else."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
from openmm import unit
from openmm.app.internal.unitcell import computePeriodicBoxVectors, reducePeriodicBoxVectors

from omm_ghmc.model.readers.files import kind_of
from omm_ghmc.support.contexts.states import box_of
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.text import read_text
from omm_ghmc.support.units import Array

BoxVectors: TypeAlias = Sequence[unit.Quantity]  # three vectors, as OpenMM gives and takes them

ANGSTROMS_PER_NM = 10
_PLACEHOLDER_BOX = 0.11  # nm; files without a box often carry a cube of 1 Å
_FLAT_CELL = 1e-6  # the squared volume of a cell with sides of length 1


def real_box(vectors: BoxVectors | None) -> BoxVectors | None:
    """Return the vectors, or None if they only stand in for a missing box."""
    if vectors is None or box_of(vectors).diagonal().min() < _PLACEHOLDER_BOX:
        return None
    return vectors


def box_from_cell(lengths: Array, angles: Array) -> BoxVectors:
    """Return the box for three lengths in nm and three angles in radians."""
    cosines = np.cos(angles)
    squared_volume = 1 - cosines @ cosines + 2 * cosines.prod()
    if min(lengths) <= 0 or not squared_volume > _FLAT_CELL:
        raise GHMCError("Those lengths and angles make no box. Lengths must be positive, and the cell not flat.")
    return computePeriodicBoxVectors(*map(float, lengths), *map(float, angles))


def read_box(path: Path) -> tuple[BoxVectors, Array]:
    """Return the box of NAMD's .xsc, or of CHARMM-GUI's sysinfo.dat or .str.

    With it comes the rotation that brings positions into the box's frame, as `positions @ rotation`.
    """
    text = read_text(path, lenient=True)
    try:
        if kind_of(path) in (".xsc", ".xst"):
            return _box_of_xsc(text)
        is_json = text.lstrip().startswith("{")
        cell = json.loads(text)["dimensions"] if is_json else _cell_of_stream(text)
        return box_from_cell(np.array(cell[:3]) / ANGSTROMS_PER_NM, np.radians(cell[3:6])), np.eye(3)
    except (ValueError, KeyError, IndexError, TypeError) as error:
        raise GHMCError(f"{path} holds no box ({error}). Name an .xsc or sysinfo.dat, or give the lengths.") from None


def _box_of_xsc(text: str) -> tuple[BoxVectors, Array]:
    """Return the last box of the file and its rotation. OpenMM needs the first vector along x, and NAMD does not."""
    rows = [line for line in text.split("\n") if line.strip() and not line.startswith("#")]
    vectors = np.array(rows[-1].split()[1:10], dtype=float).reshape(3, 3) / ANGSTROMS_PER_NM
    rotation, upper = np.linalg.qr(vectors.T)
    rotation *= np.sign(upper.diagonal())
    if not np.linalg.det(rotation) > 0:
        raise ValueError("its three vectors make no right-handed box")
    return reducePeriodicBoxVectors(np.tril(vectors @ rotation).tolist()), rotation


def _cell_of_stream(text: str) -> list[float]:
    """Return three lengths in Å and three angles in degrees, from lines such as SET A = 30 or BOXLX = 30."""
    given = dict(re.findall(r"(?m)^\s*(?:SET\s+)?(?:BOXL)?(\w+)\s*=\s*([0-9.]+)", text.upper()))
    cell = []
    for side, axis in zip("ABC", "XYZ", strict=True):
        name = side if side in given else axis
        cell.append(float(given[name]))
    for name in ("ALPHA", "BETA", "GAMMA"):
        cell.append(float(given.get(name, 90)))
    return cell
