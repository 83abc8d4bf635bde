"""One call of an ASE calculator, for the energy and the forces together."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from omm_ghmc.support.units import Array

if TYPE_CHECKING:
    from ase import Atoms
    from ase.calculators.calculator import BaseCalculator


def is_calculator(candidate: object) -> bool:
    """Return whether an object has the methods that ASE asks of a calculator. Not all derive from ASE's classes."""
    from ase import Atoms

    has_methods = all(callable(getattr(candidate, name, None)) for name in ("get_forces", "get_potential_energy"))
    return has_methods and not isinstance(candidate, Atoms | type)


def name_of(calculator: BaseCalculator) -> str:
    """Return the name of a calculator's class, for messages."""
    return type(calculator).__name__


def energy_and_forces(calculator: BaseCalculator, atoms: Atoms) -> tuple[float, Array]:
    """Return the forces in eV/Å, after the energy in eV of which they are the gradient.

    With smeared occupations that is what ASE calls the free energy, and not the energy extrapolated to 0 K.
    """
    has_free_energy = "free_energy" in getattr(calculator, "implemented_properties", ())
    wanted = ["energy", "forces", "free_energy"] if has_free_energy else ["energy", "forces"]
    results = _calculate_together(calculator, atoms, wanted) if _follows_protocol(calculator) else {}
    forces = np.array(results["forces"] if "forces" in results else calculator.get_forces(atoms), dtype=float)
    energy = getattr(calculator, "results", {}).get("free_energy", results.get("energy"))
    if energy is None:
        energy = calculator.get_potential_energy(atoms)
    return np.asarray(energy, dtype=float).item(), forces


def _follows_protocol(calculator: BaseCalculator) -> bool:
    """Return whether ASE's own code leads from a request for a property to the calculator's `calculate`."""
    from ase.calculators.calculator import BaseCalculator

    return all(
        getattr(type(calculator), name, None) is getattr(BaseCalculator, name)
        for name in ("get_forces", "get_potential_energy", "get_property")
    )


def _calculate_together(calculator: BaseCalculator, atoms: Atoms, wanted: list[str]) -> dict[str, Array]:
    """Do as ASE's `get_property`, but for several properties. Some calculators compute only what they are asked."""
    changes = calculator.check_state(atoms)
    if not changes and "forces" in calculator.results:
        return calculator.results
    calculator.atoms = atoms.copy() if getattr(calculator, "use_cache", False) else None
    calculator.results = {}
    calculator.calculate(atoms, wanted, changes)
    if calculator.atoms is None:  # its `calculate` does not keep them, so ASE would call it again for each property
        calculator.atoms = atoms.copy()
    return calculator.results


def reset(calculator: BaseCalculator) -> None:
    """Make a calculator start its next calculation afresh, as do those that it wraps."""
    for part in parts_of(calculator):
        if hasattr(part, "results") and hasattr(part, "atoms"):
            part.results = {}
            part.atoms = None


def parts_of(calculator: BaseCalculator) -> list[BaseCalculator]:
    """Return a calculator, and those that it wraps or sums."""
    parts = [calculator]
    for part in parts:  # grows as the loop runs
        held = [*getattr(part, "__dict__", {}).values(), getattr(getattr(part, "mixer", None), "calcs", None)]
        for value in held:
            for item in value if isinstance(value, list | tuple) else [value]:
                if is_calculator(item) and not any(item is known for known in parts):
                    parts.append(item)
    return parts
