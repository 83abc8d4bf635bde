import os
import random
import secrets

import pytest

pytest.register_assert_rewrite("models")

os.environ.setdefault("MPLBACKEND", "agg")
# Tests run side by side, and one thread makes the CPU platform repeatable, whatever the shell has set.
os.environ["OPENMM_CPU_THREADS"] = "1"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def repeatable_default_seeds(monkeypatch):
    """A campaign that is given no seed draws one. In this process, each test gets the same draws in every run."""
    monkeypatch.setattr(secrets, "randbelow", random.Random(1).randrange)


@pytest.fixture(autouse=True)
def figures_are_built_but_not_rendered(request, monkeypatch):
    """Rendering takes most of the time of a short run with an output. The tests of results and of jobs do it."""
    if not {"results", "estimators", "jobs", "test_stored_shots.py", "test_docs.py"} & set(request.path.parts):
        monkeypatch.setattr("omm_ghmc.estimators.display.figures.png", lambda figure: b"")
