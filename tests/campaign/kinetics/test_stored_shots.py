"""Shots on disk: executors, resuming, damage, the stored sample, and the command line."""

import json
import re
import shutil
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor

import numpy as np
import pytest
from barrier_models import run_at_top
from models import SYSTEMS
from openmm.unit import femtoseconds
from typer.testing import CliRunner

from omm_ghmc import GHMCError, GHMCWarning, load_profile, transmission_coefficient
from omm_ghmc.campaign.executors import InProcess
from omm_ghmc.cli.main import app
from omm_ghmc.jobs.job import load_job
from omm_ghmc.jobs.preview import preview
from omm_ghmc.jobs.timing import RunTime

SAMPLE = SYSTEMS.parent / "tests/samples/shots-v1"
SHOTS = {"shots": 24, "time": 0.24, "timestep": 0.012, "friction": 10}


def rows_of(run):
    (file,) = run.glob("transmission/*/shots.npy")
    rows = np.load(file)
    return rows[np.argsort(rows[:, 0])]


@pytest.fixture
def runs(tmp_path, no_plots):
    """A run with its shots and their result, and a copy without them."""
    done = run_at_top(tmp_path / "done", frames=8)
    fresh = shutil.copytree(done, tmp_path / "fresh")
    return done, transmission_coefficient(done, 0, **SHOTS), fresh


class LosesAWorker(InProcess):
    lost = False

    def submit(self, function, /, *arguments):
        if self.lost:
            return super().submit(function, *arguments)
        self.lost = True
        future = Future()
        future.set_exception(BrokenExecutor())
        return future


def test_shots_do_not_depend_on_interruptions_or_executors(runs):
    done, expected, run = runs
    seen = []

    def interrupt(shots, total):
        seen.append((shots, total))
        if shots:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        transmission_coefficient(run, 0, **SHOTS, progress=interrupt)
    assert seen == [(0, 24), (2, 24)] and len(rows_of(run)) == 1
    transmission_coefficient(run, 0, **SHOTS | {"shots": 7, "time": 240 * femtoseconds}, executor=LosesAWorker())
    with ThreadPoolExecutor(2) as threads:
        transmission_coefficient(run, 0, **SHOTS | {"shots": 18}, executor=threads)
    seen.clear()
    assert transmission_coefficient(run, 0, **SHOTS, progress=lambda *counts: seen.append(counts)) == expected
    assert seen[0] == (18, 24) and seen[-1] == (24, 24)
    np.testing.assert_array_equal(rows_of(run), rows_of(done))

    assert transmission_coefficient(run, 0, **SHOTS | {"shots": 4}) == expected
    transmission_coefficient(run, 0, **SHOTS | {"friction": 0})
    assert len(list(run.glob("transmission/*"))) == 2


def test_damage_is_made_up(runs):
    run, expected, _ = runs
    (folder,) = run.glob("transmission/*")
    (folder / "shots.npy").write_bytes((folder / "shots.npy").read_bytes()[:-500])
    with pytest.warns(GHMCWarning) as caught:
        assert transmission_coefficient(run, 0, **SHOTS) == expected
    assert "4 of its shots are lost" in str(caught[0].message)

    (folder / "shots.json").write_text("{")
    assert transmission_coefficient(run, 0, **SHOTS, progress=pytest.fail) == expected
    description = json.loads((folder / "shots.json").read_text())
    (folder / "shots.json").write_text(json.dumps(description | {"format_version": 99}))
    with pytest.raises(GHMCError, match="format version 99"):
        transmission_coefficient(run, 0, **SHOTS)


def test_the_stored_sample_opens_and_goes_on(tmp_path, no_plots):
    run = shutil.copytree(SAMPLE / "run", tmp_path / "run")
    expected = json.loads((SAMPLE / "expected.json").read_text())
    stored = rows_of(run)
    keywords = expected["keywords"]
    assert transmission_coefficient(run, 0, **keywords, progress=pytest.fail) == pytest.approx(expected["result"])
    transmission_coefficient(run, 0, **keywords | {"shots": keywords["shots"] + 4})
    assert len(rows_of(run)) == len(stored) + 2
    np.testing.assert_array_equal(rows_of(run)[:-2], stored)


@pytest.fixture
def job(tmp_path):
    shutil.copytree(SYSTEMS / "butane", tmp_path, dirs_exist_ok=True)
    path = tmp_path / "butane.toml"
    text = path.read_text().replace("20_000", "500\nequilibration_steps = 100\nseed = 1").replace('"phi"', '"<phi>"')
    path.write_text(text + 'barrier = "120 deg"\nreactants = ["120 deg", "-120 deg"]\n')
    return path


def invoke(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_a_job_gives_the_rate_and_the_command_corrects_it(job, monkeypatch):
    monkeypatch.setattr("omm_ghmc.campaign.integration.write_results", lambda results: None)  # drawing once is enough
    run = job.with_name("run")
    printed = invoke("run", job, "--output", run, "--workers", 1)
    profile = load_profile(run)
    arguments = np.radians(120), np.radians([120, -120])
    rate, error = profile.rate(*arguments)
    assert f"<phi> = 240 deg: {rate:.3g} ± {error:.2g} per ps" in printed
    assert (
        "Activation free energy: {:.2f} ± {:.2f} kJ/mol".format(*profile.activation_free_energy(*arguments)) in printed
    )

    options = ["--value", "120 deg", "--time", "0.2 ps", "--shots", 40, "--friction", "20/ps", "--job", job]
    printed = invoke("transmission", run, *options, "--workers", 1)
    kappa = float(re.search(r"a friction of 20 per ps and steps of 2 fs: (\S+) ± \S+, from 40 shots", printed)[1])
    product = float(re.search(r"Rate with that transmission coefficient: (\S+)", printed)[1])
    assert product == pytest.approx(kappa * rate, rel=0.01)
    (folder,) = run.glob("transmission/*")
    assert np.loadtxt(folder / "kappa.csv", delimiter=",", skiprows=1)[-1, :2] == pytest.approx([0.2, kappa], abs=1e-3)
    assert (folder / "kappa.png").read_bytes().startswith(b"\x89PNG")
    page = (run / "report.html").read_text()
    assert "Transition-state rate" in page and 'alt="κ at &lt;phi&gt; = 120 deg' in page and "<phi>" not in page


def test_check_shows_the_reaction(job, monkeypatch):
    monkeypatch.setattr("omm_ghmc.jobs.preview.estimate_run_time", lambda *_: RunTime(1, 0))
    assert any(line.startswith("Rate: over the barrier at <phi> = 120 deg") for line in preview(load_job(job), 1).lines)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('barrier = "120 deg"', "", "both barrier and reactants"),
        ('barrier = "120 deg"', "barrier = 120", "with a unit"),
        ('barrier = "120 deg"', 'barrier = "180 deg"', "inside the reactants' range"),
        ('start = "-180 deg"', 'start = "0 deg"', "not within the windows"),
        ('"-120 deg"]', '"-120 deg"]\n[[constraint]]\nangle = [0, 1, 2]', "further constraints"),
    ],
)
def test_a_job_whose_rate_cannot_be_had_is_refused_before_it_runs(job, old, new, message):
    job.write_text(job.read_text().replace(old, new))
    with pytest.raises(GHMCError, match=message):
        invoke("run", job, "--output", job.with_name("run"))
    assert not job.with_name("run").exists()
