"""A seeded campaign on GHMCIntegrator gives the same digits, however its work is divided."""

import numpy as np
import pytest
from integrators import needs_opencl, on_integrator
from models import pair

from omm_ghmc import Distance
from omm_ghmc.campaign import scheduler


@pytest.mark.parametrize("platform", ["Reference", pytest.param("OpenCL", marks=needs_opencl)])
def test_a_campaign_repeats_wherever_the_clock_ends_its_tasks(platform, monkeypatch, tmp_path):
    def mean_force(seconds):
        monkeypatch.setattr(scheduler, "_SHORTEST_TASK", seconds)
        monkeypatch.setattr(scheduler, "_LONGEST_TASK", seconds)
        keywords = {"steps": 160, "timestep": 0.01, "equilibration_steps": 20, "trajectory_interval": 40}
        output = tmp_path / str(seconds)
        profile = on_integrator(pair(), Distance(0, 1), [0.33, 0.36], platform=platform, output=output, **keywords)
        assert profile.statistics.acceptance > 0.5
        return profile.mean_force

    assert np.array_equal(mean_force(0), mean_force(1000))
