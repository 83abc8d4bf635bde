"""Tells the user why a first run is slow to start: once, however many of its processes compile."""

import os
import sys
import uuid
from contextlib import suppress
from pathlib import Path

# Workers inherit the environment, so a process and all that it starts share one value of this variable.
_FAMILY = "OMM_GHMC_PROCESS_FAMILY"
_ANNOUNCED = "announced"  # its value once the notice is out

os.environ.setdefault(_FAMILY, uuid.uuid4().hex)


def announce_compilation(cache: str | None) -> None:
    """Print the notice, unless this process, its parent or a fellow worker has. `cache` is a folder that they share."""
    family = os.environ.get(_FAMILY, "")
    if family == _ANNOUNCED:
        return
    os.environ[_FAMILY] = _ANNOUNCED
    if cache is None or _is_first(cache, family):
        print("omm_ghmc: compiling kernels, which later runs reuse. This can take a minute.", file=sys.stderr)


def _is_first(cache: str, family: str) -> bool:
    """Return whether this process is the first of its family to leave a mark in the cache, which only one can be."""
    with suppress(OSError, ValueError):
        try:
            Path(cache, f"{uuid.UUID(family).hex}.{_ANNOUNCED}").touch(exist_ok=False)
        except FileExistsError:
            return False
    return True
