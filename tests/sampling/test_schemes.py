"""Each variant of the sampler against an exact distribution."""

import runpy

import numpy as np
import openmm
import pytest
from models import (
    KT,
    SYSTEMS,
    TRIMER_C,
    assert_mean,
    external,
    integrate,
    mean_and_error,
    pair,
    particles,
    simulate,
    trimer,
    velocities_of,
)
from openmm import app

from omm_ghmc import Angle, Distance, Expression, FunctionCoordinate, GHMCError

torus = runpy.run_path(str(SYSTEMS / "torus/torus.py"))
COSINE = Expression("cos(angle(p1,p2,p3))", [0, 1, 2])
GRID = np.linspace(-1, 1, 200_001)


def bent_trimer():
    """Rigid bonds, unequal masses, and a skewed potential in two force groups."""
    model = trimer(rigid=True)
    for group, energy in enumerate(("2*cos(theta)", "1.5*cos(theta)^3")):
        force = openmm.CustomAngleForce(energy)
        force.addAngle(0, 1, 2)
        force.setForceGroup(group)
        model[1].addForce(force)
    return model


def exact_cosine(weight=1):
    return np.average(GRID, weights=weight * np.sqrt(1 - TRIMER_C * GRID**2) * np.exp(-(2 * GRID + 1.5 * GRID**3) / KT))


