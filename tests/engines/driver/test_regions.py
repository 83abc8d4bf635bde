"""Where regions are centred, and when "auto" takes them."""

import numpy as np
import pytest
from models import alanine, simulate, water
from openmm import app

from omm_ghmc import Dihedral, Displacement, Distance, GHMCError, GHMCIntegrator
from omm_ghmc.campaign.call import CampaignCall
from omm_ghmc.campaign.resolution import resolve
from omm_ghmc.engines.driver.regions import Purpose, plan_local_moves
from omm_ghmc.jobs.preview import _local_moves
from omm_ghmc.model.layout import NoLayout, find_layout
from omm_ghmc.model.model import Model
from omm_ghmc.sampling.local.region import ALWAYS, NEVER
from omm_ghmc.sampling.settings import ChainSettings

PAIR = Distance(0, 3)


@pytest.fixture(scope="module")
def box():
    return water(side=3.2)


def layout_of(built, *coordinates):
    return find_layout(Model(*built[:2]), coordinates)


def test_a_torsion_has_one_centre_and_hydrogens_move_with_their_heavy_atom():
    layout = layout_of(alanine(), Dihedral(4, 6, 8, 14))
    assert [anchors.tolist() for anchors in layout.anchors] == [[4, 6, 8, 14]]
    assert np.flatnonzero(layout.groups == ALWAYS).tolist() == [4, 6, 7, 8, 9, 14]
    assert len(set(layout.groups[[0, 1, 2, 3]])) == 1 and layout.leaders[layout.groups[0]] == 1


def test_the_ends_of_a_chain_have_a_centre_each():
    assert [anchors.tolist() for anchors in layout_of(alanine(), Distance(1, 18)).anchors] == [[1], [18]]


def test_the_small_partner_of_a_large_group_is_the_centre_and_sites_are_never_drawn():
    built = water("tip4pew")
    oxygens = list(range(4, 60, 4))
    layout = layout_of(built, Displacement(oxygens, 0, "z"))
    assert [anchors.tolist() for anchors in layout.anchors] == [[0]]
    assert (layout.groups[3::4] == NEVER).all() and layout.leaders.tolist() == list(range(4, len(layout.groups), 4))


def test_what_has_no_layout(box):
    with pytest.raises(NoLayout, match="no point of at most 100 atoms"):
        layout_of(box, Distance(range(300), range(300, 600)))
    with pytest.raises(NoLayout, match="no coordinate is held"):
        layout_of(box)
    _, system, _ = alanine(app.AllBonds)
    ions = [system.addParticle(23), system.addParticle(35)]
    with pytest.raises(NoLayout, match="constraints join 22 atoms"):
        layout_of((None, system), Distance(*ions))


def said(built, values=(0.3, 0.5), **keywords):
    call = CampaignCall(*built, PAIR, values, **{"temperature": 300, "steps": 100_000} | keywords)
    return _local_moves(resolve(call))


def test_check_gives_the_cycle_or_why_there_is_none(box):
    assert said(box).startswith("Local moves: cycles of ") and said(box).endswith("nm, and 24 of the whole box")
    assert said(box, values=(0.3, 1.2)) == "Local moves: none, because the box is too small for a region"
    assert "too little" in said(box, steps=3000)
    assert "the energy jumps" in said(box, cutoff_energy="plain")
    assert said(box, local_moves=1.2).endswith("They save no time, because the region nearly fills the box")


def test_a_large_box_gets_a_middle_region():
    """Only the box and the number of particles enter the choice, so idle ones stand in for more water."""
    _, system, _ = water(side=1.9)
    for _ in range(25_000 - system.getNumParticles()):
        system.addParticle(10)
        next(force for force in system.getForces() if hasattr(force, "addException")).addParticle(0, 0.1, 0)
    system.setDefaultPeriodicBoxVectors(*6.3 * np.eye(3))
    settings = ChainSettings(temperature=300, timestep="auto", local_moves="auto")
    plan = plan_local_moves(Model(None, system), settings, Purpose("CPU", [PAIR], span=0.5))
    inner, middle = plan.tiers
    assert (inner.radius, middle.radius, plan.whole_steps) == (1.0, 1.5, 24)
    assert inner.steps > 5 * middle.steps and middle.steps > 5 * plan.whole_steps


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"local_moves": "some"}, "'auto', 'none' or a radius"),
        ({"local_moves": -1}, "local_moves"),
        ({"local_moves": True}, "local_moves"),
        ({"local_moves": 0.5, "scheme": "random-walk"}, "leave out forces"),
        ({"local_moves": 0.5, "max_kinetic_energy": 1000}, "max_kinetic_energy"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(GHMCError, match=message):
        simulate(alanine(), (PAIR, None), **keywords)


def test_the_integrator_refuses_a_radius():
    with pytest.raises(GHMCError, match="does not offer local_moves"):
        GHMCIntegrator(alanine()[1], temperature=300, timestep=0.002, local_moves=0.5)
