"""What differs between machines, on stand-ins."""

import errno
import os
import subprocess
import sys
from concurrent.futures import Executor, Future
from types import SimpleNamespace

import numba
import numpy as np
import openmm
import pytest
from integrators import needs_opencl
from integrators import simulate as on_the_integrator
from models import PHI, alanine, external, integrate, pair, particles, positions_of, simulate, water
from openmm import app

from omm_ghmc import Distance, Expression, GHMCError, compute_coordinate
from omm_ghmc.campaign import engines
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.support.contexts import platforms
from omm_ghmc.support.jit import compiled


def test_a_gpu_without_double_precision_is_not_the_default(monkeypatch):
    def context(*_):
        raise openmm.OpenMMException("This device does not support double precision")

    mac = SimpleNamespace(getDevices=lambda: [{"DeviceName": "Apple M2"}], getPropertyNames=lambda: [])
    monkeypatch.setattr(platforms, "_available", lambda: ["Reference", "CPU", "OpenCL"])
    monkeypatch.setattr(platforms, "_has_gpu", platforms._has_gpu.__wrapped__)
    monkeypatch.setattr(openmm.Platform, "getPlatformByName", lambda _: mac)
    monkeypatch.setattr(openmm, "Context", context)
    assert platforms.choose_platform(particles(*[1] * 500), None, None)[0] == "CPU"
    mac.getPropertyValue = lambda *_: "GeForce"
    monkeypatch.setattr(openmm, "Context", lambda *_: None)
    assert platforms.choose_platform(particles(*[1] * 500), None, None)[0] == "OpenCL"


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity here")
def test_threads_follow_the_affinity():
    script = (
        "import os; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))}); del os.environ['OPENMM_CPU_THREADS'];"
        "from models import *; c = simulate(pair(), platform='CPU').context;"
        "print(c.getPlatform().getPropertyValue(c, 'Threads'), os.environ['OPENMM_CPU_THREADS'])"
    )
    tests = os.path.dirname(os.path.dirname(__file__))
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tests, text=True).split() == ["1", "1"]


def test_the_cache_is_apart_for_each_cpu_and_survives_a_bad_home(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    usual = compiled._cache_directory()
    monkeypatch.setattr(numba.config, "CPU_NAME", "another")
    assert compiled._cache_directory() != usual
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file/cache"))
    monkeypatch.setattr(compiled.tempfile, "tempdir", str(tmp_path))
    assert compiled._cache_directory().startswith(str(tmp_path / "omm_ghmc-"))


def test_a_damaged_cache_or_a_full_disk_costs_only_a_compilation(tmp_path, monkeypatch):
    def twice(x):
        return 2 * x

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(compiled, "_CACHE", str(tmp_path))
    assert compiled.entry(twice)(2) == 4
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:30])
    monkeypatch.setattr(os, "replace", full)
    assert compiled.entry(twice)(3) == 6


def test_a_lost_worker_is_explained():
    class Lost(Executor):
        def submit(self, *_):
            future = Future()
            future.cancel()
            future.set_running_or_notify_cancel()
            return future

    with pytest.raises(GHMCError, match="its worker was lost.*time or memory limit"):
        integrate(pair(), Distance(0, 1), [0.35], executor=Lost())


@needs_opencl
def test_a_force_of_absolute_coordinates_has_the_same_energy_on_a_gpu():
    """The platform wraps its molecules at one in 251 settings of the positions."""
    topology, system, positions = water(method=app.CutoffPeriodic)
    positions += [5, -3, 4]
    external(system, "20*((x - {})^2 + (y - {})^2 + (z - {})^2)".format(*positions[0]).replace("- -", "+ "))
    drivers = [simulate((topology, system, positions), platform=name)._driver for name in ("Reference", "OpenCL")]
    expected = drivers[0].full_potential(positions)
    assert [drivers[1].full_potential(positions) for _ in range(260)] == pytest.approx([expected] * 260, abs=0.5)
    simulation = simulate((topology, system, positions), platform="OpenCL", timestep=0.0005)
    simulation.step(300)
    assert np.abs(positions_of(simulation) - positions).max() < 0.6


@needs_opencl
def test_in_mixed_precision_newton_is_judged_by_atom():
    rng, system = np.random.default_rng(0), particles(*[12] * 6000)
    halves = Expression("x1 - x2", [range(3000), range(3000, 6000)])
    model = app.Topology(), system, rng.uniform(5, 15, (6000, 3))
    simulation, integrator = on_the_integrator(model, (halves, None), platform="mixed", steps_per_proposal=2)
    simulation.step(16)
    assert integrator.statistics.acceptance > 0.7


@needs_opencl
def test_in_mixed_precision_a_torsion_stays_on_its_target():
    import mdtraj

    simulation, integrator = on_the_integrator(alanine(), (PHI, -1.3), platform="mixed", steps_per_proposal=2)
    integrator.equilibrate(simulation, 60)
    frames = []
    for _ in range(80):
        simulation.step(2)
        frames.append(positions_of(simulation))
    trajectory = mdtraj.Trajectory(frames, mdtraj.Topology.from_openmm(simulation.topology))
    assert np.abs(compute_coordinate(PHI, trajectory) + 1.3).max() < 1e-4
    assert integrator.statistics.acceptance > 0.7


@needs_opencl
def test_on_a_gpu_a_timing_chooses_the_engine_once(tmp_path, monkeypatch):
    keywords = {"platform": "OpenCL", "steps": 40, "equilibration_steps": 10, "timestep": 0.002, "walkers": 1}
    timings, real = [], engines.time_engines
    monkeypatch.setattr(engines, "time_engines", lambda plan: timings.append(real(plan)) or (1.0, 0.1))
    for steps in (40, 80):
        integrate(pair(), Distance(0, 1), [0.35], output=tmp_path, **keywords | {"steps": steps})
    assert len(timings) == 1 and min(timings[0]) > 0
    assert RunDirectory(tmp_path).read_manifest().options.engine == "integrator"
    monkeypatch.setattr(engines, "time_engines", lambda plan: (1.0, 0.9))
    assert engines.faster_engine(None, None) == "driver"


def test_importing_the_package_leaves_the_large_libraries_for_later():
    code = "import sys, omm_ghmc; print(*sys.modules)"
    loaded = set(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split())
    late = {"mdtraj", "matplotlib", "pydantic", "scipy.fft", "scipy.interpolate", "scipy.optimize", "scipy.spatial"}
    assert "omm_ghmc" in loaded and not loaded & late
