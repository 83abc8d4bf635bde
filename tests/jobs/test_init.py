"""What init guesses and check estimates."""

import re
import struct

import formats
import numpy as np
import pytest
import solvated
from jobfiles import ALANINE, energy, job
from models import run_command

from omm_ghmc import GHMCWarning
from omm_ghmc.campaign.integration import integrate
from omm_ghmc.campaign.resolution import resolve
from omm_ghmc.jobs.job import load_job
from omm_ghmc.jobs.preview import preview
from omm_ghmc.jobs.template import write_template
from omm_ghmc.jobs.timing import RunTime, estimate_run_time, production_steps
from omm_ghmc.support.contexts.reader import ForceReader


def test_init_gives_charmm36_in_gromacs_files_its_force_switch(tmp_path):
    solvated.gromacs(tmp_path)
    lines = (tmp_path / "m.gro").read_text().rstrip().split("\n")
    (tmp_path / "m.gro").write_text("\n".join([*lines[:-1], "3 3 3", ""]))
    (tmp_path / "index.ndx").write_text("[ A ]\n1\n")
    write_template(tmp_path / "m.gro", tmp_path / "other.toml")
    (tmp_path / "m.top").write_text('#include "charmm36-jul2022.ff/forcefield.itp"\n')
    write_template(tmp_path / "m.gro", tmp_path / "job.toml")
    assert "force_switch" not in (tmp_path / "other.toml").read_text()
    text = (tmp_path / "job.toml").read_text()
    assert re.search('"1 nm"\nforce_switch = true +# a guess.*\nindex = "index.ndx"', text)


def test_init_takes_a_folder_from_charmm_gui_and_its_job_runs(tmp_path):
    solvated.charmm_gui(tmp_path)
    with pytest.warns(GHMCWarning, match="cutoff is 0.64 nm, less than"):
        write_template(tmp_path, tmp_path / "job.toml")
    call = load_job(tmp_path / "job.toml")
    assert call.system.usesPeriodicBoundaryConditions() and call.coordinate[0].points == ((0,), (1,))
    assert "8 windows" in "".join(preview(call, 1).lines)


@pytest.mark.parametrize(
    ("writer", "name"), [(formats.amber, "m.inpcrd"), (formats.gromacs, "m.gro"), (formats.charmm, "m.crd")]
)
def test_init_guesses_a_coordinate_that_can_be_held(tmp_path, writer, name):
    writer(tmp_path)
    write_template(tmp_path / name, tmp_path / "job.toml")
    assert repr(load_job(tmp_path / "job.toml").coordinate[0]) == "Dihedral(0, 1, 2, 3)"


def test_init_takes_a_bare_molecule_in_a_tight_box_to_be_in_vacuum(tmp_path):
    formats.gromacs(tmp_path)
    (tmp_path / "m.gro").write_text((tmp_path / "m.gro").read_text().replace("3.0 3.0 3.0", "1.3 1.0 0.8"))
    with pytest.warns(GHMCWarning, match="only 0.8 nm high and holds no solvent"):
        write_template(tmp_path / "m.gro", tmp_path / "job.toml")
    call = load_job(tmp_path / "job.toml")
    assert not call.system.usesPeriodicBoundaryConditions() and energy(call) == pytest.approx(formats.energy())


def test_init_takes_the_topology_with_the_structures_name_and_says_when_it_guesses(tmp_path):
    formats.gromacs(tmp_path)
    for name in ("m.a.top", "m.b.top"):
        (tmp_path / name).write_text((tmp_path / "m.top").read_text())
    for name in ("m.b.gro", "other.gro"):
        (tmp_path / name).write_text((tmp_path / "m.gro").read_text())
    write_template(tmp_path / "m.b.gro", tmp_path / "own.toml")
    assert 'topology = "m.b.top"' in (tmp_path / "own.toml").read_text()
    with pytest.warns(GHMCWarning, match="takes m.a.top. If it needs m.b.top or m.top"):
        write_template(tmp_path / "other.gro", tmp_path / "guessed.toml")


@pytest.mark.parametrize(
    ("writer", "name", "topology"),
    [(formats.amber, "m.inpcrd", "m.prmtop"), (formats.gromacs, "m.gro", "m.top"), (formats.charmm, "m.crd", "m.psf")],
)
def test_init_says_when_it_finds_no_topology(tmp_path, writer, name, topology):
    writer(tmp_path)
    (tmp_path / topology).unlink()
    with pytest.warns(GHMCWarning, match=f"No topology lies beside {name}.*in place of {topology}"):
        write_template(tmp_path / name, tmp_path / "job.toml")


def test_init_offers_implicit_solvent_where_there_is_no_box(tmp_path):
    formats.charmm(tmp_path)
    write_template(tmp_path / "m.crd", tmp_path / "job.toml")
    assert '# implicit_solvent = "OBC2"' in (tmp_path / "job.toml").read_text()


@pytest.mark.parametrize(("key", "kind"), [("false", "energy"), ("true", "Lennard-Jones force")])
def test_check_shows_the_switch(tmp_path, key, kind):
    keys = solvated.charmm_gui(tmp_path) + f'\nswitch_distance = "0.5 nm"\nforce_switch = {key}'
    lines = preview(job(tmp_path, keys), 1).lines
    assert [line for line in lines if line.startswith("Switch")] == [f"Switch: of the {kind}, from 0.5 nm"]


