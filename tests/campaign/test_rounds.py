"""Runs that stop when they are done, and what they show on the way."""

import sys
from types import SimpleNamespace

import numpy as np
import openmm
import pytest
from models import KT, assert_profile, chain, integrate, pair, particles, torsion_energy
from openmm import app

from omm_ghmc import Dihedral, Distance, GHMCError, load_profile
from omm_ghmc.campaign import progress
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.campaign.windows.settings import CampaignSettings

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


def run_deep_well(**keywords):
    """The well is 18 kT deep. Only far outside it, a third particle adds noise to the force, but no mean."""
    system = particles(50, 12, 12)
    energy = "-45*exp(-(r - 0.35)^2/0.02) + 100*((x3 - 8*max(0, r - 0.6)^2)^2 + y3^2 + z3^2); r = distance(p1, p2)"
    force = openmm.CustomCompoundBondForce(3, energy)
    force.addBond([0, 1, 2])
    system.addForce(force)
    model = app.Topology(), system, np.array([[0, 0, 0], [0.35, 0, 0], [0, 0, 0]])
    defaults = {"target_error": 0.3, "timestep": 0.02, "friction": 5, "steps_per_proposal": 5, "steps": 20_000}
    return integrate(model, Distance(0, 1), np.linspace(0.2, 1, 17), equilibration_steps=200, **defaults | keywords)


def test_the_target_applies_to_a_binding_free_energy_whose_plateau_is_far_above_the_minimum():
    profile = run_deep_well(bound=(0.2, 0.6))
    value, error = profile.binding_free_energy((0.2, 0.6))
    r = np.linspace(0.2, 0.6, 2001)
    volume = np.trapezoid(4 * np.pi * r**2 * np.exp(45 * np.exp(-((r - 0.35) ** 2) / 0.02) / KT), r)
    assert error < 0.3
    assert value == pytest.approx(-KT * np.log(volume / 1.66054), abs=4 * error)
    assert f"that of the binding free energy is {error:.2g}" in profile.notes[-1]


def test_the_target_applies_to_a_barrier_far_above_the_minimum():
    profile = run_deep_well(barrier=0.9, reactants=(0.2, 0.6))
    assert profile.activation_free_energy(0.9, (0.2, 0.6))[1] < 0.3
    assert "that of the barrier" in profile.notes[-1]


def test_an_older_run_keeps_to_the_heights_near_its_minimum(monkeypatch):
    monkeypatch.setattr(CampaignSettings, "targets_results", False)
    profile = run_deep_well(bound=(0.2, 0.6))
    assert "Stopped at the target error" in profile.notes[-1]
    assert profile.binding_free_energy((0.2, 0.6))[1] > 0.4


def test_the_time_left_is_withheld_until_there_is_a_pace(monkeypatch):
    times, clock = iter([0, 60, 61, 70]), progress.Clock()
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(times)))
    assert [clock.left(done, 100) for done in (0, 1, 2, 10)] == ["", "", "", "0:01:40 left"]


def test_a_log_shows_the_walkers_being_equilibrated_before_there_is_a_pace(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LOG_LINES", -1)
    integrate(pair(), Distance(0, 1), [0.3, 0.35], steps=200, progress=True)
    first, *_, last = capsys.readouterr().err.splitlines()
    assert first == "sampling: 0% done, 0 of 4 walkers equilibrated"
    assert last.startswith("sampling: 100% done")
    assert "walkers" not in last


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
