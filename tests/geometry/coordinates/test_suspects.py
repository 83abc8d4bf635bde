"""Coordinates that can be computed, but are probably not what the user meant."""

import integrators
import numpy as np
import openmm
import pytest
from models import alanine, chain, integrate, particles, periodic, simulate
from openmm import app

from omm_ghmc import Dihedral, Distance, Expression, ForceCoordinate, FunctionCoordinate, GHMCWarning, Restraint
from omm_ghmc.model.diagnostics.suspects import ImageCheck, dihedral_notes
from omm_ghmc.model.model import Model

GAP = Expression("sqrt((x2-x1)^2 + (y2-y1)^2 + (z2-z1)^2)", [0, 1])
COUNTED_FROM_ONE = Dihedral(5, 7, 9, 15)


def three_atoms(image=(0, 0, 0)):
    positions = np.array([[1, 1, 1], [1.3, 1, 1.4], [1, 1.5, 1]])
    positions[1] += 3 * np.array(image)
    return app.Topology(), periodic(particles(10, 10, 10), 3, 3, 3), positions


def plain_distance():
    force = openmm.CustomBondForce("r")
    force.addBond(0, 1)
    return ForceCoordinate(force)


def on_the_integrator(model, *held):
    return integrators.simulate(model, *held)[0]


USES = pytest.mark.parametrize(
    "use",
    [
        lambda model, coordinate: simulate(model, (coordinate, None)),
        lambda model, coordinate: simulate(model, restraints=[Restraint(coordinate, 1, target=0.5)]),
        lambda model, coordinate: on_the_integrator(model, (coordinate, None)),
    ],
    ids=["held", "restrained", "integrator"],
)


@USES
def test_raw_components_of_a_molecule_in_another_image_are_warned_of_once(use):
    use(three_atoms(), GAP).step(1)
    simulation = use(three_atoms((0, 0, 1)), GAP)
    with pytest.warns(GHMCWarning, match=r"is 3\.41321 with .* but 0\.5 with"):
        simulation.step(1)
    simulation.step(1)


@USES
def test_a_dihedral_counted_from_one_is_warned_of(use):
    with pytest.warns(GHMCWarning, match=r"not bonded in a row.*did you mean Dihedral\(4, 6, 8, 14\)"):
        use(alanine(), COUNTED_FROM_ONE)


@pytest.mark.parametrize(
    ("coordinate", "warned"),
    [
        (plain_distance(), True),
        (Expression("z2 - z1", [[0, 2], 1]), True),
        (Expression("x2 - x1", [0, 1]), False),
        (Expression("z1", [1]), False),
        (Expression("distance(p1, p2) + z1", [0, 1]), False),
        (Distance(0, 1), False),
        (FunctionCoordinate(lambda x: (x[1, 2], [[0, 0, 0], [0, 0, 1], [0, 0, 0]])), False),
    ],
    ids=repr,
)
def test_only_a_value_that_the_image_changes_is_warned_of(coordinate, warned):
    topology, system, positions = three_atoms((0, 0, 1))
    assert bool(ImageCheck(Model(topology, system), [coordinate]).notes(positions)) == warned


def test_torsions_impropers_groups_and_atoms_without_bonds_pass():
    peptide = Model(*alanine()[:2])
    assert dihedral_notes(peptide, [Dihedral(14, 8, 6, 4), Dihedral(8, 6, 14, 10), Dihedral(4, 8, 6, 7)]) == []
    assert dihedral_notes(peptide, [Dihedral([0, 1], 7, 9, 15)]) == []
    assert dihedral_notes(Model(None, particles(1, 1, 1, 1)), [Dihedral(0, 1, 2, 3)]) == []
    assert "check their order" in dihedral_notes(peptide, [Dihedral(4, 8, 6, 14)])[0]


@pytest.mark.parametrize("role", ["constraints", "restraints", "flatten"])
def test_a_campaign_warns_of_both(role):
    topology, system, positions = chain()
    system.addParticle(10)
    periodic(system, 3, 3, 3)
    model = topology, system, np.vstack([positions, [0.3, 0.3, 3.3]])
    suspects = [Dihedral(0, 2, 1, 3), Expression("z2 - z1", [0, 4])]
    given = {
        "constraints": [(one, None) for one in suspects],
        "restraints": [Restraint(one, 1e-3, target=0) for one in suspects],
        "flatten": suspects,
    }
    keywords = {"steps": 100, "equilibration_steps": 30, "timestep": 0.001, "walkers": 1, role: given[role]}
    with pytest.warns(GHMCWarning) as caught:
        integrate(model, Distance(0, 1), [0.15], **keywords)
    warnings = " ".join(str(warning.message) for warning in caught)
    assert "not bonded in a row" in warnings and "nearest periodic image" in warnings
