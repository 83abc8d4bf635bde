"""A damaged run keeps all that is intact, and says what was lost."""

import errno
import fcntl
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from models import integrate, pair, run_command

from omm_ghmc import Distance, GHMCError, GHMCWarning, load_profile, load_trajectory
from omm_ghmc.support.files.storage import write_atomically


def small(output, steps=4000):
    keywords = {"trajectory_interval": 100, "equilibration_steps": 200, "steps_per_proposal": 12}
    return integrate(pair(), Distance(0, 1), [0.3, 0.34, 0.38, 0.42], steps=steps, output=output, **keywords)


def halve(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def zero(path):
    path.write_bytes(bytes(path.stat().st_size))


@pytest.mark.parametrize("damage", [os.remove, halve, zero])
def test_lost_frames_cost_no_samples(tmp_path, damage):
    whole = small(tmp_path / "whole", 8000)
    small(tmp_path / "run")
    damage(tmp_path / "run/windows/0001/walker-0.dcd")
    with pytest.warns(GHMCWarning, match="walker-0.dcd .* frames are lost"):
        kept = len(load_trajectory(tmp_path / "run")[0])
    with pytest.warns(GHMCWarning, match="frames are lost"):
        assert np.array_equal(small(tmp_path / "run", 8000).free_energy, whole.free_energy)
    assert 140 <= kept < 160
    assert len(load_trajectory(tmp_path / "run")[0]) == kept + 160


@pytest.mark.parametrize("damage", [os.remove, halve, zero])
def test_samples_outlive_their_checkpoint(tmp_path, damage):
    before, table = small(tmp_path), tmp_path / "windows/0001/walker-1-samples.npy"
    rows = np.load(table)
    damage(tmp_path / "windows/0001/checkpoint.npz")
    with pytest.warns(GHMCWarning, match="checkpoint.npz is (missing|damaged)"):
        assert np.array_equal(load_profile(tmp_path).free_energy, before.free_energy)
    with pytest.warns(GHMCWarning, match="equilibrate again"):
        assert small(tmp_path, 8000).warnings == []
    assert np.array_equal(np.load(table)[: len(rows)], rows)
    assert np.load(table)[:, 0].sum() == pytest.approx(4000, abs=30)
    assert not np.array_equal(np.load(table)[len(rows) :][:20], rows[:20])


@pytest.mark.parametrize("damage", [os.remove, halve, zero])
def test_lost_samples_are_named_and_made_up(tmp_path, damage):
    small(tmp_path)
    damage(table := tmp_path / "windows/0002/walker-0-samples.npy")
    assert "walker-0-samples.npy is missing, damaged or cut short" in load_profile(tmp_path).warnings[0]
    with pytest.warns(GHMCWarning, match="samples are lost"):
        assert small(tmp_path).warnings == []
    assert np.load(table)[:, 0].sum() == pytest.approx(2000, abs=60)


def test_a_truncated_system_blocks_only_resuming_and_analyze_can_write_elsewhere(tmp_path):
    small(tmp_path / "run")
    halve(tmp_path / "run/system.xml")
    with pytest.raises(GHMCError, match="system.xml is damaged"):
        small(tmp_path / "run", 8000)
    assert len(load_trajectory(tmp_path / "run")[0]) == 160
    (tmp_path / "run/profile.csv").unlink()
    (tmp_path / "run/profile.csv").mkdir()  # cannot be written, even by root
    refused = run_command("analyze", tmp_path / "run")
    assert refused.stderr.startswith("Error: Cannot write") and "--output" in refused.stderr
    assert run_command("analyze", tmp_path / "run", "--output", tmp_path / "a/b").returncode == 0
    assert (tmp_path / "a/b/report.html").exists()


def test_without_flock_a_dead_holders_lock_is_taken_and_an_unknown_one_is_named(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)
    small(tmp_path)
    dead = subprocess.Popen([sys.executable, "-c", ""])
    dead.wait()
    (tmp_path / ".locks/this-run.held").write_text(f"{socket.gethostname()} {dead.pid}")
    small(tmp_path, 5000)
    (tmp_path / ".locks/this-run.held").write_text("node17 123")
    with pytest.raises(GHMCError, match=r"123 on node17.*delete the files .*\.locks/\*\.held"):
        small(tmp_path, 6000)


def test_a_replacement_is_tried_again_while_a_reader_blocks_it(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(13, "Access is denied")] * 3, os.replace

    def as_on_windows(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", as_on_windows)
    write_atomically(tmp_path / "a", "new")
    assert (tmp_path / "a").read_text() == "new"
