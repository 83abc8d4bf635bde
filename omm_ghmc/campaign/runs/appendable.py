"""Files of a header and fixed-size records, which grow as a run goes on.

A window's checkpoint says how many records count. Anything after them is the remains of a killed write.
"""

import os
import struct
from pathlib import Path
from typing import Any

import numpy as np

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.storage import write_error
from omm_ghmc.support.units import Array


class AppendableFile:
    path: Path
    dtype: np.dtype[Any]

    def header(self, count: int) -> bytes:
        raise NotImplementedError

    def _size(self, count: int) -> int:
        return len(self.header(0)) + count * self.dtype.itemsize

    def _sound(self, records: Any) -> Any:
        """For each record, whether it can be one that was written."""
        raise NotImplementedError

    def intact(self, most: float) -> int:
        """How many records there are before the first that is missing or damaged, up to `most`."""
        size = self.path.stat().st_size if self.path.exists() else 0
        count = int(min(most, max(size - self._size(0), 0) // self.dtype.itemsize))
        if not count:
            return 0
        sound = self._sound(np.memmap(self.path, self.dtype, "r", self._size(0), (count,)))
        return count if sound.all() else int(sound.argmin())

    def append(self, committed: int, records: Any) -> None:
        if committed and (not self.path.exists() or self.path.stat().st_size < self._size(committed)):
            raise GHMCError(f"{self.path} was removed or cut short during the run. Run again to go on without it.")
        try:
            with open(self.path, "r+b" if committed else "wb") as file:
                file.seek(self._size(committed))
                file.write(records.tobytes())
                file.truncate()
                file.seek(0)
                file.write(self.header(committed + len(records)))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise write_error(self.path, error) from None

    def read(self, count: int) -> Any:
        return np.fromfile(self.path, self.dtype, count, offset=self._size(0)) if count else np.empty(0, self.dtype)


class Table(AppendableFile):
    """Rows of floats, as a .npy file. The first column is a count of steps."""

    def __init__(self, path: Path, width: int) -> None:
        self.path, self.width, self.dtype = path, width, np.dtype(("<f8", (width,)))

    def _sound(self, records: Any) -> Any:
        return (records[:, 0] >= 1) & (records[:, 0] % 1 == 0) & np.isfinite(records).all(axis=1)

    def header(self, count: int) -> bytes:
        text = f"{{'descr': '<f8', 'fortran_order': False, 'shape': ({count}, {self.width}), }}".ljust(117) + "\n"
        return b"\x93NUMPY\x01\x00" + struct.pack("<H", len(text)) + text.encode()


class Trajectory(AppendableFile):
    """Frames as a DCD file, which holds ångströms in Fortran records."""

    def __init__(self, path: Path, atoms: int, box: Array, interval: int) -> None:
        self.path, self._atoms, self._box, self._interval = path, atoms, box, interval
        axis = np.dtype([("open", "<i4"), ("values", "<f4", (atoms,)), ("close", "<i4")])
        cell = [("open", "<i4"), ("cell", "<f8", (6,)), ("close", "<i4")] if box.any() else []
        self.dtype = np.dtype([*cell, ("axes", axis, (3,))])

    def header(self, count: int) -> bytes:
        interval, has_box = min(self._interval, 2**31 - 1), int(self._box.any())
        control = struct.pack("<4s9if10i", b"CORD", count, interval, interval, *[0] * 6, 0, has_box, *[0] * 8, 24)
        parts = control, struct.pack("<i80s", 1, b"omm_ghmc".ljust(80)), struct.pack("<i", self._atoms)
        return b"".join(struct.pack(f"<i{len(part)}si", len(part), part, len(part)) for part in parts)

    def _sound(self, records: Any) -> Any:
        return (records["axes"]["close"] == 4 * self._atoms).all(axis=1)

    def records(self, frames: Any, boxes: list[Array]) -> Any:
        records = np.zeros(len(frames), self.dtype)
        records["axes"]["open"] = records["axes"]["close"] = 4 * self._atoms
        records["axes"]["values"] = 10 * np.swapaxes(frames, 1, 2)
        for record, box in zip(records, boxes if self._box.any() else (), strict=False):
            lengths = np.linalg.norm(box, axis=1)
            (a, b, c), (u, v, w) = 10 * lengths, box / lengths[:, None]
            record["open"], record["cell"], record["close"] = 48, (a, u @ v, b, u @ w, v @ w, c), 48
        return records

    def cells(self, count: int) -> Array:
        """For each frame, the box's lengths in nm and its angles in degrees."""
        if not self._box.any():
            return np.zeros((count, 6))
        cells = self.read(count)["cell"]
        return np.hstack([cells[:, [0, 2, 5]] / 10, np.degrees(np.arccos(cells[:, [4, 3, 1]]))])

    def positions(self, count: int) -> Any:
        return np.swapaxes(self.read(count)["axes"]["values"], 1, 2) / np.float32(10)
