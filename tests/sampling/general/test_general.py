"""Reflection at walls, and full mass and friction matrices."""

import numpy as np
import pytest
from models import KT, assert_mean, external, mean_and_error, particles, positions_of, simulate, trimer, velocities_of
from openmm import app
from scipy.linalg import null_space

from omm_ghmc import Angle, ConstraintReporter, Expression, GHMCError, profile_from_logs
from omm_ghmc.sampling.general.chain import State
from omm_ghmc.sampling.general.reflection import Drift

SPHERE = Expression("x1^2 + y1^2 + z1^2", [0]), 1.0
TILTED, X = Expression("0.6*x1 + 0.8*z1", [0]), Expression("x1", [0])
MASS = np.array([[3.0, 1.2, -0.5], [1.2, 1.0, 0.3], [-0.5, 0.3, 9.0]])
FRICTION = np.array([[4.0, -1.0, 0.5], [-1.0, 9.0, 2.0], [0.5, 2.0, 3.0]])
START = np.array([[0.18, np.sqrt(0.91), 0.24]])


def on_the_sphere(energy="4*x", **keywords):
    system = particles(2)
    external(system, energy)
    return simulate((app.Topology(), system, START), SPHERE, **{"steps_per_proposal": 1, "timestep": 0.2} | keywords)


def sphere_mean(function, density):
    """By a grid that is uniform in area, about the tilted axis."""
    h, angle = np.meshgrid(np.linspace(-1, 1, 4001)[1::2], np.linspace(0, 2 * np.pi, 200, endpoint=False))
    q = h[..., None] * [0.6, 0, 0.8] + np.sqrt(1 - h**2)[..., None] * (
        np.cos(angle)[..., None] * [0.8, 0, -0.6] + np.sin(angle)[..., None] * [0, 1, 0]
    )
    return np.average(function(q), weights=density(q, h))


def test_between_close_tilted_walls_reflection_is_exact_and_accepts_what_rejection_cannot():
    keywords = {"inequalities": [(TILTED, 0.28, 0.32)], "timestep": 0.06, "steps_per_proposal": 6, "scheme": "hmc"}
    rejecting, reflecting = on_the_sphere(**keywords), on_the_sphere(walls="reflect", **keywords)
    rejecting.step(3000)
    values = reflecting.trace([X, TILTED], 6000)
    assert rejecting.statistics.acceptance < 0.12 and reflecting.statistics.acceptance > 0.9
    exact = sphere_mean(lambda q: q[..., 0], lambda q, h: np.exp(-4 * q[..., 0] / KT) * (np.abs(h - 0.3) < 0.02))
    assert_mean(values[:, 0], exact, cap=0.08)
    assert_mean(np.abs(values[:, 1] - 0.3), 0.01, cap=0.0003)


def reflected_step(sampler, q, v):
    forces = np.array([[-4.0, 0, 0]])
    end = sampler.rattle(State(sampler.space.frame(q), v, forces, 0.0), sampler.chain.stages[0])
    return end.frame.positions, end.velocities


