"""Restart, extension, executors and failures."""

import errno
import os
import random
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from models import SYSTEMS, command, external, integrate, pair, particles, run_command
from openmm import app

from omm_ghmc import Distance, Expression, FunctionCoordinate, GHMCError, GHMCWarning, load_profile, load_trajectory
from omm_ghmc.campaign.executors import LocalWorkers
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.campaign.windows.records import WorkerSetup
from omm_ghmc.campaign.windows.walkers import worker_properties

BUTANE = ["run", SYSTEMS / "butane/butane.toml", "--seed", 5, "--steps", 70_000]
DISTANCES = [0.3, 0.34, 0.38, 0.42]


def small(output, values=DISTANCES, model=None, **keywords):
    defaults = {"steps": 4000, "output": output, "trajectory_interval": 100, "equilibration_steps": 200}
    return integrate(model or pair(), Distance(0, 1), values, **defaults | keywords)


def assert_same(first, second):
    assert np.array_equal(first.free_energy, second.free_energy)
    assert np.array_equal(first.error, second.error)
    assert first.warnings == second.warnings


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and ".locks" not in path.parts}


def saved_samples(folder):
    return sum(path.stat().st_size for path in folder.glob("windows/*/*-samples.npy"))


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed") / "run"
    assert run_command(*BUTANE, "--output", folder, "--workers", 1).returncode == 0
    return folder


def test_a_run_killed_at_random_moments_gives_the_very_same_profile(undisturbed, tmp_path):
    folder, rng = tmp_path / "run", random.Random(1)
    arguments = *BUTANE, "--output", folder, "--workers", 2
    for turn, stop in enumerate([signal.SIGKILL, signal.SIGKILL, signal.SIGINT, signal.SIGTERM]):
        before = saved_samples(folder)
        process = subprocess.Popen(command(*arguments), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        wait_until(lambda: saved_samples(folder) > before if turn else (folder / "windows").exists())  # noqa: B023
        time.sleep(rng.uniform(0, 0.2))
        process.send_signal(stop)
        errors = process.communicate(timeout=60)[1]  # returns only once the workers have gone too
        assert process.returncode != 0
        assert stop == signal.SIGKILL or ("resume" in errors and "Traceback" not in errors)
    partial = run_command("analyze", folder)
    assert partial.returncode == 0
    assert "incomplete" in partial.stdout
    assert run_command(*arguments).returncode == 0
    assert_same(load_profile(folder), load_profile(undisturbed))
    assert np.array_equal(load_trajectory(folder)[0].xyz, load_trajectory(undisturbed)[0].xyz)


def test_a_dask_cluster_that_loses_a_worker_gives_the_very_same_profile(undisturbed, tmp_path):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        process = subprocess.Popen(
            command(*BUTANE, "--output", tmp_path / "run", "--scheduler", cluster.scheduler_address)
        )
        wait_until(lambda: saved_samples(tmp_path / "run"))
        os.kill(victim, signal.SIGKILL)
        assert process.poll() is None
        assert process.wait(300) == 0
    assert_same(load_profile(tmp_path / "run"), load_profile(undisturbed))


def test_workers_executors_and_job_arrays_agree(tmp_path):
    alone = small(None)
    assert_same(small(tmp_path / "workers", workers=2), alone)
    with ThreadPoolExecutor(3) as threads:
        assert_same(small(tmp_path / "threads", executor=threads), alone)
    for window in (2, 0, 3, 1):
        small(tmp_path / "array", window=window)
    assert_same(load_profile(tmp_path / "array"), alone)
    with pytest.raises(GHMCError, match="from 0 to 3"):
        small(tmp_path / "array", window=4)


def test_more_steps_and_more_windows_extend_a_run(tmp_path):
    small(tmp_path / "a", DISTANCES[::3], steps=4000, seed=7)
    extended = small(tmp_path / "a", steps=9000, seed=None, equilibration_steps=None)
    assert_same(extended, small(tmp_path / "b", steps=9000, seed=7))
    assert_same(small(tmp_path / "a", steps=4000, seed=7), extended)


def test_the_seed_is_stored_when_none_is_given(tmp_path):
    first = small(tmp_path / "a", seed=None)
    shutil.rmtree(tmp_path / "a/windows/0001")
    assert_same(small(tmp_path / "a", model=(*pair()[:2], None), seed=None), first)
    assert not np.array_equal(small(tmp_path / "b", seed=None).free_energy, first.free_energy)


def heavier():
    model = pair()
    model[1].setParticleMass(1, 26)
    return model


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"temperature": 310}, "temperature was 300.0 and is now 310.0"),
        ({"seed": 2}, "seed was 1"),
        ({"timestep": 0.001}, "timestep was auto"),
        ({"friction": 2}, "friction"),
        ({"model": heavier()}, "Particle 1, mass was 25 and is now 26"),
        ({"model": (*pair()[:2], [[0, 0, 0], [0, 0.35, 0]])}, "positions"),
    ],
)
def test_a_changed_run_is_refused_and_nothing_is_touched(tmp_path, change, message):
    small(tmp_path, DISTANCES[:2], window=0)
    before = contents(tmp_path)
    with pytest.raises(GHMCError, match=message):
        small(tmp_path, DISTANCES[:2], **change)
    with pytest.raises(GHMCError, match="coordinates"):
        integrate(pair(), Expression("distance(p1,p2)^2", [0, 1]), [0.1], output=tmp_path)
    assert contents(tmp_path) == before


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "profile.csv").write_text("mine")
    with pytest.raises(GHMCError, match="not a run directory"):
        small(tmp_path)
    assert os.listdir(tmp_path) == ["profile.csv"]


