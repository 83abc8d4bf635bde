"""Profile.rate against quadratures of the flux, and its error, warnings and refusals."""

import pickle
import warnings

import numpy as np
import openmm
import pytest
from barrier_models import parabola
from models import KT, external, integrate, particles, simulate, trimer
from openmm import app
from openmm.unit import angstrom, degrees
from scipy import constants
from scipy.integrate import quad

from omm_ghmc import (
    Angle,
    ConstraintReporter,
    Distance,
    Expression,
    GHMCError,
    Statistics,
    profile_from_logs,
    slow_growth,
)
from omm_ghmc.estimators.core.estimates import Series
from omm_ghmc.estimators.profiles.assembly import assemble
from omm_ghmc.geometry.coordinates.label import Label

LENGTHS = np.linspace(0.26, 0.74, 25)
TOP = 0.5
WELLS = [(0.26, TOP), (TOP, 0.74)]
REDUCED_MASS = 3 * 25 / 28
BRIEF = {"scheme": "hmc", "timestep": 0.01, "equilibration_steps": 100}


def double_well():
    system = particles(3, 25)
    force = openmm.CustomBondForce("16*(u^2 - 1)^2 + 2*u; u = (r - 0.5)/0.15")
    force.addBond(0, 1)
    system.addForce(force)
    return app.Topology(), system, np.array([[0, 0, 0], [0.35, 0, 0]])


def rate_of_double_well(well):
    def density(r):
        u = (r - 0.5) / 0.15
        return r**2 * np.exp(-(16 * (u**2 - 1) ** 2 + 2 * u) / KT)

    return np.sqrt(KT / (2 * np.pi * REDUCED_MASS)) * density(TOP) / quad(density, *well)[0]


def assert_rate(found, exact, cap):
    rate, error = found
    assert error < cap * exact
    assert abs(rate - exact) < 4 * error


@pytest.mark.filterwarnings("error::omm_ghmc.GHMCWarning")
@pytest.mark.parametrize("power, keywords", [(1, {}), (3, {"sampling_masses": [12, 12]})])
def test_a_double_well_has_one_rate_along_r_and_its_cube(power, keywords):
    coordinate = Distance(0, 1) if power == 1 else Expression("distance(p1,p2)^3", [0, 1])
    profile = integrate(double_well(), coordinate, LENGTHS**power, steps=3500, **BRIEF, **keywords)
    for well in WELLS:
        arguments = TOP**power, np.power(well, power)
        exact = rate_of_double_well(well)
        assert_rate(profile.rate(*arguments), exact, cap=0.03)
        activation, error = profile.activation_free_energy(*arguments)
        eyring = -KT * np.log(constants.h * exact * 1e12 / (constants.k * 300))
        assert error < 0.03 * KT and abs(activation - eyring) < 4 * error


def test_slow_growth_gives_that_rate_too():
    keywords = {"temperature": 300, "steps": 600, "pulls": 24, "timestep": 0.01, "equilibration_steps": 100, "seed": 1}
    profile = slow_growth(*double_well(), Expression("distance(p1,p2)^3", [0, 1]), LENGTHS**3, **keywords)
    profile = pickle.loads(pickle.dumps(profile))
    assert_rate(profile.rate(TOP**3, np.power(WELLS[0], 3)), rate_of_double_well(WELLS[0]), cap=0.15)


def test_either_way_round_a_circle_on_which_the_fixman_term_varies():
    system = particles(12)
    external(system, "16*(x/r)^2 + 2*y/r + 2000*(r - 0.3 - 0.1*x/r)^2 + 2000*z^2; r = sqrt(x^2 + y^2)")
    angle = Expression("atan2(y1,x1)", [0], 360 * degrees)
    model = app.Topology(), system, np.array([[0.4, 0, 0]])
    profile = integrate(model, angle, np.arange(-180, 180, 20) * degrees, steps=6000, **BRIEF)

    radii = np.linspace(0, 1, 1001)

    def on_ray(a):
        return np.exp(-(8 * (1 + np.cos(2 * a)) + 2 * np.sin(a) + 2000 * (radii - 0.3 - 0.1 * np.cos(a)) ** 2) / KT)

    # Upwards through the seam, downwards through it, and from a range that is written beyond a full turn.
    for barrier, low, high in [(180, 0, 180), (180, 180, 0), (0, 360, 540)]:
        flux = np.sqrt(KT / (2 * np.pi * 12)) * on_ray(np.radians(barrier)).sum()
        population = quad(lambda a: radii @ on_ray(a), np.radians(low), np.radians(low + 180))[0]
        assert_rate(profile.rate(barrier * degrees, (low, high) * degrees), flux / population, cap=0.05)
    with pytest.raises(GHMCError, match="inside the reactants' range.*runs upwards"):
        profile.rate(180 * degrees, (90, -90) * degrees)


