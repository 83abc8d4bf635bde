"""Quick forces are close to OpenMM's, and no result depends on how close."""

import numpy as np
import openmm
import pytest
from models import alanine, assert_profile, chain, deviation, integrate, simulate, torsion_energy, water
from openmm import app

from omm_ghmc import Dihedral, Distance, GHMCError, GHMCIntegrator
from omm_ghmc.engines.driver.energy import Energy
from omm_ghmc.forces.quick import QuickForces

ANGLES = np.radians(np.arange(0, 51, 10))


def nonbonded(system):
    return next(force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))


def boxed_peptide():
    topology, system, positions = alanine()
    system.setDefaultPeriodicBoxVectors(*2.1 * np.eye(3))
    nonbonded(system).setNonbondedMethod(openmm.NonbondedForce.PME)
    return topology, system, positions


def assert_openmms(simulation):
    """Compares with the Context's forces on the particles that move."""
    driver, context = simulation._driver, simulation.context
    context.computeVirtualSites()
    driver.load()
    driver.follow_parameters()
    state = context.getState(forces=True, groups=driver.energy.groups)
    mobile, expected = driver.model.masses > 0, state.getForces(asNumpy=True)._value
    quick = driver.energy.quick(driver.sampler.positions, driver.energy.groups)
    assert np.abs(quick - expected)[mobile].max() < 1e-3 * np.abs(expected).max()


@pytest.mark.parametrize(
    "build",
    [
        water,
        lambda: water(method=app.CutoffPeriodic),
        lambda: water("tip4pew"),
        lambda: water(vectors=[[1.5, 0, 0], [0.5, 1.4, 0], [-0.5, 0.6, 1.3]]),
        boxed_peptide,
    ],
    ids=["switched PME", "reaction field", "four sites", "triclinic", "bonds and exceptions"],
)
def test_they_match_openmms(build):
    assert_openmms(simulate(build(), proposal_forces="quick", platform="Reference"))


def test_the_mesh_is_the_one_that_the_cpu_platform_settles_on():
    simulation = simulate(water(side=1.36), proposal_forces="quick", platform="CPU")  # it rounds 19 points up
    simulation.step(25)
    expected = nonbonded(simulation.system).getPMEParametersInContext(simulation.context)[1:]
    assert list(simulation._driver.energy.quick._nonbonded._mesh._shape) == list(expected) != [19] * 3


def test_they_follow_what_the_user_changes():
    model = boxed_peptide()
    force = nonbonded(model[1])
    force.addGlobalParameter("charging", 0)
    force.addParticleParameterOffset("charging", 4, 1.0, 0.01, 0.2)
    force.setReciprocalSpaceForceGroup(3)
    simulation = simulate(model, proposal_forces="quick", platform="Reference")
    simulation.context.setParameter("charging", 0.7)
    assert_openmms(simulation)
    force.setParticleParameters(14, -1, 0.3, 0.4)
    force.updateParametersInContext(simulation.context)
    assert_openmms(simulation)
    simulation.context.setPeriodicBoxVectors(*np.diag([2.05, 2.2, 2.3]))
    assert_openmms(simulation)
    simulation.integrator.setIntegrationForceGroups({3})
    assert_openmms(simulation)


def profile_with_wrong_forces(monkeypatch):
    """They lack the torsion. Most steps of a proposal go unobserved, and count only through those forces."""
    right, (topology, system, positions), idle = QuickForces.__call__, chain(), openmm.NonbondedForce()
    monkeypatch.setattr(QuickForces, "__call__", lambda quick, x, groups: right(quick, x, 1))
    next(f for f in system.getForces() if isinstance(f, openmm.PeriodicTorsionForce)).setForceGroup(1)
    for _ in range(4):
        idle.addParticle(0, 0.1, 0)
    idle.setNonbondedMethod(idle.CutoffPeriodic)
    system.addForce(idle)
    system.setDefaultPeriodicBoxVectors(*3 * np.eye(3))
    keywords = {"proposal_forces": "quick", "steps_per_proposal": 12, "timestep": 0.002, "friction": 30}
    return integrate((topology, system, positions), Dihedral(0, 1, 2, 3), ANGLES, steps=2000, **keywords)


def test_wrong_forces_leave_the_profile_exact(monkeypatch):
    assert_profile(profile_with_wrong_forces(monkeypatch), torsion_energy(ANGLES), cap=0.5)


def test_without_what_they_lack_it_is_not(monkeypatch):
    evaluate = Energy._in_general

    def forgetful(energy, with_energy):
        value = evaluate(energy, with_energy)
        energy.remainder.fill(0)
        return value

    monkeypatch.setattr(Energy, "_in_general", forgetful)
    assert deviation(profile_with_wrong_forces(monkeypatch), torsion_energy(ANGLES)) > 8


@pytest.mark.parametrize(
    ("keywords", "chosen"),
    [
        ({}, True),
        ({"platform": "Reference"}, False),
        ({"platform_properties": {"Threads": "4"}}, False),
        ({"steps_per_proposal": 2}, False),
        ({"proposal_forces": "openmm"}, False),
    ],
)
def test_auto_takes_them_only_where_they_pay(keywords, chosen):
    place = {} if "platform" in keywords else {"platform": "CPU", "platform_properties": {"Threads": "1"}}
    assert bool(simulate(water(), **place | keywords)._driver.energy.quick) == chosen


def test_what_they_cannot_run_is_refused():
    with pytest.raises(GHMCError, match="PME or CutoffPeriodic. Use 'auto'"):
        simulate(alanine(), proposal_forces="quick")
    with pytest.raises(GHMCError, match="not an average of atoms"):
        simulate(water("tip5p"), proposal_forces="quick")
    with pytest.raises(GHMCError, match="only on OpenMM's forces"):
        simulate(water(), proposal_forces="quick", inequalities=[(Distance(0, 3), None, 0.6)], walls="reflect")
    with pytest.raises(GHMCError, match="only on OpenMM's forces"):
        GHMCIntegrator(water()[1], temperature=300, timestep=0.002, proposal_forces="quick")
