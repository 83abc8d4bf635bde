"""GROMACS as a peer, on one thread. Install conda-forge's build, and put its `bin` on the PATH:

micromamba create -p gromacs -c conda-forge gromacs
"""

import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import openmm

from omm_ghmc.forces.nonbonded import ewald_alpha, tree_of

_WARM_UP = 100  # steps
# The parameters of amber14/tip3p.xml.
_TOPOLOGY = """[ defaults ]
1 2
[ atomtypes ]
OW 8 15.9994 0 A 0.315075 0.635968
HW 1 1.008 0 A 0 0
NA 11 22.99 0 A 0.243928 0.365846
CL 17 35.45 0 A 0.447766 0.148913
[ moleculetype ]
NA 0
[ atoms ]
1 NA 1 NA NA 1 1
[ moleculetype ]
CL 0
[ atoms ]
1 CL 1 CL CL 1 -1
[ moleculetype ]
SOL 2
[ atoms ]
1 OW 1 SOL OW 1 -0.834
2 HW 1 SOL HW1 1 0.417
3 HW 1 SOL HW2 1 0.417
[ settles ]
1 1 0.09572 0.15139
[ exclusions ]
1 2 3
2 3
[ system ]
water
[ molecules ]
{ions}SOL {waters}
"""
# The same cutoff and α as OpenMM's. All else is GROMACS's default, its mesh included, which is a little the coarser.
_PARAMETERS = """coulombtype = PME
rcoulomb = {cutoff}
rvdw = {cutoff}
ewald-rtol = {at_cutoff}
tcoupl = v-rescale
tc-grps = system
tau-t = 1
ref-t = 300
"""


def gmx(folder: Path, command: str, answer: str = "") -> str:
    """Run one of GROMACS's commands in a folder, and return what it printed."""
    if not shutil.which("gmx"):
        sys.exit(f"This needs gmx. {__doc__}")
    done = subprocess.run(["gmx", *command.split()], cwd=folder, input=answer, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def shared_topologies() -> str:
    """Return the folder of the force fields that come with GROMACS."""
    prefix = re.search(r"Data prefix: +(.+)", gmx(Path.cwd(), "--version"))[1]
    return str(Path(prefix, "share/gromacs/top"))


def write_box(folder: Path, positions: np.ndarray, sides: np.ndarray, ion_pair: bool = False) -> None:
    """Write GROMACS's files for a rectangular box of TIP3P water, whose first atoms may be Na⁺ and Cl⁻."""
    ions = [(1, "NA", "NA"), (2, "CL", "CL")] if ion_pair else []
    waters = (len(positions) - len(ions)) // 3
    atoms = ions + [(len(ions) + 1 + water, "SOL", name) for water in range(waters) for name in ("OW", "HW1", "HW2")]
    lines = ["water", str(len(positions))]
    for i, ((number, residue, name), (x, y, z)) in enumerate(zip(atoms, positions, strict=True)):
        lines.append(f"{number % 100_000:5}{residue:5}{name:>5}{(i + 1) % 100_000:5}{x:8.3f}{y:8.3f}{z:8.3f}")
    lines.append(" ".join(map(str, sides)))
    (folder / "conf.gro").write_text("\n".join(lines) + "\n")
    (folder / "topol.top").write_text(_TOPOLOGY.format(ions="NA 1\nCL 1\n" if ion_pair else "", waters=waters))
    groups = "[ system ]\n" + "\n".join(str(i + 1) for i in range(len(positions))) + "\n"
    if ion_pair:
        groups += "[ NA ]\n1\n[ CL ]\n2\n"
    (folder / "index.ndx").write_text(groups)


def parameters_like(system: openmm.System) -> str:
    """Return the lines of an mdp file for a System's cutoff and Ewald α, and for a thermostat at 300 K."""
    (force,) = (force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))
    cutoff = force.getCutoffDistance()._value
    return _PARAMETERS.format(cutoff=cutoff, at_cutoff=math.erfc(ewald_alpha(tree_of(force)) * cutoff))


def prepare(folder: Path, parameters: str) -> None:
    """Make the input of a run from the files of `write_box` and the given lines of an mdp file."""
    (folder / "grompp.mdp").write_text(parameters)
    gmx(folder, "-nobackup grompp -n index.ndx")


def _children_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def time_a_step(folder: Path, steps: int) -> float:
    """Return the CPU seconds of one step of the run that a folder holds, without those of starting the program."""

    def seconds(count: int) -> float:
        began = _children_seconds()
        gmx(folder, f"-nobackup mdrun -nt 1 -nb cpu -noconfout -nsteps {count}")
        return _children_seconds() - began

    return (seconds(_WARM_UP + steps) - seconds(_WARM_UP)) / steps


class GromacsWater:
    """GROMACS on the box of TIP3P water that a Context holds."""

    def __init__(self, context: openmm.Context) -> None:
        self._temporary = tempfile.TemporaryDirectory()
        self._folder = Path(self._temporary.name)
        state = context.getState(positions=True)
        sides = state.getPeriodicBoxVectors(asNumpy=True)._value.diagonal()
        write_box(self._folder, state.getPositions(asNumpy=True)._value, sides)
        prepare(self._folder, parameters_like(context.getSystem()) + "dt = 0.002\ngen-vel = yes\ngen-seed = 1\n")

    def seconds_per_step(self, steps: int) -> float:
        return time_a_step(self._folder, steps)
