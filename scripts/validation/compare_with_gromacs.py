"""Villin's energy in vacuum from load_system, beside GROMACS's own and a plain script's. Needs gmx on the PATH."""

import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import openmm
from openmm import app

from omm_ghmc import GHMCWarning, load_system
from scripts.benchmarks.gromacs import gmx, shared_topologies
from scripts.common import OPENMM_DATA

# The force field with further options of pdb2gmx, and an edit of its topology.
CASES = {
    "amber99sb-ildn": ("amber99sb-ildn", None),
    "amber19sb": ("amber19sb", None),
    "amber99sb-ildn with -vsite hydrogens": ("amber99sb-ildn -vsite hydrogens", None),
    "charmm27 with -vsite hydrogens": ("charmm27 -vsite hydrogens", None),
    "charmm27": ("charmm27", None),
    "gromos54a7": ("gromos54a7", None),
    "oplsaa": ("oplsaa", None),
    "amber99sb-ildn without [ pairs ]": ("amber99sb-ildn", (r"\[ pairs \][^\[]*", "")),
    "amber99sb-ildn with nrexcl 4": ("amber99sb-ildn", (r"(?m)^(Protein\w* +)3$", r"\g<1>4")),
    "oplsaa with [ nonbond_params ]": (
        "oplsaa",
        (r"(?=\[ moleculetype)", "[ nonbond_params ]\nopls_236 opls_140 1 0.28 0.4\n"),
    ),
}
_NO_CUTOFF = """nsteps = 0
continuation = yes
coulomb-modifier = none
vdw-modifier = none
verlet-buffer-tolerance = -1
rcoulomb = 9
rvdw = 9
rlist = 9
"""


def energy(system: openmm.System, positions: object) -> float:
    """Return the potential energy in kJ/mol."""
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    context.computeVirtualSites()
    return context.getState(energy=True).getPotentialEnergy()._value


def compare(folder: Path, field: str, edit: tuple[str, str] | None) -> tuple[float, float, str]:
    """Return GROMACS's energy, and by how much ours and that of a plain script differ from it."""
    lines = (OPENMM_DATA / "test.pdb").read_text().replace("HIE", "HIS").splitlines(keepends=True)
    protein = (line for line in lines if line.startswith("ATOM") and line[17:20].strip().upper() not in ("HOH", "CL"))
    (folder / "villin.pdb").write_text("".join(protein).replace(" OC1", " O  ").replace(" OC2", " OXT"))
    gmx(folder, f"pdb2gmx -f villin.pdb -ff {field} -water none -ignh")
    if edit:
        (folder / "topol.top").write_text(re.sub(*edit, (folder / "topol.top").read_text()))
    (folder / "grompp.mdp").write_text(_NO_CUTOFF)
    gmx(folder, "editconf -box 20 -noc -o boxed.gro")
    gmx(folder, "grompp -c boxed.gro -maxwarn 3")
    gmx(folder, "mdrun -nt 1 -pin off -rerun boxed.gro -rerunvsite")
    gmx(folder, "energy", "Potential\n")
    shared = shared_topologies()
    _, system, positions = load_system(
        folder / "conf.gro", topology=folder / "topol.top", include_directory=shared, nonbonded_method="NoCutoff"
    )
    theirs = float((folder / "energy.xvg").read_text().split()[-1])
    try:
        plain = app.GromacsTopFile(str(folder / "topol.top"), includeDir=str(shared)).createSystem()
        plain_error = f"{energy(plain, positions) - theirs:.3f}"
    except ValueError:
        plain_error = "fails"
    return theirs, energy(system, positions) - theirs, plain_error


def main() -> None:
    if not shutil.which("gmx"):
        sys.exit("This needs GROMACS's gmx on the PATH.")
    warnings.simplefilter("ignore", GHMCWarning)
    print("| Topology | GROMACS (kJ/mol) | load_system is off by | A plain script is off by |\n|---|---|---|---|")
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            print("| {} | {:.2f} | {:.3f} | {} |".format(name, *compare(Path(folder), *case)))


if __name__ == "__main__":
    main()
