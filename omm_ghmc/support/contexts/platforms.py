"""Which OpenMM platform runs a System."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import openmm

from omm_ghmc.support.errors import GHMCError, choice

GPU_PLATFORMS = ("CUDA", "HIP", "OpenCL")
# Below this many particles, the other platforms spend longer on overhead than Reference does on the forces.
_SMALL = 100
_CPU_DEVICE = re.compile(r"cpu|pthread|portable computing|xeon|core\(tm\)", re.IGNORECASE)


def _available() -> list[str]:
    return [openmm.Platform.getPlatform(i).getName() for i in range(openmm.Platform.getNumPlatforms())]


@cache
def _has_gpu(name: str) -> bool:
    """One that can run mixed precision, which a Mac's OpenCL cannot."""
    platform, system = openmm.Platform.getPlatformByName(name), openmm.System()
    system.addParticle(1)
    try:
        if hasattr(platform, "getDevices"):  # where OpenMM is new enough, this spares a Context
            devices = (" ".join(dict(device).values()) for device in platform.getDevices())
            if all(map(_CPU_DEVICE.search, devices)):
                return False
        context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform, {"Precision": "mixed"})
        return not _CPU_DEVICE.search(platform.getPropertyValue(context, "DeviceName"))
    except openmm.OpenMMException:
        return False


def available_cores() -> int:
    """Respects the CPU affinity, and the limits of a batch job or a container."""
    import loky

    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return max(1, min(loky.cpu_count(), int(granted))) if granted.isdigit() else loky.cpu_count()


def with_threads(name: str, properties: dict[str, str], shared: bool = False) -> dict[str, str]:
    """OpenMM would take every core of the node. Take those of this process, or one on a `shared` machine."""
    if name != "CPU":
        return properties
    # PME reads only the environment.
    threads = os.environ.setdefault(
        "OPENMM_CPU_THREADS", properties.get("Threads") or str(1 if shared else available_cores())
    )
    return {"Threads": threads} | properties


def choose_platform(
    system: openmm.System, platform: str | None, properties: dict[str, str] | None, remote: bool = False
) -> tuple[str, dict[str, str]]:
    """By default: Reference for a small System without PME, else a GPU in mixed precision, else CPU.

    Work that is `remote` may name a GPU platform that this machine lacks.
    """
    names = _available()
    if remote and platform and platform in GPU_PLATFORMS and platform not in names:
        return platform, {"Precision": "mixed"} | (properties or {})
    if platform is not None:
        name = choice(platform, names, "platform")
    elif system.getNumParticles() < _SMALL and not any(map(_uses_ewald, system.getForces())):
        name = "Reference"
    else:
        gpus = (name for name in GPU_PLATFORMS if name in names and _has_gpu(name))
        name = next(gpus, "CPU" if "CPU" in names else "Reference")
    known = openmm.Platform.getPlatformByName(name).getPropertyNames()
    if properties and not known:
        raise GHMCError(f"The {name} platform takes no platform_properties. Name the platform that they are for.")
    chosen = {choice(key, known, f"{name} property"): value for key, value in (properties or {}).items()}
    if name in GPU_PLATFORMS:
        chosen.setdefault("Precision", "mixed")
    return name, chosen


def _uses_ewald(force: openmm.Force) -> bool:
    return isinstance(force, openmm.NonbondedForce) and force.getNonbondedMethod() > force.CutoffPeriodic


@contextmanager
def opening(name: str) -> Iterator[openmm.Platform]:
    """Yields the platform, and explains a failure to create a Context on it."""
    try:
        yield openmm.Platform.getPlatformByName(name)
    except openmm.OpenMMException as error:
        raise GHMCError(f"OpenMM cannot run this System on the {name} platform: {error}") from None


def make_context(system: openmm.System, integrator: Any, name: str, properties: dict[str, str]) -> openmm.Context:
    with opening(name) as platform:
        return openmm.Context(system, integrator, platform, properties)


def reference_context(system: openmm.System) -> openmm.Context:
    """For energies only. A stochastic integrator would reseed the generator that Reference's Contexts share."""
    return make_context(system, openmm.VerletIntegrator(0.001), "Reference", {})
