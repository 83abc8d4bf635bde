"""A run directory on disk. docs/campaigns.md describes the layout."""

import os
from contextlib import AbstractContextManager, suppress
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

from omm_ghmc.campaign.windows.records import Inputs, Window
from omm_ghmc.model.topology import pdb_text, rebuild
from omm_ghmc.support.contexts.transport import without_pickles
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.storage import Json, make_folder, pack, read_stored, unpack, write_atomically
from omm_ghmc.support.units import Array

from .locks import locked
from .manifest import FORMAT_VERSION, Manifest
from .windows import WindowFolder

_MANIFEST = "run.json"
_SYSTEM = "system.xml"
_SURROGATE = "surrogate.xml"
_START = "start.npz"
_PROBES = "probes.npz"


class RunDirectory:
    """The files of one run: its manifest, its molecular system, a folder for each window, and the locks.

    Making one touches nothing on disk, and the folder need not exist yet.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        # A process of the first release may still be at work in a folder that has its locks.
        has_older_locks = (self.path / "locks").is_dir()
        self._locks = self.path / ("locks" if has_older_locks else ".locks")

    @property
    def exists(self) -> bool:
        """Whether a run has been started here."""
        return (self.path / _MANIFEST).exists()

    def prepare(self) -> None:
        """Make the folder, but never move into one that holds something else."""
        has_contents = self.path.is_dir() and any(self.path.iterdir())
        # The locks are looked for after the contents: another process that is starting this run makes them first.
        is_foreign = has_contents and not self.exists and not self._locks.is_dir()
        if self.path.is_file() or is_foreign:
            raise GHMCError(f"{self.path} exists and is not a run directory. Choose a new or empty output folder.")
        if (self.path / "windows").exists() and not self.exists:
            raise GHMCError(f"{self.path} holds windows but no {_MANIFEST}. Restore that file, or use another folder.")
        make_folder(self._locks)

    def lock(self, name: str, wait: float = 0) -> AbstractContextManager[None]:
        """Return the lock on one part of the run. Entering it waits up to `wait` seconds for another writer."""
        return locked(self._locks / name, wait, f"{name.replace('-', ' ')} in {self.path}")

    def read_manifest(self) -> Manifest:
        """Return what run.json holds."""
        path = self.path / _MANIFEST
        if not self.exists:
            raise GHMCError(f"{self.path} is not a run directory: it has no {_MANIFEST}. Name a run's output folder.")
        try:
            return Manifest.from_json(path.read_text(encoding="utf-8-sig"), path)
        except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
            raise GHMCError(f"{path} is damaged ({error}). Restore it from a copy.") from None

    def write_manifest(self, manifest: Manifest) -> None:
        """Replace run.json."""
        write_atomically(self.path / _MANIFEST, manifest.to_json())

    def write_inputs(self, inputs: Inputs, periodic: bool) -> None:
        """Store the System and its starting state, with a PDB file for other programs to read the frames by."""
        write_atomically(self.path / _SYSTEM, inputs.system)
        if inputs.surrogate and not inputs.surrogate[1]:  # Python code is never stored
            write_atomically(self.path / _SURROGATE, inputs.surrogate[0])
        numbers = {"topology": inputs.topology, "parameters": inputs.parameters}
        start = pack(FORMAT_VERSION, numbers, positions=inputs.positions, box=inputs.box)
        write_atomically(self.path / _START, start)
        topology = rebuild(inputs.topology)
        topology.setPeriodicBoxVectors(inputs.box.tolist() if periodic else None)
        write_atomically(self.path / "topology.pdb", pdb_text(topology, inputs.positions))

    def _unpack(self, name: str) -> tuple[Json, dict[str, Array]]:
        path = self.path / name
        return unpack(read_stored(path), FORMAT_VERSION, path)

    @property
    def topology(self) -> Json:
        """The stored topology, which can be read even if system.xml is damaged."""
        numbers, _ = self._unpack(_START)
        return numbers["topology"]

    @cached_property
    def _stored_system(self) -> tuple[str, bool]:
        """The System's XML without any Python forces, and whether it held some."""
        path = self.path / _SYSTEM
        try:
            return without_pickles(read_stored(path).decode())
        except (ElementTree.ParseError, UnicodeDecodeError) as error:
            raise GHMCError(
                f"{path} is damaged ({error}), so the run cannot be resumed. Restore it from a copy, or from a new run "
                "of the same job in another folder. The samples are intact, and analyze still reads them."
            ) from None

    @cached_property
    def inputs(self) -> Inputs:
        """The stored System and starting state, without any Python forces."""
        xml, _ = self._stored_system
        numbers, arrays = self._unpack(_START)
        return Inputs(xml, numbers["topology"], arrays["positions"], arrays["box"], numbers["parameters"])

    def read_surrogate(self) -> str:
        """Return the XML of the user's cheaper System, for a run that has one."""
        path = self.path / _SURROGATE
        with suppress(OSError, ElementTree.ParseError, UnicodeDecodeError):
            xml, _ = without_pickles(path.read_text(encoding="utf-8"))
            return xml
        raise GHMCError(
            f"The run in {self.path} has a cheaper System as its surrogate, which is not stored whole: Python code "
            "never is. Give it again as surrogate."
        )

    @property
    def has_python_forces(self) -> bool:
        """Whether the run's System had forces that hold Python code, which are not stored."""
        _, held_python_forces = self._stored_system
        return held_python_forces or (self.path / _PROBES).exists()

    def read_probes(self) -> tuple[Array, Array] | None:
        """Return some structures and what the Python forces gave there, or None if the run stored none."""
        if not (self.path / _PROBES).exists():
            return None
        _, arrays = self._unpack(_PROBES)
        return arrays["frames"], arrays["results"]

    def write_probes(self, frames: Array, results: Array) -> None:
        """Store what the Python forces give at some structures, by which a resumed run recognises them."""
        write_atomically(self.path / _PROBES, pack(FORMAT_VERSION, {}, frames=frames, results=results))

    def window(self, manifest: Manifest, window: Window) -> WindowFolder:
        """Return a window's folder, which need not exist yet."""
        return WindowFolder(self.path / "windows" / f"{window.number:04d}", manifest)
