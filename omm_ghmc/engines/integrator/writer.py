"""The statements from which a CustomIntegrator's program is written."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import openmm


class ProgramWriter:
    """Appends statements to an integrator, and declares each variable where it is first assigned.

    `parameters` are the names of the Context's parameters that the program assigns, which need no declaration.
    """

    def __init__(self, integrator: openmm.CustomIntegrator, parameters: Iterable[str]) -> None:
        self.integrator = integrator
        self._declared = {"x", "v", *parameters}

    def declare(self, name: str, value: float = 0.0) -> None:
        """Add a global variable with this first value, unless it exists."""
        if name not in self._declared:
            self._declared.add(name)
            self.integrator.addGlobalVariable(name, value)

    def let(self, name: str, expression: str | float) -> None:
        """Assign to a global variable."""
        self.declare(name)
        self.integrator.addComputeGlobal(name, str(expression))

    def sum(self, name: str, expression: str) -> None:
        """Assign a sum over all degrees of freedom to a global variable."""
        self.declare(name)
        self.integrator.addComputeSum(name, expression)

    def each(self, name: str, expression: str) -> None:
        """Assign to a variable that has a value for each degree of freedom."""
        if name not in self._declared:
            self._declared.add(name)
            self.integrator.addPerDofVariable(name, 0)
        self.integrator.addComputePerDof(name, expression)

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        """Put the statements that are written in here in an if block."""
        self.integrator.beginIfBlock(condition)
        yield
        self.integrator.endBlock()

    @contextmanager
    def as_long_as(self, condition: str) -> Iterator[None]:
        """Put the statements that are written in here in a while block."""
        self.integrator.beginWhileBlock(condition)
        yield
        self.integrator.endBlock()
