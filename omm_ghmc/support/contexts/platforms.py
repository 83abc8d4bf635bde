"""Which OpenMM platform runs a System."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import openmm

from omm_ghmc.support.errors import GHMCError, choice

GPU_PLATFORMS = ("CUDA", "HIP", "OpenCL")
# Below this many particles, the other platforms spend longer on overhead than Reference does on the forces.
_SMALL_SYSTEM = 100
_CPU_DEVICE = re.compile(r"cpu|pthread|portable computing|xeon|core\(tm\)", re.IGNORECASE)


def _available() -> list[str]:
    """Return the names of the platforms that OpenMM has loaded."""
    return [openmm.Platform.getPlatform(i).getName() for i in range(openmm.Platform.getNumPlatforms())]


@cache
def _has_gpu(name: str) -> bool:
    """Return whether a platform has a GPU that can run mixed precision, which a Mac's OpenCL cannot."""
    platform = openmm.Platform.getPlatformByName(name)
    system = openmm.System()
    system.addParticle(1)
    try:
        if hasattr(platform, "getDevices"):  # where OpenMM is new enough, this spares a Context
            descriptions = [" ".join(dict(device).values()) for device in platform.getDevices()]
            if all(_CPU_DEVICE.search(description) for description in descriptions):
                return False
        context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform, {"Precision": "mixed"})
        return not _CPU_DEVICE.search(platform.getPropertyValue(context, "DeviceName"))
    except openmm.OpenMMException:
        return False


def available_cores() -> int:
    """Return how many cores this process may use, given its affinity and the limits of a batch job or a container."""
    import loky

    cores = loky.cpu_count()
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if granted.isdigit():
        return max(1, min(cores, int(granted)))
    return cores


def with_threads(name: str, properties: dict[str, str], shared: bool = False) -> dict[str, str]:
    """Return a platform's properties, with the number of threads if it is the CPU platform.

    OpenMM would take every core of the node. This takes those of the process, or one on a `shared` machine.
    """
    if name != "CPU":
        return properties
    wanted = properties.get("Threads")
    if not wanted:
        wanted = "1" if shared else str(available_cores())
    threads = os.environ.setdefault("OPENMM_CPU_THREADS", wanted)  # PME reads only the environment
    return {"Threads": threads} | properties


def choose_platform(
    system: openmm.System, platform: str | None, properties: dict[str, str] | None, remote: bool = False
) -> tuple[str, dict[str, str]]:
    """Return the name and the properties of the platform to use, spelled as OpenMM does.

    A GPU runs in mixed precision by default. Work that is `remote` may name a GPU platform that this machine lacks.
    """
    available = _available()
    properties = properties or {}
    if platform is None:
        name = _default_platform(system, available)
    elif remote and platform in GPU_PLATFORMS and platform not in available:
        return platform, {"Precision": "mixed"} | properties
    else:
        name = choice(platform, available, "platform")

    known = openmm.Platform.getPlatformByName(name).getPropertyNames()
    if properties and not known:
        raise GHMCError(f"The {name} platform takes no platform_properties. Name the platform that they are for.")
    chosen = {choice(key, known, f"{name} property"): value for key, value in properties.items()}
    if name in GPU_PLATFORMS:
        chosen.setdefault("Precision", "mixed")
    return name, chosen


def _default_platform(system: openmm.System, available: list[str]) -> str:
    """Return Reference for a small System without PME, else a GPU platform, else CPU."""
    is_small = system.getNumParticles() < _SMALL_SYSTEM
    if is_small and not any(_uses_ewald(force) for force in system.getForces()):
        return "Reference"
    for name in GPU_PLATFORMS:
        if name in available and _has_gpu(name):
            return name
    return "CPU" if "CPU" in available else "Reference"


def _uses_ewald(force: openmm.Force) -> bool:
    return isinstance(force, openmm.NonbondedForce) and force.getNonbondedMethod() > force.CutoffPeriodic


@contextmanager
def opening(name: str) -> Iterator[openmm.Platform]:
    """Yield a platform, and explain a failure to create a Context on it within the block."""
    try:
        yield openmm.Platform.getPlatformByName(name)
    except openmm.OpenMMException as error:
        raise GHMCError(f"OpenMM cannot run this System on the {name} platform: {error}") from None


def make_context(
    system: openmm.System, integrator: openmm.Integrator, name: str, properties: dict[str, str]
) -> openmm.Context:
    """Return a Context on the platform of that name."""
    with opening(name) as platform:
        return openmm.Context(system, integrator, platform, properties)


def context_like(context: openmm.Context, system: openmm.System | None) -> openmm.Context | None:
    """Return a Context for the forces of another System, if there is one, with the same platform and box."""
    if system is None:
        return None
    platform = context.getPlatform()
    properties = {name: platform.getPropertyValue(context, name) for name in platform.getPropertyNames()}
    other = make_context(system, openmm.VerletIntegrator(0.001), platform.getName(), properties)
    other.setPeriodicBoxVectors(*context.getState().getPeriodicBoxVectors())
    return other


def reference_context(system: openmm.System) -> openmm.Context:
    """Return a Context on Reference, for energies and forces only.

    Its integrator is Verlet's, since a stochastic one would reseed the generator that Reference's Contexts share.
    """
    return make_context(system, openmm.VerletIntegrator(0.001), "Reference", {})