def drawn_profile(height, values=None, rng=None):
    """Of F = height kT (x² - 1)². With `rng`, the weights are noisy, and the forces follow them."""
    windows = []
    for x in np.linspace(-1.6, 1.6, 9) if values is None else values:
        noise = rng.normal(size=128) if rng else np.zeros(128)
        columns = [np.ones(128), np.exp(0.8 * noise), 4 * height * KT * x * (x**2 - 1) + 2 * noise]
        windows.append(([x], [Series(np.ones(128), np.column_stack(columns), Statistics())]))
    return assemble([Label("x", "nm", None, False)], windows, 300)


def test_the_error_is_the_scatter_between_runs():
    """The Fixman term at the barrier cancels. To count it, as the error of a difference does, is 1.7 times too much."""
    rng = np.random.default_rng(0)
    profiles = [drawn_profile(6, rng=rng) for _ in range(60)]
    values, errors = np.transpose([profile.activation_free_energy(0, (-1.6, 0)) for profile in profiles])
    assert 0.75 < values.std(ddof=1) / errors.mean() < 1.25
    rate, error = profiles[0].rate(0, (-1.6, 0))
    assert error / rate == pytest.approx(errors[0] / KT)
    assert profiles[0].rate(0 * angstrom, (-16, 0) * angstrom) == pytest.approx((rate, error))


@pytest.mark.parametrize(
    "height, first, barrier, reactants, expected",
    [
        (6, -1.6, 0, (-1.6, 0), None),
        (6, -1.6, 0, (0.3, 1.5), None),
        (6, -1.1, 0, (-1.1, 0), "cut off by the grid: at x = -1.1 nm"),
        (6, -1.6, 0, (0, 1.1), "cut off by the range that was named: at x = 1.1 nm"),
        (2, -1.6, 0, (-1.6, 0), "only 2.0 kT above"),
        (6, -1.6, -0.4, (-1.6, -0.4), "not the top of the barrier, which is 1.8 kT higher, near x = 0 nm"),
        (6, -1.6, 0.4, (-1.6, 0.4), "not the top"),
    ],
)
def test_warnings(height, first, barrier, reactants, expected):
    profile = drawn_profile(height, np.arange(first, 1.61, 0.1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        profile.rate(barrier, reactants)
    assert [expected in str(warning.message) for warning in caught] == ([True] if expected else [])


@pytest.mark.parametrize(
    "barrier, reactants, message",
    [
        (0, (-1, 1), "inside the reactants' range"),
        (0, (0, -1), "low end below"),
        (0, -1, r"range \(low, high\)"),
        ((0, 1), (-1, 0), "one value"),
        (2, (-1, 0), "The barrier is not within the windows"),
        (0, (-2, 0), "range is not within the windows"),
        (0 * degrees, (-1, 0), "needs a unit such as nanometer"),
        (None, (-1, 0), "must be a number"),
    ],
)
def test_bad_arguments(barrier, reactants, message):
    with pytest.raises(GHMCError, match=message):
        drawn_profile(6).rate(barrier, reactants)


def test_profiles_whose_fixman_term_is_not_the_coordinates_own_have_no_rate(tmp_path):
    first, second = Expression("x1", [0], name="a"), Expression("x1", [1], name="b")
    values = [-0.02, 0, 0.02]
    short = {"steps": 40, "timestep": 0.005, "equilibration_steps": 10, "walkers": 1}
    surface = integrate(parabola(), [first, second], [values, values], **short)
    conditional = integrate(parabola(), first, values, constraints=[(second, 0)], **short)
    simulation = simulate(trimer(rigid=True), (Angle(0, 1, 2), np.pi / 2), mass_matrix=np.eye(9), steps_per_proposal=1)
    simulation.reporters.append(ConstraintReporter(tmp_path / "log.csv", 1))
    simulation.step(4)
    for profile, reason in [
        (surface, "along one coordinate"),
        (surface.marginal(0), "along one coordinate"),
        (conditional, "further constraints"),
        (profile_from_logs([tmp_path / "log.csv"]), "System's masses"),
    ]:
        with pytest.raises(GHMCError, match=reason):
            profile.rate(0, (-0.02, 0))
