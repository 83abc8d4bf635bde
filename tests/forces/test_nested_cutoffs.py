"""Forces with a cutoff inside a force that contains others."""

import integrators
import numpy as np
import openmm
import pytest
from models import particles, simulate
from openmm import app

from omm_ghmc import GHMCWarning
from omm_ghmc.forces.cutoffs import lasting_jumps


def pair_force(switched=False):
    force = openmm.CustomNonbondedForce("-0.001/(0.1 + r)^6")
    force.addParticle([])
    force.addParticle([])
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.6)
    force.setUseSwitchingFunction(switched)
    force.setSwitchingDistance(0.5)
    return force


def in_a_variable(force):
    container = openmm.CustomCVForce("inner")
    container.addCollectiveVariable("inner", force)
    return container


def in_a_transfer(force):
    container = openmm.ATMForce("u0")
    container.addForce(force)
    for _ in range(2):
        container.addParticle(openmm.Vec3(0, 0, 0))
    return container


def model_with(force):
    system = particles(10, 30)
    system.addForce(force)
    system.setDefaultPeriodicBoxVectors(*1.3 * np.eye(3))
    return app.Topology(), system, np.array([[0, 0, 0], [0.5, 0, 0]])


@pytest.mark.parametrize("build", [simulate, integrators.simulate])
@pytest.mark.parametrize("wrap", [in_a_variable, in_a_transfer, lambda force: in_a_transfer(in_a_variable(force))])
def test_a_jump_inside_a_container_is_a_warning(build, wrap):
    with pytest.warns(GHMCWarning, match="CustomNonbondedForce inside .*may jump"):
        build(model_with(wrap(pair_force())))


def test_a_switched_force_inside_a_container_has_no_jump():
    assert lasting_jumps(model_with(in_a_variable(pair_force(switched=True)))[1]) == []


def test_the_box_stays_twice_as_long_as_a_cutoff_inside_a_container():
    simulation = simulate(model_with(in_a_variable(pair_force(switched=True))), pressure=2000)
    with pytest.warns(GHMCWarning, match="half the box"):
        simulation.step(1500)
    assert 1.2 < simulation.context.getState().getPeriodicBoxVectors()[0][0]._value < 1.3
