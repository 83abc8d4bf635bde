"""The function of the PythonForce that `from_ase` makes."""

from __future__ import annotations

import os
import pickle
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import TYPE_CHECKING

import cloudpickle
import numpy as np
import openmm

from omm_ghmc.support.contexts.python_forces import RememberingFunction
from omm_ghmc.support.contexts.reader import are_usable
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.units import Array

from .calls import energy_and_forces, is_calculator, name_of, reset
from .cells import ANGSTROM, ELECTRONVOLT, Cell
from .copies import build, copier_of
from .failures import Failures

if TYPE_CHECKING:
    from ase import Atoms
    from ase.calculators.calculator import BaseCalculator

_REMEMBERED = 64  # geometries; a chain comes back only to where a proposal or a walker began

# The functions of this process, by their keys. Each copy that OpenMM makes of a force finds the same one here.
_functions: weakref.WeakValueDictionary[str, CalculatorFunction] = weakref.WeakValueDictionary()


class _Worker:
    """One thread's calculator, with its latest results by geometry."""

    def __init__(self, calculator: BaseCalculator) -> None:
        self.calculator = calculator
        self.process = os.getpid()
        self.failures = Failures(name_of(calculator))
        self.results: OrderedDict[tuple[bytes, bytes], tuple[float, Array]] = OrderedDict()
        self.parameters = self.present_parameters()  # when those results were found

    def present_parameters(self) -> str:
        return repr(getattr(self.calculator, "parameters", None))


class CalculatorFunction(RememberingFunction):
    """The energy and the forces of an ASE calculator, in OpenMM's units and axes. Where it fails, they are NaN.

    `source` is a calculator, which the present thread uses and all others copy, or a function that makes one.
    """

    def __init__(self, atoms: Atoms, cell: Cell, source: BaseCalculator | Callable[[], BaseCalculator]) -> None:
        self.cell = cell
        self._atoms = atoms
        self._start = cell.to_openmm(atoms.positions)
        self._source = source
        self._of_thread = threading.local()
        if is_calculator(source):
            self._of_thread.worker = _Worker(source)
        self._make = source
        self._key = uuid.uuid4().hex
        _functions[self._key] = self

    def __reduce__(self) -> tuple[Callable[[str, bytes], CalculatorFunction], tuple[str, bytes]]:
        worker = getattr(self._of_thread, "worker", None)
        if worker is not None and worker.calculator is self._source:  # no other thread may touch the user's own
            self._make = copier_of(self._source, self._atoms)
        return _restored, (self._key, cloudpickle.dumps((self._atoms, self.cell, self._make)))

    @property
    def calculator(self) -> BaseCalculator:
        """This thread's calculator, which is built when it is first needed."""
        return self._worker().calculator

    def _worker(self) -> _Worker:
        worker = getattr(self._of_thread, "worker", None)
        if worker is None or worker.process != os.getpid():  # a fork inherits its parent's
            worker = self._of_thread.worker = _Worker(build(self._make))
        return worker

    def forget(self) -> None:
        worker = getattr(self._of_thread, "worker", None)
        if worker is not None:
            worker.results.clear()
            reset(worker.calculator)

    def forget_failures(self) -> None:
        worker = getattr(self._of_thread, "worker", None)
        if worker is not None:
            worker.failures.restart()

    def evaluate(self, state: openmm.State) -> tuple[float, Array]:
        positions = state.getPositions(asNumpy=True)._value
        if not are_usable(positions):
            return self._not_finite()
        box = state.getPeriodicBoxVectors(asNumpy=True)._value if self.cell.periodic.any() else self.cell.box
        worker = self._worker()
        if worker.present_parameters() != worker.parameters:
            self.forget()
        geometry = positions.tobytes(), box.tobytes()
        if geometry not in worker.results:
            result = self._calculate(worker, positions, box)
            worker.parameters = worker.present_parameters()  # some calculators fill in their defaults as they run
            if np.isnan(result[0]):  # not kept, since the cause may pass
                return result
            worker.results[geometry] = result
            if len(worker.results) > _REMEMBERED:
                worker.results.popitem(last=False)
        worker.results.move_to_end(geometry)
        return worker.results[geometry]

    def _calculate(self, worker: _Worker, positions: Array, box: Array) -> tuple[float, Array]:
        """Call the calculator once."""
        atoms = self._atoms.copy()
        if self.cell.periodic.any():
            positions = self.cell.unwrapped(positions, self._start, box)
            atoms.cell = self.cell.vectors_for(box)
        atoms.positions = self.cell.to_ase(positions)
        atoms.calc = worker.calculator
        try:
            energy, forces = energy_and_forces(worker.calculator, atoms)
            if forces.shape != positions.shape:
                raise ValueError(f"the forces have the shape {forces.shape}, for {len(positions)} atoms")
            if not (np.isfinite(energy) and np.isfinite(forces).all()):
                raise FloatingPointError("the energy or a force is not finite")
        except GHMCError:
            raise
        except Exception as error:
            reset(worker.calculator)  # or its next calculation would start from this one's wreck
            worker.failures.count_failure(error)
            return self._not_finite()
        worker.failures.count_success()
        return ELECTRONVOLT * energy, ELECTRONVOLT / ANGSTROM * forces @ self.cell.rotation

    def _not_finite(self) -> tuple[float, Array]:
        return np.nan, np.full_like(self._start, np.nan)


def _restored(key: str, parcel: bytes) -> CalculatorFunction:
    """Return the function that was pickled. In the process that made it, that is the very same object."""
    return _functions.get(key) or CalculatorFunction(*pickle.loads(parcel))
