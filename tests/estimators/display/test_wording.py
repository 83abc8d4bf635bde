"""Stored coordinates and restraints, put into words."""

import openmm
import pytest

from omm_ghmc import Angle, Dihedral, Displacement, Distance, Expression, ForceCoordinate, Restraint
from omm_ghmc.estimators.display.wording import in_words


@pytest.mark.parametrize(
    ("thing", "words"),
    [
        (Dihedral(4, 6, 8, 14), "the dihedral of atoms 4-6-8-14"),
        (Distance(range(8), [8, 9]), "the distance from the centre of 8 atoms to the centre of atoms 8, 9"),
        (Displacement(0, 1, "z"), "the z displacement from atom 0 to atom 1"),
        (Expression("x1 + y2", [0, [1, 2]]), "the expression x1 + y2"),
        (ForceCoordinate(openmm.HarmonicBondForce()), "the coordinate given by HarmonicBondForce"),
        (Restraint(Angle(0, 1, 2), 50, target=0), "the angle of atoms 0-1-2 restrained at 0 deg by 50 kJ/mol/rad²"),
        (
            Restraint(Distance(0, 1), 1e6, lower=0.2, upper=0.4),
            "the distance from atom 0 to atom 1 restrained above 0.2 nm and below 0.4 nm by 1e+06 kJ/mol/nm²",
        ),
    ],
)
def test_what_python_writes_is_put_into_words(thing, words):
    assert in_words(repr(thing)) == words
