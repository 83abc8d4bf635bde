"""Free energies against exact answers. Masses are unequal, so that the Fixman term matters."""

import numpy as np
import openmm
import pytest
from models import (
    KT,
    PHI,
    SYSTEMS,
    alanine,
    assert_profile,
    chain,
    deviation,
    integrate,
    pair,
    pair_energy,
    particles,
    torsion_energy,
    trimer,
    trimer_free_energy,
)
from openmm import app, unit

from omm_ghmc import Angle, Dihedral, Distance, Expression

ANGLES = np.radians(np.arange(30, 151, 7.5))
# Stiff bonds fill the constraint force with noise. The closed forms hold at any stiffness.
SOFT = {"steps": 64_000, "friction": 5, "steps_per_proposal": 12}
CIRCLE = np.arange(-180, 180, 20) * unit.degrees


def test_pair_on_an_uneven_grid():
    distances = 0.28 + 0.35 * np.linspace(0, 1, 20) ** 1.5
    profile = integrate(pair(), Distance(0, 1), distances)
    assert_profile(profile, pair_energy(distances) - 2 * KT * np.log(distances), cap=0.1)
    assert deviation(profile, pair_energy(distances), profile.jacobian_corrected()[0]) < 4
    slope = (pair_energy(distances + 1e-6) - pair_energy(distances - 1e-6)) / 2e-6 - 2 * KT / distances
    assert np.all(np.abs(profile.mean_force - slope) < 4 * profile.mean_force_error)


@pytest.mark.parametrize("rigid", [False, True])
def test_trimer_and_its_need_for_the_fixman_term(rigid):
    profile = integrate(trimer(rigid, stiffness=3000), Angle(0, 1, 2), ANGLES, **({"steps": 40000} if rigid else SOFT))
    exact = trimer_free_energy(ANGLES, rigid)
    assert_profile(profile, exact, cap=0.1)
    assert deviation(profile, exact, profile.free_energy - profile.fixman_term) > 10


def test_chain_and_its_need_for_the_fixman_term():
    profile = integrate(chain(), Dihedral(0, 1, 2, 3), CIRCLE, steps=60_000)
    exact = torsion_energy(profile.values)
    assert_profile(profile, exact, cap=0.15)
    assert deviation(profile, exact, profile.free_energy - profile.fixman_term) > 6


def test_an_expression_changes_the_profile_by_its_jacobian():
    cosines = np.linspace(-0.8, 0.8, 17)
    profile = integrate(
        trimer(rigid=False, stiffness=3000), Expression("cos(angle(p1,p2,p3))", [0, 1, 2]), cosines, **SOFT
    )
    assert_profile(profile, np.zeros(17), cap=0.1)


def test_sampling_masses_leave_every_result_as_it_was():
    plain = integrate(trimer(rigid=True), Angle(0, 1, 2), ANGLES)
    changed = integrate(trimer(rigid=True), Angle(0, 1, 2), ANGLES, sampling_masses=[5, 20, 9])
    assert_profile(changed, trimer_free_energy(ANGLES, rigid=True), cap=0.1)
    assert changed.fixman_term == pytest.approx(plain.fixman_term)
    errors = np.hypot(plain.mean_force_error, changed.mean_force_error)
    assert np.all(np.abs(changed.mean_force - plain.mean_force) < 4 * errors)


def test_sampling_masses_are_reweighted_in_clusters_away_from_the_coordinate():
    """The mean force on a lone particle is set by the angle of a rigid trimer: F = 40 z <cos²θ> at z = 0."""
    _, system, positions = trimer(rigid=True)
    system.addParticle(10)
    force = openmm.CustomCompoundBondForce(4, "40*z4*cos(angle(p1,p2,p3))^2")
    force.addBond([0, 1, 2, 3])
    system.addForce(force)
    model = app.Topology(), system, np.vstack([positions, [1, 1, 0]])
    profile = integrate(
        model, Expression("z1", [3]), [0], steps=400_000, sampling_masses=[5, 20, 5, 10], steps_per_proposal=6
    )
    assert profile.mean_force_error[0] < 0.1
    assert abs(profile.mean_force[0] - 40 * 0.2732) < 4 * profile.mean_force_error[0]


def test_mean_force_is_the_same_at_any_time_step_and_proposal_length():
    settings = [(0.002, 25), (0.008, 5), (0.006, 1)]
    runs = [
        integrate(chain(), Dihedral(0, 1, 2, 3), [0.6], steps=400_000, timestep=timestep, steps_per_proposal=length)
        for timestep, length in settings
    ]
    assert runs[0].statistics.acceptance > 0.95
    assert 0.35 < runs[1].statistics.acceptance < 0.65
    for run in runs:
        assert run.mean_force_error[0] < 0.15
        assert abs(run.mean_force[0] - runs[0].mean_force[0]) < 4 * np.hypot(
            run.mean_force_error, runs[0].mean_force_error
        )


def site_on_water(kind):
    """A rigid water and a probe, which feels a potential of its distance to one atom or site."""
    system = particles(16, 1, 1, 25, 0)
    for a, b, length in ((0, 1, 0.1), (0, 2, 0.1), (1, 2, 0.16)):
        system.addConstraint(a, b, length)
    sites = {
        "average": openmm.ThreeParticleAverageSite(0, 1, 2, 0.4, 0.3, 0.3),
        "local": openmm.LocalCoordinatesSite([0, 1, 2], [1, 0, 0], [-1, 1, 0], [-1, 0, 1], openmm.Vec3(0.02, 0, 0.06)),
    }
    system.setVirtualSite(4, sites.get(kind, openmm.OutOfPlaneSite(0, 1, 2, -0.3, -0.3, 6.0)))
    atom, force = 1 if kind == "hydrogen" else 4, pair()[1]
    force = openmm.XmlSerializer.clone(force.getForce(0))
    force.setBondParameters(0, atom, 3, [])
    system.addForce(force)
    positions = [[0, 0, 0], [0.08, 0.06, 0], [-0.08, 0.06, 0], [0.4, 0, 0], [0, 0, 0]]
    return (app.Topology(), system, positions), Distance(atom, 3)


@pytest.mark.parametrize("kind", ["hydrogen", "average", "out of plane", "local"])
def test_coordinate_on_a_rigid_water_or_its_virtual_site(kind):
    distances = np.linspace(0.32, 0.42, 6)
    keywords = {"timestep": 0.015, "friction": 10, "steps_per_proposal": 5, "equilibration_steps": 300}
    profile = integrate(*site_on_water(kind), distances, steps=7000, **keywords)
    assert_profile(profile, pair_energy(distances) - 2 * KT * np.log(distances), cap=0.15)


def test_alanine_dipeptide_matches_the_reference_in_its_main_basin():
    table = np.loadtxt(SYSTEMS / "alanine-dipeptide/phi-reference.csv", delimiter=",", skiprows=1)[14:31:2]
    profile = integrate(alanine(), PHI, table[:, 0] * unit.degrees, steps=40_000)
    assert profile.error.max() < 0.5
    lowest = profile.free_energy.argmin()
    gaps = profile.free_energy - (table[:, 1] - table[lowest, 1])
    assert np.all(np.abs(gaps) < 4 * np.hypot(profile.error, table[:, 2]))
