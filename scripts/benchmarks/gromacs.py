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

import openmm

from omm_ghmc.forces.nonbonded import ewald_alpha, tree_of

_WARM_UP = 100  # steps
_TOPOLOGY = """[ defaults ]
1 2
[ atomtypes ]
OW 8 15.9994 0 A 0.315075 0.635968
HW 1 1.008 0 A 0 0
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
SOL {molecules}
"""
# The same cutoff and α as OpenMM's. All else is GROMACS's default, its mesh included, which is a little the coarser.
_PARAMETERS = """dt = 0.002
coulombtype = PME
rcoulomb = {cutoff}
rvdw = {cutoff}
ewald-rtol = {at_cutoff}
tcoupl = v-rescale
tc-grps = system
tau-t = 1
ref-t = 300
gen-vel = yes
gen-seed = 1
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


def _children_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


class GromacsWater:
    """GROMACS on the box of TIP3P water that a Context holds."""

    def __init__(self, context: openmm.Context) -> None:
        self._temporary = tempfile.TemporaryDirectory()
        self._folder = Path(self._temporary.name)
        state = context.getState(positions=True)
        positions = state.getPositions(asNumpy=True)._value
        lines = ["water", str(len(positions))]
        for i, (x, y, z) in enumerate(positions):
            name = ("OW", "HW1", "HW2")[i % 3]
            lines.append(f"{(i // 3 + 1) % 100_000:5}SOL  {name:>5}{(i + 1) % 100_000:5}{x:8.3f}{y:8.3f}{z:8.3f}")
        lines.append(" ".join(map(str, state.getPeriodicBoxVectors(asNumpy=True)._value.diagonal())))
        (self._folder / "conf.gro").write_text("\n".join(lines) + "\n")
        (self._folder / "topol.top").write_text(_TOPOLOGY.format(molecules=len(positions) // 3))
        (force,) = (force for force in context.getSystem().getForces() if isinstance(force, openmm.NonbondedForce))
        cutoff = force.getCutoffDistance()._value
        at_cutoff = math.erfc(ewald_alpha(tree_of(force)) * cutoff)
        (self._folder / "grompp.mdp").write_text(_PARAMETERS.format(cutoff=cutoff, at_cutoff=at_cutoff))
        gmx(self._folder, "grompp")

    def _seconds(self, steps: int) -> float:
        began = _children_seconds()
        gmx(self._folder, f"-nobackup mdrun -nt 1 -nb cpu -noconfout -nsteps {steps}")
        return _children_seconds() - began

    def seconds_per_step(self, steps: int) -> float:
        """Return the CPU time of a step, without that of starting the program."""
        return (self._seconds(_WARM_UP + steps) - self._seconds(_WARM_UP)) / steps
