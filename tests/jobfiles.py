"""Job files for the tests of users' inputs."""

import solvated
from models import SYSTEMS, plain_energy

from omm_ghmc.jobs.job import load_job

PDB = SYSTEMS / "alanine-dipeptide/alanine-dipeptide.pdb"
ALANINE = f'structure = "{PDB}"\n'
VACUUM = '\n[sampling]\ntemperature = "300 K"\nsteps = 99\n[[coordinate]]\ndistance = [0, 3]\nvalues = ["0.3 nm"]'


def job(folder, keys, tail=solvated.TAIL, run=None):
    (folder / "job.toml").write_text(f"[system]\n{keys}\n{tail}")
    return load_job(folder / "job.toml", run)


def energy(call):
    return plain_energy(call.system, call.positions)
