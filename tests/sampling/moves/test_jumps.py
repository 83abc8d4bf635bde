"""Rigid jumps keep the chain's density."""

import io

import numpy as np
import pytest
from models import KT, PHI, PSI, alanine, assert_mean, five_beads, mean_and_error, positions_of, simulate

from omm_ghmc import Dihedral, Distance, GHMCError

FIRST, SECOND = Dihedral(0, 1, 2, 3), Dihedral(1, 2, 3, 4)
MASSES = (50, 50, 50, 1, 1)


def held_quantities(x):
    bonds = np.diff(x, axis=0)
    a, b = np.cross(bonds[:2], bonds[1:3])
    return np.append(np.linalg.norm(bonds, axis=1), np.arctan2(-np.linalg.norm(bonds[1]) * bonds[0] @ b, -a @ b))


def root_of_det_g(x):
    shifts = 1e-6 * np.eye(15).reshape(15, 5, 3)
    gradients = np.array([(held_quantities(x + h) - held_quantities(x - h)) / 2e-6 for h in shifts])
    return np.linalg.det(gradients.T @ (gradients / np.repeat(MASSES, 3)[:, None])) ** 0.5


def test_jumps_sample_the_root_of_det_g_which_a_uniform_angle_would_miss():
    """With no torsion energy and no dynamics to speak of, dropping that factor gives a mean cos 2θ of zero."""
    model = five_beads()
    model[1].removeForce(1)
    for i, mass in enumerate(MASSES):
        model[1].setParticleMass(i, mass)
    angles, x, weights = np.linspace(-np.pi, np.pi, 72, endpoint=False), model[2].copy(), []
    axis = (x[3] - x[2]) / 0.15
    along = (x[4] - x[3]) @ axis * axis
    across = x[4] - x[3] - along
    for angle in angles:
        x[4] = x[3] + along - np.cos(angle) * across - np.sin(angle) * np.cross(axis, across)
        weights.append(root_of_det_g(x))
    exact = np.average(np.cos(2 * angles), weights=weights)
    simulation = simulate(model, (FIRST, None), jumps=[SECOND], timestep=1e-8, steps_per_proposal=1)
    samples = np.cos(2 * simulation.trace(SECOND, 200_000))
    assert_mean(samples, exact, cap=0.004)
    assert abs(exact) > 10 * mean_and_error(samples)[1]


def test_a_learnt_density_of_tries_leaves_the_balance_of_the_wells_alone():
    """Heavy beads next to the bond make det G all but constant."""
    model = five_beads()
    for i, mass in enumerate((3, 400, 400, 400, 4)):
        model[1].setParticleMass(i, mass)
    simulation = simulate(model, (FIRST, 0.5), jumps="auto", steps_per_proposal=6, friction=10)
    simulation.equilibrate(1000)
    assert np.ptp(simulation._driver.sampler.schedule.moves["jumps"]._table.densities) > 0.5
    second = np.linspace(-np.pi, np.pi, 720, endpoint=False)
    weights = np.exp(-(17.5 * (1 - np.cos(2 * second)) + 3 * np.cos(second)) / KT)
    assert_mean(np.cos(simulation.trace(SECOND, 100_000)), np.average(np.cos(second), weights=weights), cap=0.01)


def test_jumps_cost_steps_have_their_line_and_resume_bit_for_bit():
    first, second, file = *(simulate(alanine(), (PSI, 1.0), jumps=[PHI]) for _ in range(2)), io.BytesIO()
    first.equilibrate(900)
    first.step(1000)
    first.saveCheckpoint(file)
    first.step(3000)
    second.loadCheckpoint(io.BytesIO(file.getvalue()))
    for _ in range(30):
        second.step(100)
    counts = first.statistics
    assert np.array_equal(positions_of(first), positions_of(second)) and counts == second.statistics
    assert 0 < counts.jumps_accepted < counts.jumps and "jumps" in str(counts)
    assert 25 * counts.proposals + counts.jumps == pytest.approx(4000, abs=130)


@pytest.mark.parametrize(
    ("held", "jump", "message"),
    [
        (Distance(1, 18), PHI, "would change the held Distance.* flatten"),
        (PHI, Dihedral(4, 6, 8, 10), "would change the held Dihedral"),
        (PSI, Dihedral(4, 6, 14, 16), "not bonded in a row"),
        (PSI, Distance(4, 6), "list of Dihedrals"),
    ],
)
def test_a_jump_that_cannot_be_exact_is_refused(held, jump, message):
    with pytest.raises(GHMCError, match=message):
        simulate(alanine(), (held, None), jumps=[jump])
