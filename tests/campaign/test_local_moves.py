"""Local moves in campaigns and simulations. tests/combinations has them with every other option."""

import io
import warnings
from concurrent.futures import ThreadPoolExecutor

import gas
import numpy as np
import pytest
from integrators import needs_opencl
from models import assert_profile, deviation, integrate, positions_of, simulate

from omm_ghmc import Distance, GHMCWarning, load_profile, load_trajectory, slow_growth
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.campaign.windows import walkers
from omm_ghmc.forces.quick.terms import Terms
from omm_ghmc.sampling import two_level

PAIR = Distance(0, 1)
VALUES = np.array([0.3, 0.35, 0.4, 0.45])
LOCAL = {"timestep": 0.015, "friction": 2, "local_moves": gas.RADIUS, "equilibration_steps": 300}
FEW = 40  # particles, for which the Reference platform is quick


def exact(values):
    return np.array([gas.free_energy(value) for value in values])


def test_the_profile_of_a_pair_in_a_gas(monkeypatch, tmp_path):
    """The whole box is equilibrated once, for all eight walkers."""
    whole_box_starts = []
    equilibrate = walkers.equilibrate
    monkeypatch.setattr(
        walkers, "equilibrate", lambda *given, **named: whole_box_starts.append(equilibrate(*given, **named))
    )
    profile = integrate(gas.gas(), PAIR, VALUES, steps=28_000, output=tmp_path, **LOCAL)
    assert_profile(profile, exact(VALUES), cap=0.25)
    assert len(whole_box_starts) == 1
    assert profile.statistics.local_accepted > 0.95 * profile.statistics.local_moves > 100
    report = (tmp_path / "report.html").read_text()
    assert "steps within 0.3 nm" in report and "local moves" in report
    assert len(load_trajectory(tmp_path)[0]) > 100


@needs_opencl
@pytest.mark.filterwarnings("ignore:The grid may be too coarse")
def test_the_whole_box_may_be_on_a_gpu():
    profile = integrate(gas.gas(), PAIR, VALUES[:2], steps=6000, platform="OpenCL", **LOCAL)
    assert deviation(profile, exact(VALUES[:2])) < 4 and profile.error.max() < 0.25
    assert profile.statistics.local_accepted > 0.95 * profile.statistics.local_moves > 50


def pulled_on_a_wrong_potential(monkeypatch):
    """The regions do not feel the spring, so only the work of changing between the potentials knows of it."""
    monkeypatch.setattr(Terms, "add", lambda *arguments: 0.0)
    _, system, _ = model = gas.gas(FEW)
    system.addForce(gas.spring())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GHMCWarning)
        profile = slow_growth(*model, PAIR, VALUES[:2], temperature=300, steps=120, pulls=8, seed=1, **LOCAL)
    return profile, np.array([gas.free_energy(value, FEW) + gas.spring_energy(value) for value in VALUES[:2]])


def test_slow_growth_counts_the_work_of_changing_potentials(monkeypatch):
    profile, expected = pulled_on_a_wrong_potential(monkeypatch)
    assert deviation(profile, expected) < 4 and profile.error.max() < 0.5


def test_and_is_wrong_without_it(monkeypatch):
    monkeypatch.setattr(two_level.CheapChain, "excess", lambda *arguments: 0.0)
    assert deviation(*pulled_on_a_wrong_potential(monkeypatch)) > 8


@pytest.mark.filterwarnings("ignore::omm_ghmc.GHMCWarning")
def test_neither_a_pause_nor_the_workers_change_a_digit_and_a_stored_run_keeps_its_cycle(tmp_path):
    def run(name, steps, **keywords):
        model = gas.gas(FEW)
        return integrate(model, PAIR, VALUES[:2], steps=steps, output=tmp_path / name, **LOCAL | keywords)

    for name in ("alone", "shared"):
        run(name, 300, steps_per_proposal=10, executor=ThreadPoolExecutor(2) if name == "shared" else None)
    cycle = RunDirectory(tmp_path / "alone").read_manifest().settings.local_cycle
    run("alone", 600, local_moves="auto")
    run("shared", 450)
    run("shared", 600)
    assert load_profile(tmp_path / "alone").mean_force.tolist() == load_profile(tmp_path / "shared").mean_force.tolist()
    assert RunDirectory(tmp_path / "alone").read_manifest().settings.local_cycle == cycle != []


def test_too_few_cycles_are_warned_of():
    with pytest.warns(GHMCWarning) as caught:
        integrate(gas.gas(FEW), PAIR, VALUES[:1], steps=800, steps_per_proposal=20, **LOCAL)
    assert any("fewer than 24 cycles of local moves" in str(warning.message) for warning in caught)


def test_a_target_error_is_reached_in_rounds_of_whole_cycles():
    profile = integrate(gas.gas(FEW), PAIR, VALUES, steps=8000, target_error=0.15, **LOCAL)
    assert profile.error.max() < 0.15 and profile.statistics.local_moves > 100
    assert deviation(profile, np.array([gas.free_energy(value, FEW) for value in profile.values])) < 4


def test_a_checkpoint_continues_the_very_same_chain():
    def made():
        return simulate(gas.gas(FEW), (PAIR, 0.3), timestep="auto", local_moves=gas.RADIUS, platform="Reference")

    first, second, file = made(), made(), io.BytesIO()
    first.equilibrate(100)
    first.step(333)
    first.saveCheckpoint(file)
    first.step(600)
    second.loadCheckpoint(io.BytesIO(file.getvalue()))
    for _ in range(6):
        second.step(100)
    assert np.array_equal(positions_of(first), positions_of(second))
    assert first.statistics == second.statistics and first.statistics.local_accepted > 1
