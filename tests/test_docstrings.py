"""Every public name is documented, with an example that runs."""

import doctest
import inspect
import re

import numpy as np
import pytest
from models import PHI, PSI, SYSTEMS, alanine, integrate, pair

import omm_ghmc

NAMES = [name for name in omm_ghmc.__all__ if not name.startswith("__")]


@pytest.fixture(scope="module")
def results():
    circle = np.radians(np.arange(-180, 180, 90))
    short = {"steps": 60, "equilibration_steps": 30, "timestep": 0.002, "walkers": 1, "jumps": "none"}
    return {
        "profile": integrate(pair(), omm_ghmc.Distance(0, 1, name="r"), np.linspace(0.3, 0.9, 13), steps=2000),
        "surface": integrate(alanine(), [PHI, PSI], [circle, circle], **short),
    }


def own_members(public):
    """The public methods and properties that the package itself gives a class."""
    for base in getattr(public, "__mro__", ()):
        if base.__module__.startswith("omm_ghmc"):
            for name, member in vars(base).items():
                if not name.startswith("_") and (callable(member) or hasattr(member, "__get__")):
                    yield name, getattr(public, name)


@pytest.mark.parametrize("name", NAMES)
def test_each_argument_is_documented(name):
    public = getattr(omm_ghmc, name)
    assert ">>> " in public.__doc__
    for label, documented in [(name, public), *own_members(public)]:
        assert documented.__doc__, label
        if callable(documented) and not (inspect.isclass(documented) and issubclass(documented, Exception)):
            entries = " ".join(re.findall(r"(?m)^\s*([\w*, ]+?) :", documented.__doc__))
            missing = inspect.signature(documented).parameters.keys() - {"self", *re.findall(r"\w+", entries)}
            assert not missing, label


@pytest.mark.parametrize("name", NAMES)
def test_the_examples_run(name, results, tmp_path, monkeypatch):
    """An example may use `topology`, `system` and `positions`, of two atoms in a Morse well, and the results."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "systems").symlink_to(SYSTEMS)
    public = getattr(omm_ghmc, name)
    for label, documented in [(name, public), *own_members(public)]:
        topology, system, positions = pair()
        names = {"topology": topology, "system": system, "positions": positions, **results}
        example = doctest.DocTestParser().get_doctest(inspect.getdoc(documented) or "", names, label, None, None)
        assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed, label


def test_the_site_has_every_name():
    pages = "".join(page.read_text() for page in (SYSTEMS.parent / "docs/api").iterdir())
    assert sorted(re.findall(r":: omm_ghmc\.(\w+)", pages)) == sorted(NAMES)