@pytest.mark.parametrize("mass", [None, MASS])
@pytest.mark.parametrize("walls", [[(TILTED, None, 0.45)], [(TILTED, 0.2, 0.37), (X, 0.1, None)]])
def test_a_reflected_step_is_reversible_and_keeps_the_measure(walls, mass, monkeypatch):
    simulation = on_the_sphere(
        inequalities=walls,
        walls="reflect",
        mass_matrix=mass,
        timestep=0.3,
        newton_tolerance=1e-12,
        reverse_tolerance=1e-8,
    )
    simulation.step(0)
    sampler, matrix, hits = simulation._driver.sampler, 2 * np.eye(3) if mass is None else mass, []
    reflect = Drift._reflected
    monkeypatch.setattr(Drift, "_reflected", lambda *given: hits.append(1) or reflect(*given))

    def from_chart(state):
        """Longitude, height and their momenta are canonical, so the measure is their volume."""
        angle, z = state[:2]
        radius = np.sqrt(1 - z**2)
        q = np.array([radius * np.cos(angle), radius * np.sin(angle), z])
        tangents = np.array([[-q[1], q[0], 0], [-z * q[0] / radius**2, -z * q[1] / radius**2, 1]])
        return q, tangents, np.linalg.solve(tangents @ matrix @ tangents.T, state[2:]) @ tangents

    def to_chart(q, v):
        place = np.array([np.arctan2(q[1], q[0]), q[2]])
        return np.append(place, from_chart(np.append(place, [0, 0]))[1] @ matrix @ v)

    def stepped(state):
        q, _, v = from_chart(state)
        return to_chart(*(part[0] for part in reflected_step(sampler, q[None], v[None])))

    start = to_chart(START[0], null_space(START) @ [0.3, 0.2] + np.cross(np.cross(START[0], [0.4, 0, 1.3]), START[0]))
    end = stepped(start)
    assert len(hits) >= 2 * len(walls)  # the reverse check has them too
    assert stepped(end * [1, 1, -1, -1]) == pytest.approx(start * [1, 1, -1, -1], abs=1e-8)
    jacobian = [(stepped(start + h) - stepped(start - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert np.linalg.det(jacobian) == pytest.approx(1, abs=1e-5)


def test_a_narrow_corner_and_a_huge_step_are_counted_rejections():
    wedge = [(Expression("z1 - 0.24 + 0.001*(x1 - 0.17)", [0]), 0, None), (Expression("z1", [0]), None, 0.24000001)]
    for timestep in (0.1, 50):
        simulation = on_the_sphere(inequalities=wedge, walls="reflect", timestep=timestep)
        simulation.step(40)
        assert simulation.statistics.proposals == 40 > simulation.statistics.accepted
        assert 0.2399 < positions_of(simulation)[0, 2] <= 0.24000001


@pytest.mark.parametrize(
    "keywords",
    [
        {"friction": 3},
        {"friction_matrix": FRICTION},
        {"friction_matrix": FRICTION, "scheme": "lie-trotter"},
        {"scheme": "hmc"},
    ],
)
def test_a_full_mass_matrix_gives_its_own_density_whatever_the_friction(keywords):
    """Against area on the sphere, the paper's measure has the density √(nᵀ M⁻¹ n)."""
    simulation = on_the_sphere("0", mass_matrix=MASS, timestep=0.4, **keywords)
    samples = simulation.trace(Expression("x1*y1", [0]), 7000)
    exact = sphere_mean(
        lambda q: q[..., 0] * q[..., 1], lambda q, _: np.einsum("...i,ij,...j", q, np.linalg.inv(MASS), q) ** 0.5
    )
    assert_mean(samples, exact, cap=0.012)
    assert abs(exact) > 6 * mean_and_error(samples)[1]
    v = velocities_of(simulation)[0]
    assert simulation.integrator.computeSystemTemperature()._value == pytest.approx(300 * v @ MASS @ v / (2 * KT))


def test_a_diagonal_matrix_gives_the_step_and_the_observation_of_ordinary_masses():
    held, diagonal = (Angle(0, 1, 2), 1.6), np.diag(np.repeat([30, 2, 20], 3))
    ordinary, dense = (
        simulate(trimer(True), held, steps_per_proposal=1, friction=0, timestep=0.02, **k)
        for k in ({}, {"mass_matrix": diagonal})
    )
    ordinary.equilibrate(50)
    dense.context.setState(ordinary.context.getState(positions=True, velocities=True))
    ordinary.step(5)
    dense.step(5)
    assert dense.statistics.accepted == 5 and positions_of(dense) == pytest.approx(positions_of(ordinary), abs=1e-9)
    assert dense._driver.sampler.observe() == pytest.approx(ordinary._driver.sampler.observe(), rel=1e-5)


def test_the_reporter_gives_the_profile_that_no_mass_changes(tmp_path):
    root = np.random.default_rng(1).normal(size=(3, 3))
    radii, system = np.array([0.3, 0.35, 0.4, 0.45]), particles(2)
    external(system, "0")
    for i, radius in enumerate(radii):
        held = Expression("sqrt(x1^2 + y1^2 + z1^2)", [0]), radius
        model, mass = (app.Topology(), system, radius * START), root @ root.T + np.eye(3)
        simulation = simulate(model, held, mass_matrix=mass, timestep=0.1, steps_per_proposal=1, scheme="hmc", seed=i)
        simulation.reporters.append(ConstraintReporter(tmp_path / f"{i}.csv", 1))
        simulation.step(1200)
    profile = profile_from_logs(tmp_path.glob("*.csv"))
    difference, error = profile.difference(0.3, 0.45)
    assert error < 0.15 and abs(difference + 2 * KT * np.log(1.5)) < 4 * error


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"mass_matrix": np.eye(2)}, r"needs \(3, 3\)"),
        ({"mass_matrix": np.triu(MASS)}, "not symmetric"),
        ({"friction_matrix": MASS - np.eye(3)}, "not positive definite"),
        ({"friction_matrix": FRICTION, "friction": 2}, "Give one"),
        ({"mass_matrix": MASS, "scheme": "unadjusted"}, "exact scheme"),
        ({"walls": "bounce"}, "Unknown walls"),
    ],
)
def test_bad_matrices_are_refused(keywords, message):
    with pytest.raises(GHMCError, match=message):
        on_the_sphere(**keywords)


def test_too_large_a_matrix_is_refused():
    with pytest.raises(GHMCError, match="up to 3,000 degrees of freedom"):
        simulate((app.Topology(), particles(*[1] * 1001), None), mass_matrix=np.eye(3))
