"""The energies of random topologies from our reader, beside GROMACS's own. Needs gmx on the PATH."""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import openmm
from openmm import unit

from omm_ghmc import GHMCError, GHMCWarning, load_system
from scripts.validation.topology_generator import RandomTopology

TOLERANCE = 0.05  # kJ/mol
ROUNDING = 1e-5  # of the sum of the terms' sizes: GROMACS works in single precision, and its log has six digits
# No two atoms are as far apart as the cutoff.
_NO_CUTOFF = """continuation = yes
coulomb-modifier = none
vdw-modifier = none
verlet-buffer-tolerance = -1
rcoulomb = 3.9
rvdw = 3.9
rlist = 3.9
comm-mode = none
"""


def gromacs_energies(folder: Path, defines: list[str]) -> dict[str, float] | str:
    """Return the terms of the energy by name, or GROMACS's reason for refusing the files."""
    (folder / "grompp.mdp").write_text(f"{_NO_CUTOFF}define = {' '.join(f'-D{name}' for name in defines)}\n")
    for command in ("grompp -maxwarn 9999", "mdrun -nt 1 -pin off -nb cpu -rerun conf.gro -rerunvsite"):
        done = subprocess.run(
            ["gmx", "-quiet", "-nobackup", *command.split()], cwd=folder, capture_output=True, text=True
        )
        if done.returncode:
            reason = re.search(r"(?s)(ERROR 1|Fatal error).{0,200}", done.stderr)
            return " ".join((reason[0] if reason else done.stderr[-200:]).split())
    table = (folder / "md.log").read_text().split("Energies (kJ/mol)\n")[1].split("\n\n")[0].split("\n")
    names = [line[k : k + 15].strip() for line in table[::2] for k in range(0, len(line), 15)]
    return dict(zip(names, map(float, " ".join(table[1::2]).split()), strict=True))


def our_energy(folder: Path, defines: list[str]) -> float | str:
    """Return the energy of the System that load_system builds, or its reason for refusing the files."""
    try:
        _, system, positions = load_system(
            folder / "conf.gro", topology=folder / "topol.top", defines=defines, nonbonded_method="NoCutoff"
        )
    except GHMCError as error:
        return str(error)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    # GROMACS holds positions in single precision, which shows in the repulsion of a close contact.
    context.setPositions(positions.value_in_unit(unit.nanometer).astype(np.float32).astype(float))
    context.computeVirtualSites()
    return context.getState(getEnergy=True).getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)


def compare(seed: int, folder: Path) -> tuple[str, float]:
    """Return the outcome and the difference of the energies. Print the details of all but a match."""
    topology = RandomTopology(seed)
    topology.write(folder)
    theirs = gromacs_energies(folder, topology.defines)
    ours = our_energy(folder, topology.defines)
    difference = 0.0
    if isinstance(theirs, str):
        outcome = "refused by both" if isinstance(ours, str) else "refused by GROMACS alone"
    elif isinstance(ours, str):
        outcome = "refused by us alone"
    else:
        difference = abs(ours - theirs["Potential"])
        if difference <= TOLERANCE:
            return "match", difference
        size = sum(abs(value) for name, value in theirs.items() if name != "Potential")
        outcome = "match within rounding" if difference <= ROUNDING * size else "differ"
    print(f"Seed {seed}, {outcome}. Ours: {ours}. GROMACS: {theirs}", flush=True)
    return outcome, difference


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=2000, help="the first seed")
    parser.add_argument("--count", type=int, default=500, help="how many topologies")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the files of each seed")
    arguments = parser.parse_args()
    if not shutil.which("gmx"):
        sys.exit("This needs GROMACS's gmx on the PATH.")
    warnings.simplefilter("ignore", GHMCWarning)
    counts: Counter[str] = Counter()
    largest: dict[str, float] = {}
    for seed in range(arguments.first, arguments.first + arguments.count):
        with tempfile.TemporaryDirectory() as folder:
            outcome, difference = compare(seed, Path(folder))
            if arguments.keep:
                shutil.copytree(folder, arguments.keep / str(seed), dirs_exist_ok=True)
        counts[outcome] += 1
        largest[outcome] = max(difference, largest.get(outcome, 0.0))
    print("| Outcome | Topologies | Largest difference (kJ/mol) |\n|---|---|---|")
    for outcome, count in counts.most_common():
        print(f"| {outcome} | {count} | {largest[outcome]:.3g} |")
    if counts["differ"]:
        sys.exit(1)


if __name__ == "__main__":
    main()
