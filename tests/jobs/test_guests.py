"""From a bound complex to a job: init --guest, the keys of a funnel, and check's picture."""

import re
import shutil
import warnings

import formats
import numpy as np
import openmm
import pytest
from matplotlib.figure import Figure
from models import SYSTEMS
from openmm import app

from omm_ghmc import Funnel, GHMCError, GHMCWarning
from omm_ghmc.campaign.resolution import resolve
from omm_ghmc.cli.main import check, init
from omm_ghmc.jobs.job import load_job
from omm_ghmc.jobs.timing import RunTime
from omm_ghmc.model.model import Model


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name in ("bowl.pdb", "system.xml"):
        shutil.copy(SYSTEMS / "bowl" / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def proposed(folder, guest="resname GST"):
    init(folder / "bowl.pdb", guest=guest)
    return folder / "bowl.toml"


def put_in_a_box(folder, side):
    """With the guest in another image, and the bowl split."""
    pdb = app.PDBFile(str(folder / "bowl.pdb"))
    system = openmm.XmlSerializer.deserialize((folder / "system.xml").read_text())
    system.setDefaultPeriodicBoxVectors(*side * np.eye(3))
    system.getForce(1).setUsesPeriodicBoundaryConditions(True)
    pdb.topology.setUnitCellDimensions([side] * 3)
    positions = pdb.getPositions(asNumpy=True)._value
    positions[15:, 0] += side
    positions[9, 2] -= side
    (folder / "system.xml").write_text(openmm.XmlSerializer.serialize(system))
    with open(folder / "bowl.pdb", "w") as file:
        app.PDBFile.writeFile(pdb.topology, 10 * positions, file)


@pytest.mark.parametrize("side", [None, 4.0])
def test_the_proposed_axis_leaves_through_the_mouth_and_is_drawn(folder, side, monkeypatch, capsys):
    if side:
        put_in_a_box(folder, side)
    with warnings.catch_warnings():
        warnings.simplefilter("error", GHMCWarning)
        job = load_job(proposed(folder))
    (funnel,) = job.restraints
    mouth = tuple(range(7, 15))
    assert isinstance(funnel, Funnel)
    assert funnel.displacement.points == (mouth, (15, 16), tuple(range(7)), mouth)
    assert job.bound == [-0.2, 0.4]

    panels = []
    monkeypatch.setattr("omm_ghmc.jobs.preview.estimate_run_time", lambda *_: RunTime(1, 0))
    monkeypatch.setattr(Figure, "savefig", lambda figure, file, **_: panels.extend(figure.axes) or file.write(b"PNG"))
    check(folder / "bowl.toml", 1)
    assert re.search(r"present value: 0\.[45]\d* nm inside the wall", capsys.readouterr().out)
    assert (folder / "bowl-funnel.png").read_bytes() == b"PNG"
    host, guest, wall = (line.get_xydata() for line in panels[0].lines[:3])
    assert host[:, 0] == pytest.approx([-0.47] + [-0.32] * 6 + [0] * 8, abs=0.02)
    assert np.abs(guest).max() < 0.15
    assert wall[[0, -1], 1] == pytest.approx([0.2 + 0.6 * np.tan(np.radians(40)), 0.2])


def test_the_partners_are_named_and_a_host_given_as_the_guest_is_doubted(folder, capsys):
    with pytest.warns(GHMCWarning, match="has 15 atoms, and its host only 2"):
        proposed(folder, "index 0 to 14")
    guest, host, _ = capsys.readouterr().out.splitlines()
    assert guest.startswith("Guest: atoms 0 (")
    assert host.startswith("Host: atoms 15 (")


def test_the_windows_clear_all_of_a_guest_that_is_selected_in_part(folder, capsys, monkeypatch):
    ways = []
    monkeypatch.setattr("omm_ghmc.jobs.guesses.binding._warn_of_the_way", ways.append)
    proposed(folder, "index 15")
    positions = app.PDBFile(str(folder / "bowl.pdb")).getPositions(asNumpy=True)._value
    assert ways[0].guest_radius == pytest.approx(np.linalg.norm(positions[16] - positions[15]))
    assert "in a molecule of 2 atoms" in capsys.readouterr().out


@pytest.mark.parametrize(("in_solvent", "expected"), [(True, (2.0, 24_000)), (False, (None, None))])
def test_a_job_in_solvent_runs_to_a_target_after_a_long_equilibration(folder, monkeypatch, in_solvent, expected):
    monkeypatch.setattr(Model, "is_condensed", in_solvent)
    job = load_job(proposed(folder))
    assert (job.target_error, job.equilibration_steps) == expected


def test_a_guest_without_a_topology_gets_one_message(tmp_path):
    formats.gromacs(tmp_path)
    (tmp_path / "m.top").unlink()
    with pytest.raises(GHMCError, match=r"No topology lies beside m.gro. --guest needs the System.*Put m.top"):
        init(tmp_path / "m.gro", tmp_path / "job.toml", guest="index 0")


def test_a_small_box_is_named(folder):
    put_in_a_box(folder, 2.1)
    with pytest.warns(GHMCWarning, match=r"The box is too small: it is 2.10 nm across, and needs 2\.\d nm"):
        job = proposed(folder)
    with pytest.raises(GHMCError, match="funnel reaches beyond half the box"):
        resolve(load_job(job))


@pytest.mark.parametrize(
    ("guest", "message"),
    [
        ("resname XYZ", "XYZ"),
        ("index 14 15", r"in 2 molecules: atoms 14 \(.*count from 0"),
        ("GST", "write 'resname GST'"),
    ],
)
def test_a_wrong_guest_is_refused(folder, guest, message):
    with pytest.raises(GHMCError, match=message):
        proposed(folder, guest)
    assert not (folder / "bowl.toml").exists()


@pytest.mark.parametrize(
    ("pattern", "replacement", "message"),
    [
        ("funnel = .*", "", "needs the ligand in a tube"),
        ("axis = .*", 'axis = "z"', "free to turn"),
        ("axis = .*", "axis = [0]", "pair of points"),
        ("axis = .*", "axis = 3", "pair of points"),
        ("displacement = .*\naxis = .*", "distance = [0, 15]", "funnel goes with displacement"),
        ('"40 deg"', "40", "angle"),
        ("radius = ", "width = ", "width"),
    ],
)
def test_a_wrong_job_is_refused(folder, pattern, replacement, message):
    (folder / "job.toml").write_text(re.sub(pattern, replacement, (SYSTEMS / "bowl/bowl.toml").read_text()))
    with pytest.raises(GHMCError, match=message):
        resolve(load_job(folder / "job.toml"))