def test_two_processes_cannot_write_one_window(tmp_path):
    small(tmp_path, window=0)
    with RunDirectory(tmp_path).lock("window-1"), pytest.raises(GHMCError, match="already writing window 1"):
        small(tmp_path)
    assert load_profile(tmp_path).values.tolist() == [0.3, 0.38, 0.42]
    with RunDirectory(tmp_path).lock("this-run"), pytest.raises(GHMCError, match="already writing this run"):
        small(tmp_path)


@pytest.mark.parametrize("writes", [1, 5, 8, 11, 20])
def test_a_full_disk_loses_nothing(tmp_path, monkeypatch, writes):
    remaining = iter(range(writes, -1000, -1))

    def fsync(descriptor):
        if next(remaining) <= 0:
            os.ftruncate(descriptor, os.fstat(descriptor).st_size - 3)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(GHMCError, match="No space left"):
        patch.setattr(os, "fsync", fsync)
        small(tmp_path)
    assert_same(small(tmp_path), small(None))


@pytest.mark.parametrize("how", ["exception", "crash"])
def test_a_failing_window_does_not_stop_the_others(tmp_path, how):
    calls = [0]

    def height(x):
        calls[0] += abs(x[0, 2] - 0.1) < 1e-12
        if calls[0] > 300:
            calls[0] = 0
            os._exit(3) if how == "crash" else 1 / 0
        return x[0, 2], [[0, 0, 1]]

    system = particles(5)
    external(system, "10*z + x^2 + y^2")
    with pytest.raises(GHMCError, match=r"(?s)1 window.*function = 0.1:"):
        model = app.Topology(), system, [[0, 0, 0.0]]
        integrate(model, FunctionCoordinate(height), [0, 0.1, 0.2], steps=2000, output=tmp_path, workers=2)
    profile = load_profile(tmp_path)
    assert profile.free_energy == pytest.approx([0, 2])
    assert "incomplete" in profile.warnings[0]


def test_workers_get_their_share_of_threads_and_one_gpu_each(tmp_path):
    def environment():
        time.sleep(0.2)
        return os.environ["OPENMM_CPU_THREADS"], os.environ["OMM_GHMC_DEVICE"]

    with LocalWorkers(os.cpu_count() * 2, [3, 5]) as workers:
        tasks = [workers.submit(environment) for _ in range(2)]
        assert [task.result() for task in tasks] == [("1", "3"), ("1", "5")]
    small(tmp_path, window=0, platform="CPU", steps=200)
    setup = WorkerSetup(None, [], None, RunDirectory(tmp_path).read_manifest().options, shares_machine=True)
    assert worker_properties(setup) == {"Threads": os.environ["OPENMM_CPU_THREADS"]}


def test_a_profiles_warnings_are_issued_too(tmp_path):
    for get in (lambda: small(tmp_path, steps=100), lambda: load_profile(tmp_path)):
        with pytest.warns(GHMCWarning) as issued:
            profile = get()
        assert [str(warning.message) for warning in issued] == profile.warnings != []


def test_dask_gets_the_system_once():
    options = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        sent, submit = [], client.submit
        client.submit = lambda function, *given, **keywords: sent.extend(given) or submit(function, *given, **keywords)
        assert_same(small(None, executor=client), small(None))
    assert sum(isinstance(item, WorkerSetup | bytes) for item in sent) == 1 < len(sent)
