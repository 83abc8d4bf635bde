"""What any release stored still opens. The samples are never rewritten."""

import json
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
import reacting
from models import integrate, positions_of, simulate, trimer, water

from omm_ghmc import Angle, Distance, GHMCError, GHMCIntegrator, load_profile, load_trajectory, profile_from_logs
from omm_ghmc.campaign.runs.directory import RunDirectory


@pytest.fixture(params=["v1", "v2", "v3"])
def sample(request, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "samples" / request.param, tmp_path / "sample")
    return folder, json.loads((folder / "expected.json").read_text())


def test_a_run_directory_opens_and_extends(sample):
    folder, expected = sample
    assert load_profile(folder / "run").mean_force == pytest.approx(expected["mean_force"])
    assert len(load_trajectory(folder / "run")[0]) == 8
    integrate(trimer(rigid=True), Angle(0, 1, 2), [1.2, 1.4], steps=800, timestep=0.01, output=folder / "run")
    assert len(load_trajectory(folder / "run")[0]) == 16


def test_a_checkpoint_loads_and_continues(sample):
    folder, expected = sample
    simulation = simulate(trimer(rigid=True), (Angle(0, 1, 2), np.pi / 2), steps_per_proposal=5)
    simulation.loadCheckpoint(folder / "simulation.chk")
    assert positions_of(simulation).tolist() == expected["positions"]
    assert (simulation.currentStep, simulation.statistics.proposals) == (103, expected["proposals"])
    simulation.step(50)
    assert simulation.statistics.accepted > expected["proposals"]


def test_a_log_opens(sample):
    folder, expected = sample
    assert profile_from_logs([folder / "log.csv"]).mean_force == pytest.approx(expected["log_mean_force"])


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("run.json", lambda content: content.replace(b'"format_version": ', b'"format_version": 9'), "Upgrade"),
        ("run.json", lambda content: content[:50], "damaged"),
    ],
)
def test_a_newer_or_damaged_run_is_refused(sample, name, damage, message):
    path = sample[0] / "run" / name
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(GHMCError, match=message):
        load_profile(sample[0] / "run")


def test_version_1_goes_on_as_it_was_made(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "samples/v1", tmp_path / "sample")
    integrate(trimer(rigid=True), Angle(0, 1, 2), [1.2, 1.4], steps=500, output=folder / "run")
    manifest = RunDirectory(folder / "run").read_manifest()
    assert (manifest.settings.cutoff_energy, manifest.settings.proposal_forces) == ("plain", "openmm")
    assert (manifest.settings.jumps, manifest.options.flatten) == ("none", "none")
    simulation = simulate(trimer(rigid=True), (Angle(0, 1, 2), np.pi / 2), timestep="auto")
    simulation.loadCheckpoint(folder / "simulation.chk")
    settings = simulation._driver.settings
    assert (settings.cutoff_energy, settings.splitting, settings.steps_per_proposal) == ("plain", "verlet", 25)
    assert settings.proposal_forces == "openmm"


def test_a_stored_surrogate_goes_on_without_being_fitted_again(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "samples/v3/fitted", tmp_path / "run")
    before = load_profile(folder).statistics
    profile = integrate(reacting.in_openmm(), reacting.ENDS, [0.29], steps=3600, output=folder)
    added = profile.statistics - before
    assert added.evaluations <= 2 * added.proposals
    assert added.acceptance > 0.9
    assert profile.mean_force_error[0] < 10  # kJ/mol/nm, of 38
    assert abs(profile.mean_force[0] - reacting.mean_force(0.29)) < 4 * profile.mean_force_error[0]


def test_the_integrators_variables_stay_where_its_checkpoints_have_them():
    integrator = GHMCIntegrator(water()[1], temperature=300, timestep=0.002, constraints=[(Distance(0, 3), 0.3)])
    names = [integrator.getGlobalVariableName(i) for i in range(integrator.getNumGlobalVariables())]
    names += [integrator.getPerDofVariableName(i) for i in range(integrator.getNumPerDofVariables())]
    assert zlib.crc32(" ".join(names).encode()) == 3654586214  # as in the first release
