"""How a worker gets a calculator of its own, which works in a folder of its own.

A calculator that has run often holds what cannot be sent, such as a handle to a compiled library. That is left behind,
and the copy must then prove that it gives the original's results.
"""

from __future__ import annotations

import io
import pickle
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.util import Finalize
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np

from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .calls import energy_and_forces, is_calculator, name_of, parts_of, reset

if TYPE_CHECKING:
    from ase import Atoms
    from ase.calculators.calculator import BaseCalculator

_SAME_RESULT = 2e-3  # eV and eV/Å; an iterative method that starts from another guess differs by less
_REMEDY = (
    "Give from_ase a function that makes one, as in from_ase(atoms, calculator=lambda: MyCalculator(...)), or use "
    "workers=1 and no executor."
)


@dataclass(frozen=True)
class Witness:
    """What the original calculator gave for some atoms."""

    atoms: Atoms
    energy: float
    forces: Array


@dataclass(frozen=True)
class Copier:
    """Makes copies of a calculator from its pickle, which is None if there is none. `witness` tests a partial one."""

    name: str
    pickled: bytes | None
    witness: Witness | None = None

    def __call__(self) -> BaseCalculator:
        if self.pickled is None:
            raise GHMCError(f"The calculator {self.name} cannot be copied for a worker. {_REMEDY}")
        return pickle.loads(self.pickled)

    def check(self, copy: BaseCalculator) -> None:
        """Refuse a copy that does not give what the original gave."""
        if self.witness is None:
            return
        try:
            energy, forces = energy_and_forces(copy, self.witness.atoms.copy())
        except Exception as error:
            raise GHMCError(f"A worker's copy of the calculator {self.name} fails: {error!r}. {_REMEDY}") from None
        gap = max(abs(energy - self.witness.energy), np.abs(forces - self.witness.forces).max())
        if not gap < _SAME_RESULT:
            raise GHMCError(
                f"A worker's copy of the calculator {self.name} gives other energies or forces than the original "
                f"({energy:.4f} eV for {self.witness.energy:.4f}), since a part of it cannot be copied. {_REMEDY}"
            )


def copier_of(calculator: BaseCalculator, atoms: Atoms) -> Copier:
    """Return a Copier of the calculator as it is now. If a witness is needed and it has no result, it runs `atoms`."""
    name = name_of(calculator)
    stream = io.BytesIO()
    pickler = _CalculatorPickler(stream)
    try:
        pickler.dump(calculator)
        witness = _witness(calculator, atoms) if pickler.has_left_out else None
    except Exception:  # only a worker needs the copy, and says so
        return Copier(name, None)
    return Copier(name, stream.getvalue(), witness)


def _witness(calculator: BaseCalculator, atoms: Atoms) -> Witness:
    """Return the calculator's latest result, or a new one for these atoms."""
    latest = getattr(calculator, "atoms", None)
    if latest is not None and "forces" in getattr(calculator, "results", ()):
        atoms = latest
    atoms = atoms.copy()
    return Witness(atoms, *energy_and_forces(calculator, atoms.copy()))


class _UpToCalculators(cloudpickle.Pickler):
    """Stops at each calculator, such as the owner of a bound method."""

    def persistent_id(self, item: Any) -> int | None:
        return id(item) if is_calculator(item) else None


def _can_be_sent(value: object, pickler: type[cloudpickle.Pickler]) -> bool:
    try:
        pickler(io.BytesIO()).dump(value)
    except Exception:
        return False
    return True


class _CalculatorPickler(cloudpickle.Pickler):
    """Pickles calculators, those inside others too, without the attributes that cannot be pickled."""

    has_left_out = False

    def reducer_override(self, item: Any) -> Any:
        if not is_calculator(item) or _can_be_sent(item, cloudpickle.Pickler):
            return super().reducer_override(item)
        self.has_left_out = True
        kept = {name: value for name, value in vars(item).items() if _can_be_sent(value, _UpToCalculators)}
        left_out = [name for name in vars(item) if name not in kept]
        return _constructed, (type(item), kept.get("parameters") or {}, left_out), kept, None, None, _fill


def _constructed(kind: Any, parameters: dict[str, Any], left_out: list[str]) -> BaseCalculator:
    """Return a calculator whose attributes that were left out are as its constructor leaves them, or else None."""
    calculator = kind.__new__(kind)
    if left_out:
        with suppress(Exception):
            calculator = kind(**parameters)
    for name in left_out:
        if not hasattr(calculator, name):
            setattr(calculator, name, None)
    return calculator


def _fill(calculator: BaseCalculator, attributes: dict[str, Any]) -> None:
    vars(calculator).update(attributes)


def build(make: Callable[[], BaseCalculator]) -> BaseCalculator:
    """Return a new calculator that shares no files with any other."""
    calculator = make()
    if not is_calculator(calculator):
        raise GHMCError(f"calculator must return an ASE calculator, but it returned {calculator!r:.80}.")
    reset(calculator)
    for part in parts_of(calculator):
        _give_own_folder(part)
    if isinstance(make, Copier):
        make.check(calculator)
    return calculator


def _give_own_folder(calculator: BaseCalculator) -> None:
    """Move a calculator into a new folder: inside the `directory` that it was given, or else a temporary one."""
    directory = getattr(calculator, "directory", None)
    if not isinstance(directory, str | Path):
        return
    is_temporary = Path(directory) == Path()
    if is_temporary:
        folder = tempfile.mkdtemp(prefix="omm-ghmc-calculator-")
        # Unlike those of weakref, these also run when a worker process ends.
        Finalize(calculator, shutil.rmtree, (folder, True), exitpriority=0)
    else:
        Path(directory).mkdir(parents=True, exist_ok=True)
        folder = tempfile.mkdtemp(prefix="worker-", dir=Path(directory).resolve())
    calculator.directory = Path(folder) if isinstance(directory, Path) else folder
