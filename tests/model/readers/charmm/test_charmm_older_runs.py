"""A run that was begun before a correction of the CHARMM reader resumes with the System that it stored."""

import formats
import pytest
from jobfiles import job
from openmm import app

from omm_ghmc import GHMCWarning
from omm_ghmc.campaign.integration import integrate
from omm_ghmc.campaign.runs.directory import RunDirectory

SAMPLING = """
[sampling]
temperature = "300 K"
timestep = "1 fs"
steps = 50
walkers = 1
seed = 1
jumps = "none"
flatten = "none"
[[coordinate]]
distance = [0, 3]
values = ["0.37 nm", "0.38 nm"]
"""


def test_a_run_with_a_harmonic_improper_in_place_of_a_periodic_one_resumes_with_a_warning(tmp_path):
    keys = formats.charmm(tmp_path)
    psf, prm = tmp_path / "m.psf", tmp_path / "m.prm"
    psf.write_text(psf.read_text().replace("0 !NIMPHI\n\n", "1 !NIMPHI\n1 2 3 4\n"))
    prm.write_text(prm.read_text().replace("NONBONDED", "IMPROPER\nCT CT CT CT 1.5 2 180\nNONBONDED"))
    with pytest.warns(GHMCWarning, match="The job corrects that"):
        call = job(tmp_path, keys, SAMPLING)
    run = RunDirectory(tmp_path / "run")
    plain = app.CharmmPsfFile(str(psf)).createSystem(app.CharmmParameterSet(str(prm)))
    integrate(call.with_keywords(system=plain, output=run.path))
    manifest = run.read_manifest()
    manifest.options = manifest.options.but(conventions=2)
    run.write_manifest(manifest)
    with pytest.warns(GHMCWarning, match="multiplicity.*keeps the System that it was begun with"):
        call = job(tmp_path, keys, SAMPLING, run)
    assert integrate(call.with_keywords(output=run.path, steps=100)).manifest.steps == 100
