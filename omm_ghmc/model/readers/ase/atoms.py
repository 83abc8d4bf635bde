"""From ASE's Atoms to a Topology, a System and positions."""

from __future__ import annotations

import importlib.util
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import openmm
from openmm import app, unit

from omm_ghmc.forces.ase.calls import is_calculator, name_of
from omm_ghmc.forces.ase.cells import ANGSTROM, Cell
from omm_ghmc.forces.ase.function import CalculatorFunction
from omm_ghmc.support.errors import GHMCError

if TYPE_CHECKING:
    from ase import Atoms
    from ase.calculators.calculator import BaseCalculator
    from ase.constraints import FixConstraint

_LONGEST_NAME = 4  # of an atom in a PDB file


def from_ase(
    atoms: Atoms, *, calculator: Callable[[], BaseCalculator] | None = None
) -> tuple[app.Topology, openmm.System, unit.Quantity]:
    """Turn ASE's atoms and their calculator into a System, for DFT, tight binding or a learnt potential.

    The calculator is called once for each geometry. Where it fails, the proposal is rejected. Each worker of a
    campaign runs a copy of its own, in a folder of its own. It needs the extra ``omm_ghmc[ase]``.

    Parameters
    ----------
    atoms : ase.Atoms
        The structure, with its masses, cell, ``pbc``, initial charges and magnetic moments. ``FixAtoms`` freezes
        atoms, and ``FixBondLengths`` becomes constraints. Other constraints are refused. The object is not changed.
    calculator : callable, optional
        A function without arguments that returns a new calculator, in place of ``atoms.calc``. Every worker calls it.
        It is needed only for a calculator that cannot be copied.

    Returns
    -------
    topology : openmm.app.Topology
        One residue without bonds. The atoms keep their order, and are named by element and count, as in C1, H1, H2.
    system : openmm.System
        Its only force is a PythonForce, in kJ/mol and nm. Further forces and constraints may be added.
    positions : Quantity
        An array of shape (atoms, 3), in nm. If the first cell vector does not lie along x, or the second in the xy
        plane, the structure is rotated until they do, as OpenMM requires. The calculator still sees ASE's axes.

    Raises
    ------
    GHMCError
        If there is no calculator that gives forces, a periodic direction has no cell vector, or a constraint has no
        counterpart.

    Examples
    --------
    >>> from ase.build import fcc111
    >>> from ase.calculators.emt import EMT
    >>> from ase.constraints import FixAtoms
    >>> from omm_ghmc import from_ase
    >>> slab = fcc111("Cu", (2, 2, 2), vacuum=6)
    >>> slab.set_constraint(FixAtoms(range(4)))
    >>> slab.calc = EMT()
    >>> topology, system, positions = from_ase(slab)
    >>> [system.getParticleMass(atom)._value for atom in (0, 7)]
    [0.0, 63.546]
    """
    require_ase()
    _check_atoms(atoms)
    source = _checked_source(atoms, calculator)
    bare = atoms.copy()  # has no calculator
    bare.set_constraint()
    cell = Cell.of(np.array(bare.cell), bare.pbc.copy(), bare.positions)

    system = openmm.System()
    for mass in atoms.get_masses():
        system.addParticle(float(mass))
    for constraint in atoms.constraints:
        _add_constraint(system, constraint, atoms)
    force = openmm.PythonForce(CalculatorFunction(bare, cell, source))
    force.setName("ASE calculator")
    topology = _topology_of(atoms)
    topology.ase_cell = cell.to_json()
    if cell.periodic.any():
        force.setUsesPeriodicBoundaryConditions(True)
        system.setDefaultPeriodicBoxVectors(*cell.box.tolist())
        topology.setPeriodicBoxVectors(system.getDefaultPeriodicBoxVectors())
    system.addForce(force)
    return topology, system, unit.Quantity(cell.to_openmm(atoms.positions), unit.nanometer)


