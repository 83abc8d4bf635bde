"""Extra points that OpenMM's readers put in the wrong place, or in none."""

import re

import openmm
from openmm import app

from .model import Model

_OXYGEN, _HYDROGEN = (9, 19), (0.9, 4.1)  # amu, with room for repartitioning
EXTRA_POINT = re.compile(r"(EP|LP|MW).*|OM")  # OpenMM gives those of a .psf an element


def inverted_lone_pairs(system: openmm.System) -> dict[int, openmm.OutOfPlaneSite]:
    """Water's sites that lean towards its hydrogens, as OpenMM's Amber reader builds them, each with its correction."""
    found = {}
    for i in filter(system.isVirtualSite, range(system.getNumParticles())):
        site = system.getVirtualSite(i)
        if isinstance(site, openmm.OutOfPlaneSite) and site.getWeight12() == site.getWeight13() > 0:
            parents, weight = [site.getParticle(k) for k in range(3)], -site.getWeight12()
            masses = (system.getParticleMass(parent)._value for parent in parents)
            if all(low < m < high for m, (low, high) in zip(masses, (_OXYGEN, _HYDROGEN, _HYDROGEN), strict=True)):
                found[i] = openmm.OutOfPlaneSite(*parents, weight, weight, site.getWeightCross())
    return found


def stranded_points(topology: app.Topology, system: openmm.System) -> list[int]:
    """Massless extra points in a residue of moving atoms, which the System takes for frozen atoms."""

    def moves(atom: app.Atom) -> bool:
        return bool(system.getParticleMass(atom.index)._value)

    return [
        point.index
        for point in topology.atoms()
        if (point.element is None or EXTRA_POINT.fullmatch(point.name))
        and not (moves(point) or system.isVirtualSite(point.index))
        and any(atom.element is not None and moves(atom) for atom in point.residue.atoms())
    ]


def describe_stranded(model: Model, points: list[int]) -> str:
    return (
        "The System has extra points that are no virtual sites, so they stay behind when their molecule moves: "
        f"{model.name(*points)}. OpenMM places those of a .prmtop only in water named WAT, HOH, TP4, TP5 or T4E, and "
        "those of a .psf only from its NUMLP section. Rename the water, or add the sites in a script with "
        'System.setVirtualSite; a job then takes that System as system = "system.xml".'
    )


def site_notes(model: Model) -> list[str]:
    notes = []
    if inverted := inverted_lone_pairs(model.system):
        notes.append(
            f"Water's lone pairs lie on the side of its hydrogens: {model.name(*inverted)}. OpenMM's Amber reader "
            "builds five-site water so, and its energy is then wrong. Negate weight12 and weight13 of each "
            "OutOfPlaneSite, or start a new run from a job file with the .prmtop, which does that."
        )
    if model.atoms and (points := stranded_points(model.atoms[0].residue.chain.topology, model.system)):
        notes.append(describe_stranded(model, points))
    return notes
