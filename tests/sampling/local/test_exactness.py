"""Local moves keep the density, and do not if one of their corrections is dropped."""

import gas
import numpy as np
import openmm
import pytest
from models import KT, assert_mean, mean_and_error, particles, simulate
from openmm import app

from omm_ghmc import Distance, Expression
from omm_ghmc.forces.local.subset import SubsetForces
from omm_ghmc.sampling import two_level
from omm_ghmc.sampling.local import chain, region
from omm_ghmc.sampling.observer import FORCES, OBSERVATION

DISTANCE = 0.45
NEAR = 0.33  # nm from either atom: the well, which the region's edge cuts through


def with_cycle(simulation, *tiers):
    """Long excursions beside a whole-box proposal of one step, so that the local moves alone shape the density."""
    simulation._driver.local_moves.tiers = [simulation._driver.local_moves.tiers[0]._make(tier) for tier in tiers]
    simulation.step(0)
    simulation._driver.sampler.evaluate()
    return simulation._driver.sampler


def sample_the_gas(cycles):
    """The mean force and the number of particles near the pair, after each cycle."""
    options = {"timestep": 0.015, "friction": 2, "steps_per_proposal": 3, "local_moves": gas.RADIUS}
    simulation = simulate(gas.gas(), (Distance(0, 1), None), proposal_forces="quick", **options)
    simulation.set_target(0, DISTANCE)
    simulation.equilibrate(300)
    sampler = with_cycle(simulation, (gas.RADIUS, 100, 20))
    rows = []
    for _ in range(cycles):
        force = sampler.sample_one()[OBSERVATION + FORCES]
        gaps = sampler.positions[2:, None] - sampler.positions[:2]
        distances = np.linalg.norm(gaps - gas.SIDE * np.round(gaps / gas.SIDE), axis=2)
        rows.append((force, (distances.min(axis=1) < NEAR).sum()))
    return np.transpose(rows)


def deviations(forces, counts):
    pairs = (forces, gas.mean_force(DISTANCE)), (counts, gas.mean_count_within(NEAR, DISTANCE))
    return [abs(mean_and_error(samples)[0] - exact) / mean_and_error(samples)[1] for samples, exact in pairs]


@pytest.fixture
def wrong_potential(monkeypatch):
    """The regions' potential is half of the true one."""
    evaluate = SubsetForces.evaluate

    def weakened(self, rows, with_energy, out):
        energy = evaluate(self, rows, with_energy, out)
        out *= 0.5
        return 0.5 * energy

    monkeypatch.setattr(SubsetForces, "evaluate", weakened)


def test_a_pair_in_a_gas():
    forces, counts = sample_the_gas(900)
    assert_mean(forces, gas.mean_force(DISTANCE), cap=1.5)
    assert_mean(counts, gas.mean_count_within(NEAR, DISTANCE), cap=0.25)


def test_not_without_the_wall(monkeypatch):
    monkeypatch.setattr(chain, "confine", lambda *arguments: 0.0)
    assert deviations(*sample_the_gas(200))[1] > 5


def test_the_outer_test_mends_a_wrong_potential(wrong_potential):
    forces, counts = sample_the_gas(800)
    assert_mean(forces, gas.mean_force(DISTANCE), cap=3)
    assert_mean(counts, gas.mean_count_within(NEAR, DISTANCE), cap=0.25)


def test_which_shows_without_it(wrong_potential, monkeypatch):
    hand_over = two_level.CheapChain.hand_over
    monkeypatch.setattr(two_level.CheapChain, "hand_over", lambda self, whole, _: hand_over(self, whole, np.inf))
    assert deviations(*sample_the_gas(800))[1] > 5


