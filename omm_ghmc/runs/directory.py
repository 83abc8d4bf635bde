"""A run directory on disk. docs/campaigns.md describes the layout."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import filelock
from openmm import app

from ..errors import GHMCError
from ..files.storage import make_folder, pack, read_stored, unpack, write_atomically, write_error
from ..free_energy.plan import Inputs, Window
from ..model.topology import rebuild
from .manifest import FORMAT_VERSION, Manifest
from .windows import WindowFolder

_MANIFEST, _LOCKS = "run.json", "locks"


class RunDirectory:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    @property
    def exists(self) -> bool:
        return (self.path / _MANIFEST).exists()

    def prepare(self) -> None:
        """Make the folder, but never move into one that holds something else."""
        ours = (self.path / _LOCKS).is_dir
        if self.path.is_file() or (self.path.is_dir() and any(self.path.iterdir()) and not (self.exists or ours())):
            raise GHMCError(f"{self.path} exists and is not a run directory. Choose a new or empty output folder.")
        if (self.path / "windows").exists() and not self.exists:
            raise GHMCError(f"{self.path} holds windows but no {_MANIFEST}. Restore that file, or use another folder.")
        make_folder(self.path / _LOCKS)

    @contextmanager
    def lock(self, name: str, wait: float = 0) -> Iterator[None]:
        """The operating system frees the lock when its process dies, so none is ever stale."""
        lock = filelock.FileLock(self.path / _LOCKS / name, timeout=wait)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise GHMCError(
                f"Another process is already writing {name.replace('-', ' ')} in {self.path}. Wait for it, or stop it."
            ) from None
        except OSError as error:
            raise write_error(self.path / _LOCKS / name, error) from None
        try:
            yield
        finally:
            lock.release()

    def read_manifest(self) -> Manifest:
        path = self.path / _MANIFEST
        if not self.exists:
            raise GHMCError(f"{self.path} is not a run directory: it has no {_MANIFEST}. Name a run's output folder.")
        try:
            return Manifest.from_json(path.read_text(encoding="utf-8-sig"), path)
        except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
            raise GHMCError(f"{path} is damaged ({error}). Restore it from a copy.") from None

    def write_manifest(self, manifest: Manifest) -> None:
        write_atomically(self.path / _MANIFEST, manifest.to_json())

    def write_inputs(self, inputs: Inputs, periodic: bool) -> None:
        numbers = {"topology": inputs.topology, "parameters": inputs.parameters}
        write_atomically(self.path / "system.xml", inputs.system)
        write_atomically(
            self.path / "start.npz", pack(FORMAT_VERSION, numbers, positions=inputs.positions, box=inputs.box)
        )
        topology, text = rebuild(inputs.topology), io.StringIO()
        topology.setPeriodicBoxVectors(inputs.box.tolist() if periodic else None)
        app.PDBFile.writeFile(topology, 10 * inputs.positions, text)
        write_atomically(self.path / "topology.pdb", text.getvalue())

    @cached_property
    def inputs(self) -> Inputs:
        numbers, arrays = unpack(read_stored(self.path / "start.npz"), FORMAT_VERSION, self.path / "start.npz")
        return Inputs(read_stored(self.path / "system.xml").decode(), **numbers, **arrays)

    def window(self, manifest: Manifest, window: Window) -> WindowFolder:
        return WindowFolder(self.path / "windows" / f"{window.number:04d}", manifest)