def require_ase() -> None:
    """Refuse to go on without ASE, or with an OpenMM that cannot call Python."""
    if importlib.util.find_spec("ase") is None or not hasattr(openmm, "PythonForce"):
        raise GHMCError(
            "A calculator needs ASE, and OpenMM 8.5 or later. In the project's folder, run: pip install '.[ase]'"
        )


def _check_atoms(atoms: Atoms) -> None:
    from ase import Atoms

    if not isinstance(atoms, Atoms):
        raise GHMCError(f"from_ase takes one ase.Atoms, not {type(atoms).__name__}. For a file, use ase.io.read.")
    if not len(atoms):
        raise GHMCError("The structure has no atoms.")
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell[:]).all()):
        raise GHMCError("The positions or the cell hold NaN or infinity. Correct the structure.")
    massless = np.flatnonzero(~(atoms.get_masses() > 0))
    if len(massless):
        raise GHMCError(f"Atom {massless[0]} has no positive mass. Give it one; to freeze an atom, use FixAtoms.")


def _checked_source(
    atoms: Atoms, make: Callable[[], BaseCalculator] | None
) -> BaseCalculator | Callable[[], BaseCalculator]:
    """Return the function that makes calculators if there is one, and else the atoms' calculator."""
    from ase.calculators.singlepoint import SinglePointCalculator

    if make is not None:
        if is_calculator(make) or not callable(make):
            raise GHMCError(
                f"calculator takes a function that returns a calculator, not {type(make).__name__}. "
                "A calculator itself goes in atoms.calc."
            )
        return make
    if atoms.calc is None or isinstance(atoms.calc, SinglePointCalculator):
        has = "no calculator" if atoms.calc is None else "only the stored results of a file"
        raise GHMCError(f"The atoms have {has}. Give them a calculator first, as in atoms.calc = EMT().")
    if not is_calculator(atoms.calc):
        raise GHMCError(f"atoms.calc must be an ASE calculator, such as EMT(), not {atoms.calc!r:.80}.")
    if "forces" not in (getattr(atoms.calc, "implemented_properties", None) or ["forces"]):
        raise GHMCError(f"The calculator {name_of(atoms.calc)} gives no forces, which dynamics needs. Use another.")
    return atoms.calc


def _add_constraint(system: openmm.System, constraint: FixConstraint, atoms: Atoms) -> None:
    """Give the System the counterpart of one of ASE's constraints."""
    from ase.constraints import FixAtoms, FixBondLengths, FixCartesian, FixScaled

    fixes_directions = isinstance(constraint, FixCartesian | FixScaled)
    if isinstance(constraint, FixAtoms) or (fixes_directions and np.all(constraint.mask)):
        for index in np.arange(len(atoms))[constraint.index]:
            system.setParticleMass(int(index), 0)
    elif isinstance(constraint, FixBondLengths):
        pairs = np.arange(len(atoms))[constraint.pairs].tolist()
        lengths = constraint.bondlengths
        if lengths is None:
            lengths = [atoms.get_distance(first, second, mic=True) for first, second in pairs]
        for (first, second), length in zip(pairs, lengths, strict=True):
            system.addConstraint(first, second, ANGSTROM * float(length))
    elif not fixes_directions or np.any(constraint.mask):
        raise GHMCError(
            f"The atoms have a {type(constraint).__name__} constraint, which has no counterpart here. Only whole atoms "
            "(FixAtoms, or F F F in a POSCAR) and bond lengths (FixBondLengths) can be fixed. Remove it, and hold or "
            "restrain a coordinate in its place."
        )


def _topology_of(atoms: Atoms) -> app.Topology:
    """Return a topology without bonds, since a reaction changes them."""
    topology = app.Topology()
    residue = topology.addResidue("UNK", topology.addChain("A"), "1")
    seen: Counter[str] = Counter()
    for symbol in atoms.get_chemical_symbols():
        seen[symbol] += 1
        name = f"{symbol}{seen[symbol]}"
        try:
            element = app.Element.getBySymbol(symbol)
        except KeyError:  # ASE's dummy atom
            element = None
        topology.addAtom(name if len(name) <= _LONGEST_NAME else symbol, element, residue)
    return topology
