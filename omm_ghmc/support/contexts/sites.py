"""Virtual sites."""

from typing import Any

import openmm

from omm_ghmc.support.errors import GHMCError


def copy_site(site: Any) -> openmm.VirtualSite:
    """Return a copy that Python owns. A System frees its own site when that is replaced."""
    parents = [site.getParticle(i) for i in range(site.getNumParticles())]
    if isinstance(site, openmm.TwoParticleAverageSite | openmm.ThreeParticleAverageSite):
        return type(site)(*parents, *(site.getWeight(i) for i in range(len(parents))))
    if isinstance(site, openmm.OutOfPlaneSite):
        return type(site)(*parents, site.getWeight12(), site.getWeight13(), site.getWeightCross())
    if isinstance(site, openmm.LocalCoordinatesSite):
        weights = site.getOriginWeights(), site.getXWeights(), site.getYWeights()
        return type(site)(parents, *weights, site.getLocalPosition())
    if type(site).__name__ == "SymmetrySite":  # older releases of OpenMM lack the class
        return type(site)(*parents, *site.getRotationMatrix(), site.getOffsetVector(), site.getUseBoxVectors())
    raise GHMCError(f"The System has a {type(site).__name__}, a kind of virtual site that is not supported.")
