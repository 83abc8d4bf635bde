"""The velocities that a Context is given while the chain runs with other masses than the System's."""

import numpy as np

from omm_ghmc.sampling.sampler import Sampler
from omm_ghmc.support.units import Array


def physical_velocities(sampler: Sampler, kt: float) -> Array:
    """Turn the chain's velocities, which belong to heavier hydrogens, into a draw from the System's Maxwell law.

    Filled up with noise along the normals, they are independent Gaussians, which can be rescaled and projected.
    """
    manifold = sampler.manifold
    point = sampler.point
    physical_metric = sampler.chain.observer.physical
    thermal_speeds = np.sqrt(kt * sampler.metric.inverse_masses[:, None])
    noise = thermal_speeds * sampler.aside.standard_normal(sampler.velocities.shape)
    if not manifold.linearize(sampler.metric, point):
        return np.zeros_like(noise)
    tangent_noise = noise.copy()
    manifold.project_velocities(sampler.metric, point, tangent_noise)
    unconstrained = sampler.velocities + noise - tangent_noise
    velocities = unconstrained * np.sqrt(sampler.masses * physical_metric.inverse_masses)[:, None]
    manifold.linearize(physical_metric, point)
    manifold.project_velocities(physical_metric, point, velocities)
    manifold.linearize(sampler.metric, point)  # as the chain expects to find it
    return velocities
