"""The reactions on which surrogates are measured, as ASE structures with their calculators."""

import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.io import read
from ase.optimize import BFGS
from tblite.ase import TBLite

from omm_ghmc import Displacement, Expression
from scripts.common import SYSTEMS

TRANSFER = Expression("distance(p1,p2) - distance(p1,p3)", [0, 1, 2], name="transfer")
TRANSFER_VALUES = np.linspace(-0.15, 0, 13)  # nm
HOP = Displacement(4, 27, "y", name="hop")  # of the adatom, from the fixed atom below its hollow
HOP_VALUES = np.linspace(0, -0.1466, 7)  # nm, over the bridge to the hcp hollow


def chloride_and_chloromethane(waters: int = 0) -> Atoms:
    """Return the ion-dipole complex, with the carbon first. Each chlorine takes half of the waters."""
    turns = 2 * np.pi * np.arange(3) / 3
    ring = np.column_stack([np.cos(turns), np.sin(turns), np.zeros(3)])
    axis = np.array([0, 0, 1.0])
    atoms = read(SYSTEMS / "sn2/complex.xyz")
    for number in range(waters):
        chlorine = atoms.positions[1 + number % 2]
        outwards = np.sign(chlorine[2]) * axis
        sideways = ring[number // 2]
        bond = 0.6 * outwards + 0.8 * sideways
        oxygen = chlorine + 3.2 * bond
        atoms += Atoms("OH2", [oxygen, oxygen - 0.98 * bond, oxygen + 0.24 * bond + 0.93 * np.cross(axis, sideways)])
    atoms.calc = TBLite(method="GFN2-xTB", charge=-1, verbosity=0)
    return atoms


def adatom_on_copper() -> Atoms:
    """Return Cu(111) with three layers of nine atoms, of which the top one moves, and an adatom in an fcc hollow."""
    slab = fcc111("Cu", (3, 3, 3), a=3.59, vacuum=8)
    add_adsorbate(slab, "Cu", 1.9, "fcc", offset=(1, 1))
    slab.set_constraint(FixAtoms(range(18)))
    slab.calc = EMT()
    BFGS(slab, logfile=None).run(fmax=0.05)
    return slab
