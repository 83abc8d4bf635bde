"""Copies of the virtual sites of a System."""

from xml.etree import ElementTree

import openmm

from omm_ghmc.support.errors import GHMCError


def copy_site(site: openmm.VirtualSite) -> openmm.VirtualSite:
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


def sites_of(system: openmm.System) -> dict[int, openmm.VirtualSite]:
    """Return a copy of each of a System's sites, by its particle."""
    sites = {i: system.getVirtualSite(i) for i in range(system.getNumParticles()) if system.isVirtualSite(i)}
    if any(type(site) is openmm.VirtualSite for site in sites.values()):
        sites.update(_symmetry_sites(system))
    return {index: copy_site(site) for index, site in sites.items()}


def _symmetry_sites(system: openmm.System) -> dict[int, openmm.VirtualSite]:
    """Return them from the System's XML. `getVirtualSite` gives one without its class, and so without its values."""
    root = ElementTree.fromstring(openmm.XmlSerializer.serialize(system))
    sites = {}
    for index, particle in enumerate(root.iterfind("Particles/*")):
        for site in particle.iterfind("SymmetrySite"):
            parent = int(site.attrib["p"])
            rotation = [_vector(site, row) for row in ("Rx", "Ry", "Rz")]
            uses_box = site.attrib["useBoxVectors"] == "1"
            sites[index] = openmm.SymmetrySite(parent, *rotation, _vector(site, "v"), uses_box)
    return sites


def _vector(element: ElementTree.Element, name: str) -> openmm.Vec3:
    """Return the vector whose components are the attributes `name` + x, y and z."""
    return openmm.Vec3(*(float(element.attrib[name + axis]) for axis in "xyz"))
