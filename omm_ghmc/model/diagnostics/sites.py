"""Extra points that OpenMM's readers put in the wrong place, or in none."""

import re

import openmm
from openmm import app

from omm_ghmc.model.model import Model

_OXYGEN_MASSES = (9, 19)  # amu, with room for repartitioning
_HYDROGEN_MASSES = (0.9, 4.1)  # likewise
EXTRA_POINT = re.compile(r"(EP|LP|MW).*|OM")  # their names; OpenMM gives those of a .psf an element


def inverted_lone_pairs(system: openmm.System) -> dict[int, openmm.OutOfPlaneSite]:
    """Return the corrected site, by index, for each site of water that leans towards its hydrogens.

    OpenMM's Amber reader builds five-site water so.
    """
    corrected = {}
    for index in filter(system.isVirtualSite, range(system.getNumParticles())):
        site = system.getVirtualSite(index)
        if isinstance(site, openmm.OutOfPlaneSite) and site.getWeight12() == site.getWeight13() > 0:
            parents = [site.getParticle(k) for k in range(3)]
            if _is_water(system, parents):
                weight = -site.getWeight12()
                corrected[index] = openmm.OutOfPlaneSite(*parents, weight, weight, site.getWeightCross())
    return corrected


def _is_water(system: openmm.System, atoms: list[int]) -> bool:
    """Return whether three atoms have the masses of an oxygen and then two hydrogens."""
    ranges = _OXYGEN_MASSES, _HYDROGEN_MASSES, _HYDROGEN_MASSES
    masses = [system.getParticleMass(atom)._value for atom in atoms]
    return all(low < mass < high for mass, (low, high) in zip(masses, ranges, strict=True))


def stranded_points(topology: app.Topology, system: openmm.System) -> list[int]:
    """Return the massless extra points in a residue of moving atoms, which the System takes for frozen atoms."""

    def moves(atom: app.Atom) -> bool:
        return bool(system.getParticleMass(atom.index)._value)

    stranded = []
    for point in topology.atoms():
        is_extra_point = point.element is None or EXTRA_POINT.fullmatch(point.name) is not None
        if not is_extra_point or moves(point) or system.isVirtualSite(point.index):
            continue
        if any(atom.element is not None and moves(atom) for atom in point.residue.atoms()):
            stranded.append(point.index)
    return stranded


def describe_stranded(model: Model, points: list[int]) -> str:
    """Return the message about these stranded points, with the remedy."""
    return (
        "The System has extra points that are no virtual sites, so they stay behind when their molecule moves: "
        f"{model.name(*points)}. OpenMM places those of a .prmtop only in water named WAT, HOH, TP4, TP5 or T4E, and "
        "those of a .psf only from its NUMLP section. Rename the water, or add the sites in a script with "
        'System.setVirtualSite; a job can then take that System as system = "system.xml".'
    )


def site_notes(model: Model) -> list[str]:
    """Return the warnings about the model's extra points."""
    notes = []
    inverted = inverted_lone_pairs(model.system)
    if inverted:
        notes.append(
            f"Water's lone pairs lie on the side of its hydrogens: {model.name(*inverted)}. OpenMM's Amber reader "
            "builds five-site water so, and its energy is then wrong. Negate weight12 and weight13 of each "
            "OutOfPlaneSite, or read the .prmtop with load_system or a job file, which does that."
        )
    if model.atoms:
        points = stranded_points(model.atoms[0].residue.chain.topology, model.system)
        if points:
            notes.append(describe_stranded(model, points))
    return notes
