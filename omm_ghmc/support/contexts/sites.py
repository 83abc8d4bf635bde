"""Virtual sites."""

from typing import Any

import openmm

from omm_ghmc.support.errors import GHMCError


def copy_site(site: Any) -> openmm.VirtualSite:
    """A System owns its virtual sites, so another System needs copies."""
    parents = [site.getParticle(i) for i in range(site.getNumParticles())]
    if isinstance(site, openmm.TwoParticleAverageSite | openmm.ThreeParticleAverageSite):
        return type(site)(*parents, *(site.getWeight(i) for i in range(len(parents))))
    if isinstance(site, openmm.OutOfPlaneSite):
        return type(site)(*parents, site.getWeight12(), site.getWeight13(), site.getWeightCross())
    if isinstance(site, openmm.LocalCoordinatesSite):
        weights = site.getOriginWeights(), site.getXWeights(), site.getYWeights()
        return type(site)(parents, *weights, site.getLocalPosition())
    raise GHMCError(f"Force coordinates are not supported in a System with a {type(site).__name__}.")
