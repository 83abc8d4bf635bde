"""Files that survive a crash, and the one container for stored arrays. Nothing here uses pickle."""

import io
import json
import os
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

Json: TypeAlias = dict[str, Any]  # a JSON object, as it is stored

_PAUSES = (0.01, 0.03, 0.1, 0.3, 1, 2, 4)  # seconds between attempts to replace a file


class DamagedError(GHMCError):
    """A stored file cannot be made sense of."""


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write a file so that readers see the old one or the new one, whole, even if the process or the machine dies."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        _replace(temporary, path)
    except OSError as error:
        raise write_error(path, error) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _replace(source: Path, destination: Path) -> None:
    """Rename a file over another. Windows refuses while a reader, or a virus scanner, has the destination open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            os.replace(source, destination)
            return
        time.sleep(pause)
    os.replace(source, destination)


def write_error(path: Path, error: OSError) -> GHMCError:
    """Return the error to raise when the operating system refuses a write."""
    return GHMCError(
        f"Cannot write {path}: {error.strerror or error}. What was saved before is intact; fix that and run again."
    )


def pack(version: int, numbers: Json, **arrays: ArrayLike) -> bytes:
    """Return an .npz archive of arrays, with `numbers` and the format version as JSON."""
    buffer = io.BytesIO()
    header = json.dumps({"format_version": version, **numbers}).encode()
    np.savez(buffer, header=np.frombuffer(header, np.uint8), **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def unpack(content: bytes, newest: int, name: object) -> tuple[Json, dict[str, Array]]:
    """Return the numbers and the arrays that `pack` stored.

    `newest` is the highest format version that can be read, and `name` is what errors call the file.
    """
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        numbers = json.loads(arrays.pop("header").tobytes())
    except Exception as error:  # numpy and zipfile raise all kinds on a damaged file
        raise DamagedError(f"{name} is damaged ({error}). Restore it from a copy.") from None
    check_version(numbers.pop("format_version", None), newest, name)
    return numbers, arrays


def check_version(version: object, newest: int, name: object) -> None:
    """Refuse a file whose format version is not from 1 to `newest`."""
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise GHMCError(
            f"{name} has format version {version}, and this release reads up to {newest}. Upgrade omm_ghmc."
        )


def read_stored(path: Path) -> bytes:
    """Return the contents of a file that the package wrote earlier."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise GHMCError(f"Cannot read {path}: {error.strerror}. Restore it from a copy.") from None


def make_folder(path: Path) -> None:
    """Make a folder and its parents, unless it exists."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(path, error) from None
