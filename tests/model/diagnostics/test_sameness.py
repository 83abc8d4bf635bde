"""The same physics is the same System."""

import copy

import openmm
import pytest
from models import alanine, chain, particles, springs

from omm_ghmc.model.diagnostics.sameness import physical_difference


def difference(first, second):
    return physical_difference(*map(openmm.XmlSerializer.serialize, (first, second)))


def tabulated(types, table):
    system, force = particles(1, 1, 1), openmm.CustomNonbondedForce("a(type1, type2)/r^12")
    force.addTabulatedFunction("a", openmm.Discrete2DFunction(2, 2, table))
    force.addPerParticleParameter("type")
    for kind in types:
        force.addParticle([kind])
    system.addForce(force)
    return system


def test_the_numbering_of_types_does_not_matter_but_their_values_do():
    assert difference(tabulated([0, 1, 1], [1, 2, 2, 3]), tabulated([1, 0, 0], [3, 2, 2, 1])) is None
    assert difference(tabulated([0, 1, 1], [1, 2, 2, 3]), tabulated([1, 0, 0], [1, 2, 2, 3]))


def test_the_order_of_terms_atoms_and_forces_does_not_matter():
    first = chain()[1]
    second = particles(30, 4, 6, 20)
    for force in first.getForces()[:0:-1]:
        second.addForce(copy.copy(force))
    springs(second, (3, 2), (0, 1), (2, 1)).setForceGroup(4)
    assert difference(first, second) is None


@pytest.mark.parametrize(
    ("kind", "edit"),
    [
        (openmm.HarmonicBondForce, lambda f: f.setBondParameters(0, *f.getBondParameters(0)[:3], 1.0)),
        (openmm.HarmonicAngleForce, lambda f: f.setAngleParameters(0, 1, 0, 2, *f.getAngleParameters(0)[3:])),
        (openmm.NonbondedForce, lambda f: f.setParticleParameters(3, 0.1, *f.getParticleParameters(3)[1:])),
        (openmm.NonbondedForce, lambda f: f.setCutoffDistance(5)),
    ],
)
def test_any_change_of_a_term_does(kind, edit):
    changed = alanine()[1]
    edit(next(force for force in changed.getForces() if isinstance(force, kind)))
    assert kind.__name__ in difference(alanine()[1], changed)
