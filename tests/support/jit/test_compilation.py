"""What is compiled when, and what the user is told. The kernels here are toys, which compile in no time."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

from omm_ghmc.support.errors import PACKAGE
from omm_ghmc.support.jit import compiled, sources
from omm_ghmc.support.jit.records import record

NOTICE = "compiling kernels"
TOYS = {
    "__init__.py": "",
    "unrelated.py": "ANSWER = 42\n",
    "constants.py": "BASE = 1000\n",
    "derived.py": "from . import constants\nOFFSET = 2 * constants.BASE\n",
    "pair.py": "from .support.jit.records import record\n@record\nclass Pair:\n    a: int\n    b: int\n",
    "deep/__init__.py": "",
    "deep/down/__init__.py": "",
    "deep/down/inner.py": "from ...support.jit.compiled import kernel\n@kernel\ndef scaled(x):\n    return 10 * x\n",
    "outer.py": (
        "from omm_ghmc.deep.down.inner import scaled\n"
        "from omm_ghmc.derived import OFFSET\n"
        "from omm_ghmc.support.jit.compiled import entry\n"
        "@entry\n"
        "def total(pair):\n"
        "    return OFFSET + scaled(pair.a) + pair.b\n"
    ),
}
# Prints the result, and how many times this process had to compile.
CALL = (
    "from omm_ghmc.outer import total; from omm_ghmc.pair import Pair;"
    "print(f'{total(Pair(a=1, b=2))} {len(total.stats.cache_misses)}')"
)


@pytest.fixture
def toy(tmp_path):
    """A package with the real support/jit, and toys in place of the rest."""
    package = tmp_path / "omm_ghmc"
    shutil.copytree(PACKAGE / "support/jit", package / "support/jit")
    for name, text in TOYS.items():
        (package / name).parent.mkdir(exist_ok=True)
        (package / name).write_text(text)
    return package


def run(package, script):
    environment = os.environ | {"PYTHONPATH": str(package.parent), "NUMBA_CACHE_DIR": str(package.parent / "cache")}
    del environment["OMM_GHMC_PROCESS_FAMILY"]
    command = [sys.executable, "-B", "-c", script]
    result = subprocess.run(command, cwd=package.parent, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout.splitlines(), result.stderr.count(NOTICE)


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))


def test_an_edit_recompiles_only_if_a_kernel_depends_on_it(toy):
    assert run(toy, CALL) == (["2012 1"], 1)
    edit(toy / "unrelated.py", "42", "43")
    assert run(toy, CALL) == (["2012 0"], 0)
    edit(toy / "deep/down/inner.py", "10", "30")
    assert run(toy, CALL) == (["2032 1"], 1)
    edit(toy / "constants.py", "1000", "2000")
    assert run(toy, CALL) == (["4032 1"], 1)
    edit(toy / "pair.py", "a: int\n    b: int", "b: int\n    a: int")  # which outer.py does not even import
    assert run(toy, CALL) == (["4032 1"], 1)


def test_workers_compile_once_and_say_so_once(toy):
    parent = (
        "import subprocess, sys, omm_ghmc.outer;"
        f"workers = [subprocess.Popen([sys.executable, '-B', '-c', {CALL!r}]) for _ in range(2)];"
        "sys.exit(sum(worker.wait() for worker in workers))"
    )
    lines, notices = run(toy, parent)
    assert sorted(lines) == ["2012 0", "2012 1"]
    assert notices == 1


def functions_behind(function):
    """The package's functions that a kernel reaches, found from its code and not from any import statement."""
    function = getattr(function, "py_func", function)
    yield function
    for name in function.__code__.co_names:
        called = function.__globals__.get(name)
        called = getattr(called, "py_func", called)
        if hasattr(called, "__code__") and called.__module__.startswith("omm_ghmc") and called is not function:
            yield from functions_behind(called)


def test_the_real_kernels_depend_on_what_they_reach_and_on_no_higher_layer():
    files = [file for file in PACKAGE.rglob("*.py") if "\n@entry\n" in file.read_text()]
    assert PACKAGE / "forces/kernels/bonded.py" in files
    unrelated = [PACKAGE / name for name in ("cli", "campaign", "engines", "model", "geometry/coordinates")]
    for file in files:
        watched = sources.dependencies(file)
        module = importlib.import_module(".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts))
        for entry in vars(module).values():
            if isinstance(entry, Dispatcher):
                assert {Path(function.__code__.co_filename) for function in functions_behind(entry)} <= watched
        assert not any(source.is_relative_to(folder) for source in watched for folder in unrelated), file
    assert PACKAGE / "support/units.py" in sources.dependencies(PACKAGE / "forces/kernels/bonded.py")  # for COULOMB


def test_constant_arguments_cost_no_further_compilation(monkeypatch):
    monkeypatch.setattr(compiled, "_CACHE", None)

    @compiled.entry
    def signed(x, negative):
        return -x if negative else x

    @compiled.entry
    def difference(x):
        return signed(x, False) - signed(x, True)

    assert difference(2) == 4 and signed(2, True) == -2
    assert len(signed.signatures) == 1


def test_records_of_one_name_are_not_mistaken_for_each_other(monkeypatch):
    monkeypatch.setattr(compiled, "_CACHE", None)
    first = record(type("Pair", (), {"__annotations__": {"a": int, "b": int}}))
    second = record(type("Pair", (), {"__annotations__": {"b": int, "a": int}}))
    read_a = compiled.entry(lambda pair: pair.a)
    assert read_a(first(a=1, b=2)) == read_a(second(a=1, b=2)) == 1
