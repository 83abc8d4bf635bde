"""Files that survive a crash, and the one container for stored arrays. Nothing here uses pickle."""

import io
import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import GHMCError


def write_atomically(path: Path, content: bytes | str) -> None:
    """Readers see the old file or the new one, whole, whenever the process or the machine dies."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise write_error(path, error) from None
    finally:
        temporary.unlink(missing_ok=True)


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
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise GHMCError(f"{name} is damaged ({error}). Restore it from a copy.") from None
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