def test_the_estimate_of_a_short_run_counts_its_scans_and_its_tuning(tmp_path, monkeypatch):
    """With a step of one second, the estimate is a count of force evaluations."""
    monkeypatch.setattr("omm_ghmc.jobs.timing.seconds_per_step", lambda *_: 1.0)
    monkeypatch.setattr("omm_ghmc.support.contexts.reader.FAST", False)
    evaluate, evaluations = ForceReader.evaluate, []
    monkeypatch.setattr(ForceReader, "evaluate", lambda *given: evaluations.append(1) or evaluate(*given))
    tail = '[sampling]\ntemperature = "300 K"\nsteps = 300\nequilibration_steps = 200\nseed = 1\n'
    tail += '[[coordinate]]\ndihedral = [4, 6, 8, 14]\nvalues = ["-80 deg", "-70 deg"]'
    call = job(tmp_path, f'{ALANINE}forcefield = "amber14-all.xml"\nconstraints = "HBonds"', tail)
    campaign = resolve(call)
    estimate = estimate_run_time(campaign, 1).seconds(production_steps(campaign.manifest))
    evaluations.clear()
    integrate(call.with_keywords(workers=1))
    assert estimate == pytest.approx(len(evaluations), rel=0.25)


def test_check_says_whose_forces_drive_the_proposals(tmp_path, monkeypatch):
    monkeypatch.setattr("omm_ghmc.jobs.preview.estimate_run_time", lambda *_: RunTime(1, 0))

    def said(call, **keywords):
        (line,) = [line for line in preview(call.with_keywords(**keywords), 1).lines if line.startswith("Proposal")]
        return line

    wet = job(tmp_path, solvated.charmm_gui(tmp_path)).with_keywords(steps=3000, platform="CPU")
    assert said(wet) == "Proposal forces: our own kernels"
    assert said(wet, platform="Reference") == "Proposal forces: OpenMM's, because the platform is Reference"
    tail = '[sampling]\ntemperature = "300 K"\nsteps = 3000\n[[coordinate]]\ndistance = [4, 14]\nvalues = ["0.3 nm"]'
    dry = job(tmp_path, f'{ALANINE}forcefield = "amber14-all.xml"', tail)
    assert said(dry) == "Proposal forces: OpenMM's, because the System has under 100 particles"
    assert said(dry, engine="integrator") == "Proposal forces: OpenMM's, because the engine is the integrator"


def test_the_version_is_shown():
    assert run_command("--version").stdout.startswith("omm-ghmc 0.")


def test_init_sees_no_torsion_across_five_site_waters(tmp_path):
    """A row of waters, each with a lone pair near the next one's."""
    rows = solvated.labels("HOH", ["O", "H1", "H2", "EP1", "EP2"])[2:22]
    positions = solvated.positions(5)[2:7] + np.array([0.02, 0.03, 0.27]) * np.arange(4)[:, None, None]
    (tmp_path / "m.pdb").write_text(solvated.pdb(rows, positions.reshape(-1, 3), cell=False))
    write_template(tmp_path / "m.pdb", tmp_path / "job.toml")
    assert "\ndistance = [0, 5]" in (tmp_path / "job.toml").read_text()


def test_namd_files_with_a_prmtop_get_their_own_box_or_a_warning(tmp_path):
    solvated.amber(tmp_path)
    x = solvated.positions(4)
    (tmp_path / "m.coor").write_bytes(struct.pack("<i", len(x)) + (10 * x).tobytes())
    with pytest.warns(GHMCWarning, match="m.coor has no box, so the job takes the one that m.prmtop was built with"):
        job(tmp_path, 'structure = "m.coor"\ntopology = "m.prmtop"')
    (tmp_path / "m.xsc").write_text("# NAMD\n500 19 0 0 0 20 0 0 0 21 0 0 0\n")
    write_template(tmp_path / "m.coor", tmp_path / "own.toml")
    box = load_job(tmp_path / "own.toml").system.getDefaultPeriodicBoxVectors()
    assert [side[k]._value for k, side in enumerate(box)] == pytest.approx([1.9, 2.0, 2.1])


def test_with_a_target_error_the_estimate_covers_all_steps_and_names_the_first_round(tmp_path, monkeypatch):
    """With a step of one second, the windows' 3 × 36,000 steps take 30 hours, and their first 3 × 3,600 take three."""
    monkeypatch.setattr("omm_ghmc.jobs.preview.estimate_run_time", lambda *_: RunTime(596, 1, unsaved=300))
    tail = '[sampling]\ntemperature = "300 K"\nsteps = 36000\nsteps_per_proposal = 36\ntarget_error = "0.1 kJ/mol"\n'
    tail += '[[coordinate]]\ndihedral = [4, 6, 8, 14]\nvalues = ["-80 deg", "-70 deg", "-60 deg"]'
    lines = preview(job(tmp_path, f'{ALANINE}forcefield = "amber14-all.xml"', tail), 1).lines
    assert "Equilibration: 1,500 steps" in lines
    assert lines[-2:] == [
        "Estimated run time: 1 day, 6:10:00 on 1 worker(s) if it takes all its steps, and 3:10:00 to the end of its "
        "first round",
        "Nothing is saved until a walker is equilibrated, after about 0:05:00",
    ]
