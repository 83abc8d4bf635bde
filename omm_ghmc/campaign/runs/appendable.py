"""Files of a header and fixed-size records, which grow as a run goes on.

A window's checkpoint says how many records count. Anything after them is the remains of a killed write.
"""

import os
import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.storage import write_error
from omm_ghmc.support.units import Array

_NPY_MAGIC = b"\x93NUMPY\x01\x00"  # with the version of that format
_NPY_HEADER_WIDTH = 117  # characters; padded, so that the records stay in place as their count grows
_ANGSTROMS_PER_NM = 10
_CELL_BYTES = 48  # six doubles
_CHARMM_VERSION = 24  # which a DCD header gives
_LARGEST_INT32 = 2**31 - 1


class AppendableFile(ABC):
    """A header of fixed length, followed by records of the type `dtype`."""

    path: Path
    dtype: np.dtype

    @abstractmethod
    def header(self, count: int) -> bytes:
        """Return the header of a file with `count` records."""

    @abstractmethod
    def _are_sound(self, records: np.ndarray) -> NDArray[np.bool_]:
        """Return, for each record, whether it can be one that was written."""

    def _offset(self, record: int) -> int:
        """Return the byte at which a record starts."""
        return len(self.header(0)) + record * self.dtype.itemsize

    def _size(self) -> int:
        return self.path.stat().st_size if self.path.exists() else 0

    def count_intact(self, most: float) -> int:
        """Return how many records there are before the first that is missing or damaged, up to `most`."""
        present = max(self._size() - self._offset(0), 0) // self.dtype.itemsize
        count = int(min(most, present))
        if not count:
            return 0
        sound = self._are_sound(np.memmap(self.path, self.dtype, "r", self._offset(0), (count,)))
        return count if sound.all() else int(sound.argmin())

    def append(self, committed: int, records: np.ndarray) -> None:
        """Write records after the first `committed`, in place of anything that follows those."""
        if committed and self._size() < self._offset(committed):
            raise GHMCError(f"{self.path} was removed or cut short during the run. Run again to go on without it.")
        try:
            with open(self.path, "r+b" if committed else "wb") as file:
                file.seek(self._offset(committed))
                file.write(records.tobytes())
                file.truncate()
                file.seek(0)
                file.write(self.header(committed + len(records)))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise write_error(self.path, error) from None

    def read(self, count: int) -> np.ndarray:
        """Return the first `count` records. For none, the file need not exist."""
        if not count:
            return np.empty(0, self.dtype)
        return np.fromfile(self.path, self.dtype, count, offset=self._offset(0))


class TableFile(AppendableFile):
    """Rows of floats, as a .npy file. The first column is a count of steps."""

    def __init__(self, path: Path, width: int) -> None:
        self.path = path
        self.dtype = np.dtype(("<f8", (width,)))
        self._width = width

    def header(self, count: int) -> bytes:
        description = f"{{'descr': '<f8', 'fortran_order': False, 'shape': ({count}, {self._width}), }}"
        line = description.ljust(_NPY_HEADER_WIDTH) + "\n"
        return _NPY_MAGIC + struct.pack("<H", len(line)) + line.encode()

    def _are_sound(self, records: np.ndarray) -> NDArray[np.bool_]:
        steps = records[:, 0]
        return (steps >= 1) & (steps % 1 == 0) & np.isfinite(records).all(axis=1)


class DCDFile(AppendableFile):
    """Frames as a DCD file, in ångströms.

    A frame is a Fortran record with the unit cell, if there is a box, and then one for each of x, y and z. A Fortran
    record opens and closes with its length in bytes.
    """

    def __init__(self, path: Path, atoms: int, box: Array, interval: int) -> None:
        self.path = path
        self._atoms = atoms
        self._has_box = bool(box.any())
        self._interval = interval  # steps between frames
        self._axis_bytes = 4 * atoms
        axis = np.dtype([("open", "<i4"), ("values", "<f4", (atoms,)), ("close", "<i4")])
        cell = [("open", "<i4"), ("cell", "<f8", (6,)), ("close", "<i4")] if self._has_box else []
        self.dtype = np.dtype([*cell, ("axes", axis, (3,))])

    def header(self, count: int) -> bytes:
        interval = min(self._interval, _LARGEST_INT32)
        first_step = interval
        # Each "x" is a zero byte, in fields that are not used.
        control = struct.pack("<4s3i28xi32xi", b"CORD", count, first_step, interval, self._has_box, _CHARMM_VERSION)
        title = struct.pack("<i80s", 1, b"omm_ghmc".ljust(80))
        atoms = struct.pack("<i", self._atoms)
        return _fortran_record(control) + _fortran_record(title) + _fortran_record(atoms)

    def _are_sound(self, records: np.ndarray) -> NDArray[np.bool_]:
        return (records["axes"]["close"] == self._axis_bytes).all(axis=1)

    def records(self, frames: Sequence[Array], boxes: Sequence[Array]) -> np.ndarray:
        """Return the records for frames of positions and their box vectors, in nm."""
        records = np.zeros(len(frames), self.dtype)
        records["axes"]["open"] = self._axis_bytes
        records["axes"]["values"] = _ANGSTROMS_PER_NM * np.swapaxes(np.asarray(frames), 1, 2)
        records["axes"]["close"] = self._axis_bytes
        if self._has_box:
            for record, box in zip(records, boxes, strict=False):
                record["open"] = _CELL_BYTES
                record["cell"] = _unit_cell(box)
                record["close"] = _CELL_BYTES
        return records

    def cells(self, count: int) -> Array:
        """Return, for each frame, the box's three lengths in nm and its three angles in degrees."""
        if not self._has_box:
            return np.zeros((count, 6))
        cells = self.read(count)["cell"]
        lengths = cells[:, [0, 2, 5]] / _ANGSTROMS_PER_NM
        angles = np.degrees(np.arccos(cells[:, [4, 3, 1]]))
        return np.hstack([lengths, angles])

    def positions(self, count: int) -> NDArray[np.float32]:
        """Return the positions by frame and atom, in nm."""
        return np.swapaxes(self.read(count)["axes"]["values"], 1, 2) / np.float32(_ANGSTROMS_PER_NM)


def _fortran_record(content: bytes) -> bytes:
    length = struct.pack("<i", len(content))
    return length + content + length


def _unit_cell(box: Array) -> Array:
    """Return (a, cos γ, b, cos β, cos α, c), as a DCD file has it."""
    lengths = np.linalg.norm(box, axis=1)
    a, b, c = _ANGSTROMS_PER_NM * lengths
    along_a, along_b, along_c = box / lengths[:, None]
    return np.array([a, along_a @ along_b, b, along_a @ along_c, along_b @ along_c, c])
