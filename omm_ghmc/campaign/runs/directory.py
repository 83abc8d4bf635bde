"""A run directory on disk. docs/campaigns.md describes the layout."""

import os
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from omm_ghmc.campaign.windows.plan import Inputs, Window
from omm_ghmc.model.topology import pdb_text, rebuild
from omm_ghmc.support.contexts.transport import without_pickles
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.storage import make_folder, pack, read_stored, unpack, write_atomically
from omm_ghmc.support.units import Array

from .locks import locked
from .manifest import FORMAT_VERSION, Manifest
from .windows import WindowFolder

_MANIFEST = "run.json"


class RunDirectory:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        # A process of the first release may still be at work in a folder that has its locks.
        self._locks = self.path / ("locks" if (self.path / "locks").is_dir() else ".locks")

    @property
    def exists(self) -> bool:
        return (self.path / _MANIFEST).exists()

    def prepare(self) -> None:
        """Make the folder, but never move into one that holds something else."""
        ours = self._locks.is_dir
        if self.path.is_file() or (self.path.is_dir() and any(self.path.iterdir()) and not (self.exists or ours())):
            raise GHMCError(f"{self.path} exists and is not a run directory. Choose a new or empty output folder.")
        if (self.path / "windows").exists() and not self.exists:
            raise GHMCError(f"{self.path} holds windows but no {_MANIFEST}. Restore that file, or use another folder.")
        make_folder(self._locks)

    def lock(self, name: str, wait: float = 0) -> AbstractContextManager[None]:
        return locked(self._locks / name, wait, f"{name.replace('-', ' ')} in {self.path}")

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
        topology = rebuild(inputs.topology)
        topology.setPeriodicBoxVectors(inputs.box.tolist() if periodic else None)
        write_atomically(self.path / "topology.pdb", pdb_text(topology, inputs.positions))

    def _read(self, name: str) -> dict[str, Any]:
        numbers, arrays = unpack(read_stored(self.path / name), FORMAT_VERSION, self.path / name)
        return numbers | arrays

    @property
    def topology(self) -> dict[str, Any]:
        return self._read("start.npz")["topology"]

    @cached_property
    def _system(self) -> tuple[str, bool]:
        path = self.path / "system.xml"
        try:
            return without_pickles(read_stored(path).decode())
        except (ElementTree.ParseError, UnicodeDecodeError) as error:
            raise GHMCError(
                f"{path} is damaged ({error}), so the run cannot be resumed. Restore it from a copy, or from a new run "
                "of the same job in another folder. The samples are intact, and analyze still reads them."
            ) from None

    @cached_property
    def inputs(self) -> Inputs:
        """Without any Python forces."""
        return Inputs(self._system[0], **self._read("start.npz"))

    @property
    def has_python_forces(self) -> bool:
        return self._system[1] or (self.path / "probes.npz").exists()

    def read_probes(self) -> tuple[Array, Array] | None:
        """Some structures, and what the Python forces gave there."""
        stored = self._read("probes.npz") if (self.path / "probes.npz").exists() else None
        return (stored["frames"], stored["results"]) if stored else None

    def write_probes(self, frames: Array, results: Array) -> None:
        write_atomically(self.path / "probes.npz", pack(FORMAT_VERSION, {}, frames=frames, results=results))

    def window(self, manifest: Manifest, window: Window) -> WindowFolder:
        return WindowFolder(self.path / "windows" / f"{window.number:04d}", manifest)