VARIANTS = {
    "ghmc": {},
    "three-stage": {"splitting": "three-stage", "steps_per_proposal": 6, "timestep": 0.03},
    "friction per particle": {"friction": [0.2, 60, 5]},
    "lie-trotter": {"scheme": "lie-trotter"},
    "hmc": {"scheme": "hmc"},
    "mala": {"scheme": "hmc", "steps_per_proposal": 1},
    "random walk": {"scheme": "random-walk", "steps_per_proposal": 1},
    "cheaper forces": {"proposal_force_groups": [0]},
    "no forces": {"proposal_force_groups": []},
    "truncated, partial refresh": {"max_kinetic_energy": 3 * KT},
    "truncated, full refresh": {"max_kinetic_energy": 3 * KT, "scheme": "hmc"},
    "unadjusted at a small step": {"scheme": "unadjusted", "timestep": 0.01, "steps_per_proposal": 10},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variant_samples_the_exact_distribution(name):
    keywords = {"timestep": 0.06, "steps_per_proposal": 3, "friction": 3} | VARIANTS[name]
    simulation = simulate(bent_trimer(), **keywords)
    assert_mean(simulation.trace(COSINE, 600_000), exact_cosine(), cap=0.006)
    assert (simulation.statistics.momentum_bound > 0) == name.startswith("truncated")
    assert (simulation.statistics.acceptance < 0.999) == (not name.startswith("unadjusted"))


def test_mean_square_cosine_of_the_rigid_trimer():
    simulation = simulate(trimer(rigid=True), timestep=0.05, steps_per_proposal=4)
    assert_mean(simulation.trace(COSINE, 400_000) ** 2, 0.2732, cap=0.002)


def test_inequalities_cut_the_distribution_and_are_counted():
    simulation = simulate(bent_trimer(), timestep=0.05, steps_per_proposal=3, inequalities=[(Angle(0, 1, 2), 1.0, 2.2)])
    cosines = simulation.trace(COSINE, 600_000)
    assert np.cos(2.2) <= cosines.min() and cosines.max() <= np.cos(1.0)
    assert_mean(cosines, exact_cosine((np.cos(2.2) < GRID) & (np.cos(1.0) > GRID)), cap=0.003)
    counts = simulation.statistics
    assert counts.inequality > 1000
    assert "inequality" in str(counts)
    with pytest.raises(GHMCError, match="violates"):
        simulate(bent_trimer(), inequalities=[(Angle(0, 1, 2), None, 1.0)]).step(1)


def test_unequal_frictions_keep_each_particle_at_its_share_of_kinetic_energy():
    """For a rigid pair, particle i has <m v²> / kT = 2 + m_i / (m_1 + m_2)."""
    system = particles(3, 25)
    system.addConstraint(0, 1, 0.35)
    simulation = simulate((*pair()[:1], system, pair()[2]), timestep=0.02, steps_per_proposal=1, friction=[150, 4])
    squares = []
    for _ in range(6000):
        simulation.step(8)
        squares.append((velocities_of(simulation) ** 2).sum(axis=1) * [3, 25] / KT)
    assert_mean(np.array(squares)[:, 0], 2 + 3 / 28, cap=0.05)
    assert_mean(np.array(squares)[:, 1], 2 + 25 / 28, cap=0.07)


def test_truncated_momenta_follow_the_truncated_law():
    simulation = simulate(
        trimer(rigid=True), timestep=0.02, steps_per_proposal=1, friction=20, max_kinetic_energy=3 * KT
    )
    energies = []
    for _ in range(4000):
        simulation.step(5)
        energies.append((velocities_of(simulation) ** 2).sum(axis=1) @ [30, 2, 20] / (2 * KT))
    grid = np.linspace(0, 3, 3001)
    assert max(energies) <= 3
    assert_mean(energies, np.average(grid, weights=grid**2.5 * np.exp(-grid)), cap=0.02)


def test_unadjusted_dynamics_is_biased_and_says_so():
    system = particles(1)
    external(system, "50*x^2")
    model, square = (app.Topology(), system, [[0.1, 0, 0]]), Expression("100*x1^2", [0])
    keywords = {"timestep": 0.09, "steps_per_proposal": 1, "friction": 5}
    assert_mean(simulate(model, **keywords).trace(square, 200_000), KT, cap=0.03)
    assert_mean(simulate(model, scheme="unadjusted", **keywords).trace(square, 200_000), KT / (1 - 0.81 / 4), cap=0.03)
    with pytest.warns(match="biased"):
        profile = integrate(pair(), Distance(0, 1), [0.3, 0.35], scheme="unadjusted", timestep=0.002, steps=4000)
    assert "biased" in profile.warnings[0]


def test_a_python_function_as_the_manifold():
    """On a sphere in a uniform field, the mean height is given by the Langevin function."""
    system = particles(7)
    external(system, f"{2 * KT}*z")
    sphere = FunctionCoordinate(lambda x: ((x**2).sum(), 2 * x))
    simulation = simulate((app.Topology(), system, [[1.0, 0, 0]]), (sphere, 1), timestep=0.6, steps_per_proposal=2)
    assert_mean(simulation.trace(Expression("z1", [0]), 30_000), 1 / 2 - 1 / np.tanh(2), cap=0.01)


@pytest.mark.parametrize(("tolerance", "expected"), [(1e-12, 0.25), (100, 0.272)])
def test_torus_needs_the_full_reverse_check(tolerance, expected):
    simulation = torus["torus_simulation"](1.0, alpha=0.5, reverse_tolerance=tolerance, seed=1)
    assert_mean(simulation.trace(torus["COS_PHI"], 2_000_000), expected, cap=0.0025)
    assert (simulation.statistics.non_reversible > 0) == (tolerance < 1)


@pytest.mark.parametrize(
    ("keywords", "paper"),
    [({"alpha": 0.5}, (0.509, 5.83e-4, 0.149, 0.0167)), ({"scheme": "random-walk"}, (0.562, 3.02e-4, 0.0742, 0.0385))],
)
def test_rejection_rates_match_the_paper(keywords, paper):
    simulation, rates = torus["torus_simulation"](1.0, torus["HARMONIC"], seed=1, **keywords), []
    for _ in range(40):
        before = simulation.statistics
        simulation.step(8000)
        counts = simulation.statistics - before
        rates.append(
            np.divide([counts.newton_forward, counts.newton_reverse, counts.non_reversible, counts.metropolis], 8000)
        )
    for ours, theirs in zip(np.transpose(rates), paper, strict=True):
        assert_mean(ours, theirs, cap=0.004)


def test_dropping_the_momentum_reversal_breaks_the_closed_form():
    results = {}
    for reversal in (True, False):
        simulation = simulate(bent_trimer(), timestep=0.07, steps_per_proposal=1, friction=0.3)
        simulation.step(1)
        sampler, cosines = simulation._driver.sampler, []
        for _ in range(150_000):
            accepted = sampler.chain.counts[0]
            sampler.advance(1)
            if not reversal and sampler.chain.counts[0] == accepted:
                sampler.velocities *= -1
            x = sampler.positions
            cosines.append((x[0] - x[1]) @ (x[2] - x[1]) / 0.15**2)
        mean, error = mean_and_error(cosines)
        results[reversal] = abs(mean - exact_cosine()) / error
    assert results[True] < 4 < results[False]


@pytest.mark.parametrize(
    "keywords",
    [
        {"max_kinetic_energy": 50},
        {"inequalities": [(Distance(0, 1), None, 1)]},
        {"proposal_force_groups": [0]},
        {"scheme": "random-walk"},
    ],
)
def test_integration_refuses_variants_that_spoil_the_mean_force(keywords):
    with pytest.raises(GHMCError, match="mean force would be wrong"):
        integrate(pair(), Distance(0, 1), [0.3, 0.4], **keywords)
