"""ASE calculators with the options of a campaign, against the profile of a molecule that is known exactly.

For H₂ held at r, F(r) = E(r) − 2kT ln r, with E from tblite itself. The calculator has been used before each run.

python -m scripts.validation.check_calculators [CASE ...]
"""

import sys
from contextlib import ExitStack

import numpy as np
from ase import units
from ase.build import molecule
from ase.constraints import FixAtoms
from tblite.ase import TBLite

from omm_ghmc import CoordinationNumber, Distance, from_ase, slow_growth, thermodynamic_integration

DISTANCES = np.linspace(0.072, 0.084, 5)  # nm
KT = 300 * units.kB * units.mol / units.kJ
R0 = 0.078  # nm
CASES = ("workers", "dask", "fit", "frozen", "coordination", "slow-growth")


def hydrogen():
    """Return H₂ with a calculator, and its exact profile."""
    atoms = molecule("H2", calculator=TBLite(method="GFN1-xTB", verbosity=0))
    energies = []
    for distance in DISTANCES:
        atoms.set_distance(0, 1, 10 * distance)
        energies.append(atoms.get_potential_energy() * units.mol / units.kJ)
    return atoms, np.array(energies) - 2 * KT * np.log(DISTANCES)


def run(case):
    """Return a profile along increasing distance, its error, and the exact one."""
    atoms, exact = hydrogen()
    keywords = {"temperature": 300, "seed": 1, "steps": 120, "equilibration_steps": 30, "walkers": 1}
    keywords |= {"timestep": 0.001, "surrogate": "fit" if case == "fit" else "none"}
    if case == "frozen":
        atoms.set_constraint(FixAtoms([0]))
    if case == "coordination":
        values = 1 / (1 + (DISTANCES / R0) ** 6)
        profile = thermodynamic_integration(*from_ase(atoms), CoordinationNumber(0, 1, r0=R0), values[::-1], **keywords)
        slopes = DISTANCES / (6 * values * (1 - values))  # |dr/dξ|
        return profile.free_energy[::-1], profile.error[::-1], exact - KT * np.log(slopes)
    if case == "slow-growth":
        del keywords["walkers"], keywords["surrogate"]
        profile = slow_growth(*from_ase(atoms), Distance(0, 1), DISTANCES, pulls=4, **keywords)
        return profile.free_energy, profile.error, exact
    with ExitStack() as stack:
        if case == "workers":
            keywords["workers"] = 2
        if case == "dask":
            from distributed import Client

            client = stack.enter_context(Client(n_workers=1, threads_per_worker=2, dashboard_address=None))
            keywords["executor"] = client.get_executor(pure=False)
        profile = thermodynamic_integration(*from_ase(atoms), Distance(0, 1), DISTANCES, **keywords)
    return profile.free_energy, profile.error, exact


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        found, error, exact = run(name)
        gap = np.abs(found - exact + exact[found.argmin()]).max()
        print(f"{name:13} range {np.ptp(exact):.2f}, largest deviation {gap:.3f}, error {error.max():.3f} kJ/mol")
