"""Extra points that OpenMM's readers misplace, or leave behind."""

import io
import warnings

import formats
import numpy as np
import openmm
import pytest
import solvated
from jobfiles import VACUUM, job
from models import plain_energy, run_command
from openmm import app

from omm_ghmc import GHMCError, GHMCSimulation, GHMCWarning, load_profile
from omm_ghmc.campaign.integration import integrate
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.model.diagnostics.sites import inverted_lone_pairs, site_notes
from omm_ghmc.model.model import Model

PME = {"nonbondedMethod": app.PME, "nonbondedCutoff": 0.6}


def placed(system, positions):
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    context.computeVirtualSites()
    return context.getState(positions=True).getPositions(asNumpy=True)._value


def plain(folder):
    file = app.AmberPrmtopFile(str(folder / "m.prmtop"))
    return file.topology, file.createSystem(**PME)


def five_site(folder):
    keys = solvated.amber(folder, 5)
    if plain(folder)[1].getVirtualSite(5).getWeight12() < 0:
        pytest.skip("This OpenMM's Amber reader places the lone pairs itself.")
    return keys


def test_five_site_water_from_a_prmtop_is_that_of_openmms_own_force_field(tmp_path):
    with pytest.warns(GHMCWarning, match="that of tip5p.xml"):
        call = job(tmp_path, five_site(tmp_path))
    waters = app.PDBFile(io.StringIO(solvated.pdb(solvated.labels("HOH", ["O", "H1", "H2"]), solvated.positions(3))))
    modeller, field = app.Modeller(waters.topology, waters.positions), app.ForceField("tip5p.xml")
    modeller.delete(list(waters.topology.atoms())[:2])
    modeller.addExtraParticles(field)
    reference = field.createSystem(modeller.topology, useDispersionCorrection=False, **PME)
    expected = plain_energy(reference, placed(reference, modeller.positions))

    def of_the_water(system):
        force = next(force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))
        force.setUseDispersionCorrection(False)
        for ion in (0, 1):
            force.setParticleParameters(ion, 0, 1, 0)
        return plain_energy(system, placed(system, call.positions))

    assert of_the_water(call.system) == pytest.approx(expected, abs=0.1)
    assert not site_notes(Model(call.topology, call.system)) and not inverted_lone_pairs(reference)
    assert abs(of_the_water(plain(tmp_path)[1]) - expected) > 50


def test_a_script_is_warned_of_inverted_lone_pairs(tmp_path):
    five_site(tmp_path)
    topology, system = plain(tmp_path)
    with pytest.warns(GHMCWarning, match=r"side of its hydrogens: atoms 5 \(EP1 of HOH"):
        GHMCSimulation(topology, system, temperature=300, timestep=0.001, platform="Reference")


def test_a_run_of_the_first_release_keeps_its_lone_pairs_and_says_so(tmp_path):
    keys, run = five_site(tmp_path), RunDirectory(tmp_path / "run")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GHMCWarning)
        integrate(job(tmp_path, keys).with_keywords(system=plain(tmp_path)[1], output=run.path, window=0))
    manifest = run.read_manifest()
    manifest.options, manifest.notes = manifest.options.but(conventions=1), []
    run.write_manifest(manifest)
    with pytest.warns(GHMCWarning, match="side of its hydrogens"):
        profile = integrate(job(tmp_path, keys, run=run).with_keywords(output=run.path)).profile
    assert np.isfinite(profile.free_energy).all() and "lone pairs" in profile.warnings[0]


def test_what_reading_a_job_warned_of_stays_with_the_run(tmp_path):
    (tmp_path / "job.toml").write_text(f"[system]\n{five_site(tmp_path)}{solvated.TAIL}")
    result = run_command("run", "job.toml", "--workers", 1, cwd=tmp_path)
    assert result.stderr.count("that of tip5p.xml") == result.stdout.count("that of tip5p.xml") == 1
    assert "that of tip5p.xml" in (tmp_path / "job-run/report.html").read_text()
    assert sum("that of tip5p.xml" in warning for warning in load_profile(tmp_path / "job-run").warnings) == 1


def test_extra_points_that_would_stay_behind_are_refused_in_a_job_and_named_in_a_script(tmp_path):
    with pytest.raises(GHMCError, match=r"stay behind.*atoms 5 \(EPW of.*Rename the water"):
        job(tmp_path, solvated.amber(tmp_path, 4, "OPC"))
    assert "stay behind" in site_notes(Model(*plain(tmp_path)))[0]
    call = job(tmp_path, solvated.amber(tmp_path) + '\nfrozen = "resSeq 19"')
    assert not site_notes(Model(call.topology, call.system))


def test_an_extra_point_of_a_psf_needs_its_lone_pair_entry(tmp_path):
    keys = formats.charmm(tmp_path)
    psf = (tmp_path / "m.psf").read_text()
    (tmp_path / "m.psf").write_text(psf.replace("C4   CT     0.000000       14.", "OM   CT     0.000000        0."))
    with pytest.raises(GHMCError, match=r"stay behind.*atom 3 \(OM of BUT.*NUMLP"):
        job(tmp_path, keys, VACUUM)
