"""Files that survive a crash, and the one container for stored arrays. Nothing here uses pickle."""

import io
import json
import os
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from omm_ghmc.support.errors import GHMCError


class DamagedError(GHMCError):
    """A stored file cannot be made sense of."""


def write_atomically(path: Path, content: bytes | str) -> None:
    """Readers see the old file or the new one, whole, whenever the process or the machine dies."""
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
    """Windows refuses while a reader, or a virus scanner, has the destination open."""
    for pause in (0.01, 0.03, 0.1, 0.3, 1, 2, 4):
        with suppress(PermissionError):
            return os.replace(source, destination)
        time.sleep(pause)
    os.replace(source, destination)


def write_error(path: Path, error: OSError) -> GHMCError:
    return GHMCError(
        f"Cannot write {path}: {error.strerror or error}. What was saved before is intact; fix that and run again."
    )


def pack(version: int, numbers: dict[str, Any], **arrays: Any) -> bytes:
    """An .npz archive of arrays, with `numbers` and the format version as JSON."""
    buffer = io.BytesIO()
    header = json.dumps({"format_version": version, **numbers}).encode()
    np.savez(buffer, header=np.frombuffer(header, np.uint8), **arrays)
    return buffer.getvalue()


def unpack(content: bytes, newest: int, name: object) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        numbers = json.loads(arrays.pop("header").tobytes())
    except Exception as error:  # numpy and zipfile raise all kinds on a damaged file
        raise DamagedError(f"{name} is damaged ({error}). Restore it from a copy.") from None
    check_version(numbers.pop("format_version", None), newest, name)
    return numbers, arrays


def check_version(version: Any, newest: int, name: object) -> None:
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise GHMCError(
            f"{name} has format version {version}, and this release reads up to {newest}. Upgrade omm_ghmc."
        )


def read_stored(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise GHMCError(f"Cannot read {path}: {error.strerror}. Restore it from a copy.") from None


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(path, error) from None
