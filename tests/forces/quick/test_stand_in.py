"""Quick forces are close to OpenMM's, and no result depends on how close."""

import io
from dataclasses import replace

import numpy as np
import openmm
import pytest
from models import alanine, assert_profile, chain, deviation, integrate, positions_of, simulate, torsion_energy, water
from openmm import app

from omm_ghmc import Dihedral, Distance, GHMCError, GHMCIntegrator, GHMCWarning
from omm_ghmc.campaign.call import CampaignCall
from omm_ghmc.campaign.resolution import resolve
from omm_ghmc.campaign.windows.walkers import Runner
from omm_ghmc.forces.context import ContextPotential
from omm_ghmc.forces.quick import stand_in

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
    state = context.getState(forces=True, groups=driver.potential.groups)
    mobile, expected = driver.model.masses > 0, state.getForces(asNumpy=True)._value
    quick = np.zeros_like(expected)
    driver.potential.quick.evaluate(driver.sampler.positions.copy(), driver.model.particles.box, quick)
    assert np.abs(quick - expected)[mobile].max() < 1e-3 * np.abs(expected).max()


@pytest.mark.parametrize(
    "build",
    [
        water,
        lambda: water(method=app.CutoffPeriodic),
        lambda: water("tip4pew"),
        lambda: water(vectors=[[1.5, 0, 0], [0.5, 1.4, 0], [-0.5, 0.6, 1.3]]),
        boxed_peptide,
        lambda: water("tip5p"),
    ],
    ids=["switched PME", "reaction field", "four sites", "triclinic", "bonds and exceptions", "five sites"],
)
def test_they_match_openmms(build):
    assert_openmms(simulate(build(), proposal_forces="quick", platform="Reference"))


def test_the_mesh_is_the_one_that_the_cpu_platform_settles_on():
    simulation = simulate(water(side=1.36), proposal_forces="quick", platform="CPU")  # it rounds 19 points up
    simulation.step(25)
    expected = nonbonded(simulation.system).getPMEParametersInContext(simulation.context)[1:]
    assert list(simulation._driver.potential.quick._mesh.shape) == list(expected) != [19] * 3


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
    right, (topology, system, positions), idle = stand_in.read_parts, chain(), openmm.NonbondedForce()
    monkeypatch.setattr(stand_in, "read_parts", lambda system, parameters, groups: right(system, parameters, 1))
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
    evaluate = ContextPotential._evaluate

    def forgetful(energy, with_energy):
        value = evaluate(energy, with_energy)
        energy.remainder.fill(0)
        return value

    monkeypatch.setattr(ContextPotential, "_evaluate", forgetful)
    assert deviation(profile_with_wrong_forces(monkeypatch), torsion_energy(ANGLES)) > 8


@pytest.mark.parametrize(
    ("keywords", "chosen"),
    [
        ({}, True),
        ({"platform": "Reference"}, False),
        ({"platform_properties": {"Threads": "4"}}, True),
        ({"steps_per_proposal": 2}, False),
        ({"proposal_forces": "openmm"}, False),
    ],
)
def test_auto_takes_them_only_where_they_pay(keywords, chosen):
    place = {} if "platform" in keywords else {"platform": "CPU", "platform_properties": {"Threads": "1"}}
    assert bool(simulate(water(), **place | keywords)._driver.potential.quick) == chosen


def test_what_they_cannot_run_is_refused():
    with pytest.raises(GHMCError, match="PME or CutoffPeriodic. Use 'auto'"):
        simulate(alanine(), proposal_forces="quick")
    with pytest.raises(GHMCError, match="only on OpenMM's forces"):
        simulate(water(), proposal_forces="quick", inequalities=[(Distance(0, 3), None, 0.6)], walls="reflect")
    with pytest.raises(GHMCError, match="only on OpenMM's forces"):
        GHMCIntegrator(water()[1], temperature=300, timestep=0.002, proposal_forces="quick")


def soft_core_water():
    """At a softness of 0, its custom force is one that our kernels cover."""
    topology, system, positions = water()
    force = openmm.CustomNonbondedForce("1e-7*oxygen1*oxygen2/(r^6 + softness)^2")
    force.addGlobalParameter("softness", 0)
    force.addPerParticleParameter("oxygen")
    for atom in topology.atoms():
        force.addParticle([atom.name == "O"])
    force.createExclusionsFromBonds([(a.index, b.index) for a, b in topology.bonds()], 2)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.6)
    system.addForce(force)
    return topology, system, positions


def test_a_change_that_they_do_not_cover_hands_the_proposals_to_openmm_and_back():
    simulation = simulate(soft_core_water(), platform="CPU", timestep=0.0005, steps_per_proposal=12)
    potential = simulation._driver.potential
    simulation.context.setParameter("softness", 1e-3)
    with pytest.warns(GHMCWarning, match="now run on OpenMM's slower forces.*no sum of"):
        simulation.step(24)
    assert simulation.statistics.accepted and not potential.remainder.any()
    simulation.context.setParameter("softness", 0)
    simulation.step(24)
    assert potential.remainder.any()
    assert_openmms(simulation)


def test_a_slow_evaluation_is_asked_for_more_seldom():
    def automatic(model, **keywords):
        return simulate(model, timestep="auto", pressure=1, platform="CPU", **keywords)._driver

    usual, slow = automatic(water()), automatic(soft_core_water())
    assert slow.settings.steps_per_proposal > 2 * usual.settings.steps_per_proposal
    assert slow.potential.gap > 2 * usual.potential.gap and slow.volume_moves.tries <= usual.volume_moves.tries
    assert automatic(soft_core_water(), proposal_forces="openmm").settings.steps_per_proposal == 96


def water_campaign(**keywords):
    topology, system, positions = water()
    keywords = {"temperature": 300, "steps": 100_000, "platform": "CPU"} | keywords
    return resolve(CampaignCall(topology, system, positions, Distance(0, 3), [0.3], **keywords))


@pytest.mark.parametrize(("cutoff_energy", "length"), [("shifted", 192), ("plain", 25)])
def test_a_campaign_with_a_fixed_time_step_gets_long_proposals_unless_the_energy_jumps(cutoff_energy, length):
    assert water_campaign(timestep=0.002, cutoff_energy=cutoff_energy).manifest.settings.steps_per_proposal == length


@pytest.mark.parametrize(("conventions", "tries"), [(2, 4), (3, 1)])
def test_an_older_run_keeps_its_rate_of_volume_moves(conventions, tries):
    campaign = water_campaign(pressure=1, steps_per_proposal=96)
    manifest = replace(campaign.manifest, options=campaign.manifest.options.but(conventions=conventions))
    assert Runner(campaign.worker_setup(manifest)).driver.volume_moves.tries == tries


def test_on_reference_a_checkpoint_continues_the_very_same_chain():
    model, file = boxed_peptide(), io.BytesIO()
    nonbonded(model[1]).setNonbondedMethod(openmm.NonbondedForce.CutoffPeriodic)
    first, second = (simulate(model, proposal_forces="quick", platform="Reference") for _ in range(2))
    first.step(110)
    first.saveCheckpoint(file)
    second.loadCheckpoint(io.BytesIO(file.getvalue()))
    for simulation in (first, second):
        simulation.step(200)
    assert first.statistics.accepted > 4 and np.array_equal(positions_of(first), positions_of(second))
