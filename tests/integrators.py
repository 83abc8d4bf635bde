"""GHMCIntegrator in a plain Simulation, on any platform."""

import openmm
import pytest
from models import integrate
from openmm import app

from omm_ghmc import GHMCIntegrator


def has_opencl():
    try:
        return bool(openmm.Platform.getPlatformByName("OpenCL").getDevices())
    except (openmm.OpenMMException, AttributeError):  # OpenMM 8.2 cannot list devices
        return False


needs_opencl = pytest.mark.skipif(not has_opencl(), reason="no OpenCL device; on Debian, install pocl-opencl-icd")
OPENCL = [pytest.param(precision, marks=needs_opencl) for precision in ("mixed", "double")]


def plain(system, integrator, topology=None, platform="Reference"):
    name, properties = (platform, {}) if platform in ("Reference", "CPU") else ("OpenCL", {"Precision": platform})
    return app.Simulation(
        topology or app.Topology(), system, integrator, openmm.Platform.getPlatformByName(name), properties
    )


def simulate(model, *constraints, platform="Reference", **keywords):
    topology, system, positions = model
    integrator = GHMCIntegrator(
        system, constraints=constraints, **{"temperature": 300, "timestep": 0.002, "seed": 1} | keywords
    )
    simulation = plain(system, integrator, topology, platform)
    simulation.context.setPositions(positions)
    return simulation, integrator


def on_integrator(model, coordinate, values, **keywords):
    defaults = {"engine": "integrator", "steps": 5000, "steps_per_proposal": 4, "friction": 3}
    return integrate(model, coordinate, values, **defaults | keywords)
