"""Every snippet of the README and the tutorial runs as pasted, and the examples give their expected results."""

import re
import shlex
import shutil
from functools import partial

import numpy as np
import pytest
from models import SYSTEMS, deviation, run_command

from omm_ghmc import GHMCIntegrator, load_profile
from omm_ghmc.jobs.job import load_job
from omm_ghmc.jobs.preview import preview

ROOT = SYSTEMS.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def snippets(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text(encoding="utf-8"))


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(SYSTEMS, tmp_path / "systems")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page, "python")], ids=lambda page: page.name)
def test_python_snippets(page, clone, monkeypatch):
    monkeypatch.setattr("omm_ghmc.GHMCIntegrator", partial(GHMCIntegrator, seed=1))
    names = {}
    exec("\n".join(snippets(page, "python")), names)
    assert np.isfinite(names["profile"].free_energy).all() and list(clone.glob("*.png"))


def test_the_tutorials_commands_reach_the_binding_free_energy_of_plain_openmm(clone):
    tutorial, job = ROOT / "docs/tutorial.md", clone / "systems/bowl/bowl.toml"
    expected, its_error = map(float, re.search(r"Expected: (\S+) ± (\S+)", job.read_text()).groups())
    job.write_text(snippets(tutorial, "toml")[0].replace("[sampling]", "[sampling]\nseed = 1"))
    for line in snippets(tutorial, "sh")[0].splitlines():
        result = run_command(*shlex.split(line, comments=True)[1:], cwd=clone)
        assert result.returncode == 0, result.stderr
    value, error = 4.184 * np.array(re.search(r"1 mol/L: (\S+) ± (\S+) kcal/mol", result.stdout).groups(), float)
    assert error < 1 and abs(value - expected) < 4 * np.hypot(error, its_error)
    assert "Standard binding free energy" in (clone / "bowl-run/report.html").read_text()
    assert "locks" not in [path.name for path in (clone / "bowl-run").iterdir()]


def test_the_job_files_of_the_reference(clone):
    (job := clone / "systems/alanine-dipeptide/job.toml").write_text(
        "".join(snippets(ROOT / "docs/job-files.md", "toml"))
    )
    more = 'steps = 40_000\njumps = [[6, 8, 14, 16]]\nflatten = [{ distance = [1, 18] }]\nstarts = ["alanine-*.pdb"]'
    job.write_text(job.read_text().replace("steps = 40_000", more))
    text = "\n".join(preview(load_job(job), 1).lines)
    for part in ("held at 110 deg", "2092 kJ/mol/nm², upper=0.8 nm", "Jumps: the", "Flatten: Distance", "Starts: 1 "):
        assert part in text


def test_the_slab_example(clone):
    assert run_command("run", "systems/slab/slab.toml", "--seed", 1, "--steps", 3000, "--workers", 1).returncode == 0
    profile = load_profile("slab-run")
    assert profile.error.max() < 0.6
    assert deviation(profile, np.loadtxt("systems/slab/reference.csv", delimiter=",", skiprows=1)[:, 1]) < 4


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if anchor:
                titles = re.findall(r"(?m)^#+ (.*)", linked.read_text(encoding="utf-8"))
                assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles], (
                    page.name,
                    anchor,
                )
