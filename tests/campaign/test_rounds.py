"""Runs that stop when they are done, and what they show on the way."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from models import assert_profile, chain, integrate, pair, torsion_energy

from omm_ghmc import Dihedral, Distance, GHMCError, load_profile
from omm_ghmc.campaign import progress
from omm_ghmc.campaign.runs.directory import RunDirectory

COARSE = np.radians(np.arange(-180, 180, 60))


def run(output=None, **keywords):
    defaults = {
        "steps": 100_000,
        "target_error": 0.25,
        "friction": 5,
        "equilibration_steps": 300,
        "steps_per_proposal": 12,
    }
    return integrate(chain(), Dihedral(0, 1, 2, 3), COARSE, output=output, **defaults | keywords)


@pytest.fixture(scope="module")
def undisturbed():
    return run()


def test_windows_are_added_until_the_threefold_torsion_is_resolved(undisturbed):
    assert len(undisturbed.values) > 11 and undisturbed.closure is not None
    assert_profile(undisturbed, torsion_energy(undisturbed.values), cap=0.25)
    assert "Stopped at the target error" in undisturbed.notes[-1]


def test_stopped_again_and_again_it_gives_the_same_digits(undisturbed, tmp_path):
    calls, stops = iter(range(1, 10_000)), 0

    def interrupt(done, total):
        if next(calls) % 9 == 0:
            raise KeyboardInterrupt

    while True:
        try:
            resumed = run(tmp_path, progress=interrupt)
            break
        except KeyboardInterrupt:
            stops += 1
            assert "incomplete" in load_profile(tmp_path).warnings[0]
    assert stops > 2 and np.array_equal(resumed.free_energy, undisturbed.free_energy)
    assert np.array_equal(run(tmp_path, workers=2).error, undisturbed.error)


def test_a_budget_that_runs_out_is_said_and_can_be_raised(tmp_path):
    keywords = {"target_error": 0.02, "timestep": 0.02, "friction": 10, "output": tmp_path, "steps_per_proposal": 5}
    arguments = pair(), Distance(0, 1), np.linspace(0.33, 0.45, 5)
    assert "Stopped at the budget" in integrate(*arguments, steps=1000, **keywords).warnings[-1]
    assert np.mean([window.allotted for window in RunDirectory(tmp_path).read_manifest().windows]) <= 1000
    assert integrate(*arguments, steps=100_000, **keywords).error.max() < 0.02
    with pytest.raises(GHMCError, match="job array"):
        integrate(*arguments, window=0, **keywords)


def test_the_time_left_is_withheld_until_there_is_a_pace(monkeypatch):
    times, clock = iter([0, 60, 61, 70]), progress.Clock()
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(times)))
    assert [clock.left(done, 100) for done in (0, 1, 2, 10)] == ["", "", "", "0:01:40 left"]


def test_a_terminal_or_a_notebook_gets_a_bar_and_a_log_does_not(monkeypatch, capsys):
    with progress.showing(None) as update:
        assert update is None
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    integrate(pair(), Distance(0, 1), [0.35], steps=200)
    assert "sampling" in capsys.readouterr().err
    shown = []
    display = SimpleNamespace(HTML=str, display=lambda *_, **__: SimpleNamespace(update=shown.append))
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1)))
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    integrate(pair(), Distance(0, 1), [0.35], steps=200)
    assert "100%" in shown[-1]