def test_the_confinement_is_the_probability_of_its_draw():
    """Up to a constant, -ln P is Σ (r - R)₊² / 2σ² over the groups that move, plus each centre's Gaussian."""
    rng = np.random.default_rng(1)
    box = 2.0 * np.eye(3)
    positions = rng.uniform(-3, 3, (200, 3))
    groups = np.array([region.ALWAYS] * 3 + [region.NEVER, *np.arange(196) // 2])
    layout = region.Layout([np.array([0, 1]), np.array([2])], groups, leaders=np.arange(4, 200, 2))
    draws = [region.draw_region(layout, 0.5, positions, box, rng) for _ in range(400)]

    def heights(centres, places):
        gaps = places[:, None] - centres
        nearest = np.linalg.norm(gaps - 2 * np.round(gaps / 2), axis=2).min(axis=1)
        return np.maximum(nearest - 0.5, 0) ** 2 / (2 * 0.08**2)

    excess = [
        np.isin(layout.leaders, drawn.moving).sum()
        - np.exp(-heights(drawn.confinement.centres, positions[layout.leaders])).sum()
        for drawn in draws
    ]
    assert_mean(np.array(excess), 0, cap=0.2)
    offsets = np.array([drawn.confinement.centres - layout.centres(positions) for drawn in draws])
    assert offsets.std() == pytest.approx(0.06, rel=0.06)

    moving, confinement = draws[0].moving, draws[0].confinement
    assert moving[:3].tolist() == [0, 1, 2] and 3 not in moving and np.array_equal(moving[3::2] + 1, moving[4::2])
    rows = positions[moving] + rng.normal(0, 0.1, (len(moving), 3))
    forces = np.zeros_like(rows)

    def expected(rows):
        stretches = np.array([rows[:2].mean(axis=0), rows[2]]) - confinement.centres
        return KT * (heights(confinement.centres, rows[3::2]).sum() + (stretches**2).sum() / (2 * 0.06**2))

    assert region.confine(confinement, KT, rows, 1.0, forces) == pytest.approx(expected(rows))
    nudge = rng.normal(0, 1e-6, rows.shape)
    assert np.vdot(forces, 2 * nudge) == pytest.approx(expected(rows - nudge) - expected(rows + nudge), rel=1e-5)


STIFFNESS, LARGE, GROUP_MASS, SLOPE = 250.0, 101, 2.0, 6.0


def bead_and_group():
    """A bead in a well, and far from it a large light group, whose centre is in a well as stiff."""
    system = particles(10, *[GROUP_MASS / LARGE] * LARGE)
    wells = openmm.CustomExternalForce("k/2*(x^2 + y^2 + (z - height)^2)")
    wells.addPerParticleParameter("k")
    wells.addPerParticleParameter("height")
    wells.addParticle(0, [STIFFNESS, 0])
    for atom in range(1, 1 + LARGE):
        wells.addParticle(atom, [STIFFNESS / LARGE, 30])
    system.addForce(wells)
    return app.Topology(), system, np.array([[0, 0, 0]] + [[0, 0, 30]] * LARGE, dtype=float)


HELD = Expression(f"y1*exp({SLOPE}*x1) + x2", [0, list(range(1, 1 + LARGE))])


def test_the_force_on_the_anchors_alone_has_the_mean_force_as_its_mean():
    """Both sides are sums over a grid in the bead's x and y, which then fix the group's x. The metric's term is 5."""
    target = 0.15
    simulation = simulate(bead_and_group(), (HELD, None), timestep=0.02, local_moves=0.3)
    sampler = with_cycle(simulation, (0.3, 16, 8))
    observe = simulation._driver.local_moves.draw(0).observe
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-0.36, 0.36, 19)] * 2))

    def density(value):
        metric = np.exp(2 * SLOPE * x) * (1 + (SLOPE * y) ** 2) / 10 + 1 / GROUP_MASS
        return np.exp(-STIFFNESS / 2 * (x**2 + y**2 + (value - y * np.exp(SLOPE * x)) ** 2) / KT) * np.sqrt(metric)

    weights = density(target) / density(target).sum()
    found = 0.0
    sampler.manifold.targets[0] = target
    for place in np.flatnonzero(weights > 1e-5):
        sampler.positions[0, :2] = x[place], y[place]
        sampler.positions[1:, 0] = target - y[place] * np.exp(SLOPE * x[place])
        sampler.manifold.linearize(sampler.metric, sampler.point)
        sampler.evaluate()
        found += weights[place] * observe(sampler, sampler.current, sampler.rng)[FORCES]
    exact = -KT * np.log(density(target + 1e-4).sum() / density(target - 1e-4).sum()) / 2e-4
    assert found == pytest.approx(exact, abs=0.4)


def test_forces_on_a_group_that_stands_still_add_no_noise():
    """The bead's x is then fixed too, and the sample is the force on it alone. The group's would be the opposite."""
    held = Expression("x1 - x2", [0, list(range(1, 1 + LARGE))])
    simulation = simulate(bead_and_group(), (held, 0.0), timestep=0.02, local_moves=0.3)
    sampler = with_cycle(simulation, (0.3, 16, 8))
    for _ in range(5):
        force = sampler.sample_one()[OBSERVATION + FORCES]
        assert force == pytest.approx(STIFFNESS * sampler.positions[0, 0], abs=0.01) and abs(force) > 0.1


def test_the_test_makes_up_for_the_metric_of_atoms_that_stand_still():
    """The whole chain has the density √G, and the region's √G', which lacks the group's term. Here Ṽ is V."""
    simulation = simulate(bead_and_group(), (HELD, 0.0), timestep=0.02, local_moves=0.3)
    sampler = with_cycle(simulation, (0.3, 16, 8))

    def log_ratio(bead):
        of_bead = np.exp(2 * SLOPE * bead[0]) * (1 + (SLOPE * bead[1]) ** 2) / 10
        return np.log1p(1 / GROUP_MASS / of_bead)

    changes = []
    for _ in range(5):
        before = log_ratio(sampler.positions[0])
        cheap = simulation._driver.local_moves.draw(0)
        excursion = two_level.Excursion(sampler, cheap, 16, 8)
        excursion.run(observing=False)
        changes.append((excursion.last_change, -KT / 2 * (log_ratio(cheap.sampler.positions[0]) - before)))
    found, expected = np.transpose(changes)
    assert cheap.moving.tolist() == [0] and np.abs(expected).max() > 0.3
    assert found == pytest.approx(expected, abs=1e-6)
