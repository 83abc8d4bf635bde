"""Centres of mass over atoms of a molecule that is bonded to its own periodic image."""

import warnings

import numpy as np
import pytest
from models import integrate, particles, periodic, springs
from openmm import app

from omm_ghmc import Displacement, Distance, GHMCSimulation, GHMCWarning
from omm_ghmc.model.diagnostics.suspects import ImageCheck
from omm_ghmc.model.model import Model

BEADS, SIDE = 16, 2.4
ION = BEADS


def chain(endless=True):
    """A chain along x that the box cuts between its last bead and its first, and an ion above it."""
    system = periodic(particles(*[12] * (BEADS + 1)), SIDE, SIDE, SIDE)
    bonds = [(i, (i + 1) % BEADS) for i in range(BEADS if endless else BEADS - 1)]
    springs(system, *bonds).setUsesPeriodicBoundaryConditions(True)
    positions = np.array([(0.05 + 0.15 * i, 1, 1) for i in range(BEADS)] + [(1.2, 1, 1.5)])
    return app.Topology(), system, positions


def notes(coordinate, endless=True, shift=0.0):
    topology, system, positions = chain(endless)
    return ImageCheck(Model(topology, system), [coordinate]).notes((positions + shift) % SIDE)


@pytest.mark.parametrize("group", [[15, 0], [14, 1], [12, 13, 3], range(BEADS)])
def test_a_group_across_the_cut_is_noted_if_that_direction_is_read(group):
    (note,) = notes(Distance(ION, list(group)))
    assert note.startswith("Point 2 of")
    assert notes(Displacement(list(group), ION, "x"))
    assert not notes(Displacement(list(group), ION, "z"))


@pytest.mark.parametrize("group", [[0, 1], [7, 8], range(2, 14)])
def test_a_group_on_one_side_is_not_noted_however_long_it_is(group):
    assert not notes(Distance(ION, list(group)))


def test_the_cut_is_where_the_positions_have_it_and_a_finite_chain_has_none():
    assert notes(Distance(ION, [7, 8]), shift=SIDE / 2)
    assert not notes(Distance(ION, [15, 0]), shift=SIDE / 2)
    assert not notes(Distance(ION, [7, 8]), shift=SIDE / 2, endless=False)


def test_simulations_and_campaigns_warn():
    topology, system, positions = chain()
    coordinate = Distance([15, 0], ION)
    simulation = GHMCSimulation(topology, system, temperature=300, timestep=0.001, constraints=[(coordinate, None)])
    simulation.context.setPositions(positions)
    with pytest.warns(GHMCWarning, match="both sides of the place where the box cuts"):
        simulation.coordinate_values()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GHMCWarning)
        profile = integrate(chain(), coordinate, [0.5, 0.52], steps=100, equilibration_steps=30, timestep=0.001)
    assert any("both sides of the place where the box cuts" in warning for warning in profile.warnings)
