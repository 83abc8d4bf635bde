"""Slow growth against closed forms, at a long time step and a fast pull."""

import numpy as np
import pytest
from models import (
    SYSTEMS,
    alanine,
    assert_profile,
    chain,
    deviation,
    pair,
    run_command,
    torsion_energy,
    trimer,
    trimer_free_energy,
)
from openmm import unit

from omm_ghmc import Angle, Dihedral, Distance, GHMCError, load_profile, slow_growth

ANGLES = np.radians(np.arange(30, 151, 20))


def grow(model, coordinate, values, **keywords):
    return slow_growth(*model, coordinate, values, **{"temperature": 300, "seed": 1} | keywords)


def test_the_rigid_trimer_needs_the_fixman_weight():
    keywords = {"steps": 72, "pulls": 3000, "timestep": 0.012, "friction": 3, "steps_per_proposal": 4}
    profile, exact = grow(trimer(rigid=True), Angle(0, 1, 2), ANGLES, **keywords), trimer_free_energy(ANGLES, True)
    assert_profile(profile, exact, cap=0.08)
    assert deviation(profile, exact, profile.free_energy - profile.fixman_term) > 8
    assert profile.work.shape == (2, 3000) and profile.work[np.isfinite(profile.work)].std() > 0.5


def test_a_step_so_long_that_half_the_pulls_fail_is_allowed_for_and_flagged():
    keywords = {"steps": 72, "pulls": 3000, "timestep": 0.03, "friction": 3, "steps_per_proposal": 4}
    profile = grow(trimer(rigid=True), Angle(0, 1, 2), ANGLES, **keywords)
    assert np.isinf(profile.work).mean() > 0.4 and "can bias the profile" in "".join(profile.warnings)
    assert profile.error.max() < 0.3 and deviation(profile, trimer_free_energy(ANGLES, True)) < 4


def test_round_a_circle_with_an_automatic_time_step():
    values = np.radians(np.arange(-180, 180, 30))
    profile = grow(chain(), Dihedral(0, 1, 2, 3), values, steps=1500, pulls=60)
    assert_profile(profile, torsion_energy(values), cap=0.7)
    assert abs(profile.closure[0]) < 4 * profile.closure[1]


def test_pulls_that_are_too_fast_are_flagged():
    profile = grow(alanine(), Dihedral(4, 6, 8, 14), [-80, -20, 60] * unit.degrees, steps=60, pulls=10, timestep=0.002)
    assert "hardly overlap" in profile.warnings[0]


def test_more_pulls_extend_a_run_on_any_workers_and_other_changes_are_refused(tmp_path):
    arguments = pair(), Distance(0, 1), [0.3, 0.35, 0.4]
    grow(*arguments, steps=200, pulls=8, output=tmp_path)
    extended = grow(*arguments, steps=200, pulls=13, output=tmp_path, workers=2)
    assert np.array_equal(extended.work, grow(*arguments, steps=200, pulls=13).work)
    with pytest.raises(GHMCError, match="values or steps of its pulls"):
        grow(*arguments, steps=300, pulls=13, output=tmp_path)
    with pytest.raises(GHMCError, match="no meaning in slow growth"):
        grow(*arguments, steps=300, pulls=13, walkers=3)


def test_a_job_file(tmp_path):
    text = (SYSTEMS / "butane/butane.toml").read_text().replace('"butane.', f'"{SYSTEMS}/butane/butane.')
    (tmp_path / "job.toml").write_text(
        text.replace("steps = 20_000", 'method = "slow-growth"\nsteps = 1000\npulls = 8')
    )
    assert "Slow growth: 8 pulls each way" in run_command("check", "job.toml", cwd=tmp_path).stdout
    assert run_command("run", "job.toml", "--seed", 1, "--workers", 1, cwd=tmp_path).returncode == 0
    assert load_profile(tmp_path / "job-run").work.shape == (2, 8)
    assert ">Work</h2>" in (tmp_path / "job-run/report.html").read_text()
