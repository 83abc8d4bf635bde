"""A PythonForce runs on workers, is never stored, and cannot change unnoticed."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmm
import pytest
from models import integrate, particles
from openmm import app

from omm_ghmc import Expression, GHMCError, load_profile, load_trajectory

STIFFNESS, WALL = 100.0, 5.0


def spring(state):
    x = state.getPositions(asNumpy=True)._value
    beyond = np.maximum(x - WALL, 0)
    return STIFFNESS * (x**2).sum() + 1000 * (beyond**2).sum(), -2 * STIFFNESS * x - 2000 * beyond


def run(function, output, **keywords):
    system = particles(5)
    system.addForce(openmm.PythonForce(function))
    keywords = {"steps": 200, "equilibration_steps": 30, "timestep": 0.01, "output": output} | keywords
    return integrate((app.Topology(), system, [[0, 0, 0.0]]), Expression("z1", [0]), [0, 0.5, 1.0], **keywords)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_closure_runs(tmp_path, workers):
    def made(k):
        return lambda state: (k * state.getPositions()[0][2]._value, np.array([[0, 0, -k]]))

    assert run(made(6.0), tmp_path, workers=workers).free_energy == pytest.approx([0, 3, 6])
    with pytest.raises(GHMCError, match="PythonForce gives other energies"):
        run(made(6.1), tmp_path, steps=400)


WITH_GARBAGE = """
import gc, os
gc.disable()
cycle = [openmm.Context(particles(5), openmm.VerletIntegrator(0.001))]
cycle.append(cycle)
del cycle

def made(parent):
    collected = []

    def function(state):
        if os.getpid() != parent and not collected:
            collected.append(gc.collect())
        return spring(state)

    return function

run(made(os.getpid()), sys.argv[1], workers=2)
"""


def test_a_forked_worker_does_not_hang_on_a_context_that_the_script_has_dropped(tmp_path):
    script = Path(__file__).read_text().split("@pytest")[0] + WITH_GARBAGE
    subprocess.run([sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[1], check=True, timeout=120)
    assert load_profile(tmp_path).free_energy == pytest.approx([0, 25, 100])


def test_a_function_of_the_main_script_runs_on_workers(tmp_path):
    script = Path(__file__).read_text().split("@pytest")[0] + f"run(spring, {str(tmp_path / 'run')!r}, workers=2)"
    result = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], capture_output=True)
    assert result.returncode == 0, result.stderr
    assert load_profile(tmp_path / "run").free_energy == pytest.approx([0, 25, 100])
    assert "PythonForce" not in (tmp_path / "run/system.xml").read_text()


@pytest.mark.parametrize(("name", "value"), [("STIFFNESS", 101.0), ("WALL", 0.95)])
def test_an_edited_function_is_noticed_even_if_the_start_is_not_affected(tmp_path, monkeypatch, name, value):
    run(spring, tmp_path)
    run(spring, tmp_path, steps=300)
    monkeypatch.setitem(globals(), name, value)
    with pytest.raises(GHMCError, match="PythonForce gives other energies"):
        run(spring, tmp_path, steps=400)


def test_a_pickle_that_the_first_release_stored_is_never_loaded(tmp_path):
    class Witness:
        def __reduce__(self):
            return Path.touch, (tmp_path / "unpickled",)

    run(spring, tmp_path / "run")
    (tmp_path / "run/probes.npz").unlink()
    stored = tmp_path / "run/system.xml"
    force = (
        f'<Force function="{pickle.dumps(Witness()).hex()}" type="PythonForce" version="1"><GlobalParameters/></Force>'
    )
    stored.write_text(stored.read_text().replace("<Forces/>", f"<Forces>{force}</Forces>"))
    assert "PythonForce" in stored.read_text()
    assert run(spring, tmp_path / "run", steps=400).free_energy == pytest.approx([0, 25, 100])
    assert len(load_trajectory(tmp_path / "run")[0])
    assert not (tmp_path / "unpickled").exists()
