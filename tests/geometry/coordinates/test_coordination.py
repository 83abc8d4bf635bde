"""The coordination number, against its formula summed over images by brute force, and against a closed form."""

import itertools

import numpy as np
import pytest
from jobfiles import ALANINE, job
from models import KT, deviation, integrate, pair, pair_energy, particles, simulate, water
from openmm import unit

from omm_ghmc import CoordinationNumber, Distance, GHMCError, GHMCIntegrator, GHMCWarning, Restraint
from omm_ghmc.geometry.coordinates.base import Particles
from omm_ghmc.geometry.coordinates.partial import Rows, on_rows
from omm_ghmc.geometry.coordinates.table import CoordinateSet

NO_BOX = np.zeros((3, 3))
SMALL_BOX = np.array([[0.5, 0, 0], [0.25, 0.45, 0], [-0.1, 0.2, 0.4]])
POSITIONS = np.random.default_rng(0).uniform(-0.3, 0.6, (6, 3))


def applied(coordinates, box=NO_BOX, count=6):
    return CoordinateSet(coordinates, Particles(np.ones(count), np.arange(count), box, {}, {}))


def by_formula(number, positions, box=NO_BOX, radius=9.0):
    """Sum the images within a sphere, and integrate the leading term beyond it."""
    reach = int(radius / box.diagonal().min() * 1.4) + 3 if box.any() else 0
    shifts = (np.indices([2 * reach + 1] * 3).reshape(3, -1).T - reach) @ box
    total = 0.0
    for i, j in itertools.product(number.a, number.b):
        if i != j:
            r = np.linalg.norm(positions[j] - positions[i] + shifts, axis=1)
            s = r[r < radius] / number.r0
            total += np.sum((1 - s**number.n) / (1 - s**number.m))
            if box.any():
                decay = number.m - number.n
                total += 4 * np.pi * number.r0**decay * radius ** (3 - decay) / (decay - 3) / np.linalg.det(box)
    return total


@pytest.mark.parametrize(("n", "m"), [(6, 12), (8, 14), (3, 9), (5, 12), (1, 2)])
def test_without_a_box_it_is_the_formula(n, m):
    number = CoordinationNumber([0, 3, 1], [1, 2, 3, 5], r0=0.4, n=n, m=m)
    assert applied([number]).values(POSITIONS)[0] == pytest.approx(by_formula(number, POSITIONS), rel=1e-12)


@pytest.mark.parametrize(("n", "m"), [(6, 12), (5, 12), (12, 30)])
def test_a_cell_smaller_than_the_reach_counts_all_images(n, m):
    number = CoordinationNumber(0, [0, 1, 2], r0=0.3, n=n, m=m)
    moved = POSITIONS + np.random.default_rng(1).integers(-9, 9, (6, 3)) @ SMALL_BOX
    expected = by_formula(number, POSITIONS, SMALL_BOX)
    assert applied([number], SMALL_BOX).values(moved)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("box", [NO_BOX, SMALL_BOX, 5 * SMALL_BOX], ids=["none", "small", "large"])
def test_the_gradient_is_that_of_the_value(box):
    numbers = [CoordinationNumber([4, 0], [0, 1, 4], r0=0.3, n=5), CoordinationNumber(2, [1, 5], r0=0.2)]
    together = applied([numbers[0], Distance(0, 1), numbers[1]], box)
    _, gradients = together.values_and_gradients(POSITIONS)
    direction = np.random.default_rng(2).normal(size=POSITIONS.shape)
    slopes = (together.values(POSITIONS + 1e-6 * direction) - together.values(POSITIONS - 1e-6 * direction)) / 2e-6
    claimed = [np.vdot(gradient, direction[atoms]) for gradient, atoms in zip(gradients, together.atoms, strict=True)]
    assert claimed == pytest.approx(slopes, rel=1e-6)


@pytest.mark.parametrize(("n", "m"), [(6, 12), (5, 12)])
def test_a_pair_exactly_at_r0_has_the_limits_of_the_formula(n, m):
    number = applied([CoordinationNumber(0, 1, r0=0.25, n=n, m=m)], count=2)
    (value,), (gradient,) = number.values_and_gradients(np.array([[0, 0, 0], [0.25, 0, 0]]))
    assert value == pytest.approx(n / m)
    assert gradient[1] == pytest.approx([n * (n - m) / (2 * m * 0.25), 0, 0])


def test_many_pairs_are_summed_more_roughly():
    positions = np.random.default_rng(3).uniform(0, 2, (400, 3))
    number = CoordinationNumber(0, range(400), r0=0.3)
    expected = by_formula(number, positions, 2 * np.eye(3), radius=5)
    assert applied([number], 2 * np.eye(3), 400).values(positions)[0] == pytest.approx(expected, abs=3e-3)


def test_it_is_smooth_while_an_atom_crosses_the_whole_box():
    number = applied([CoordinationNumber(0, 1, r0=0.1)], 1.2 * np.eye(3), count=2)
    places = np.linspace(0.45, 1.95, 1501)
    results = [number.values_and_gradients(np.array([[0, 0, 0], [x, 0.4, 0.1]])) for x in places]
    values = np.array([value[0] for value, _ in results])
    slopes = np.array([gradient[0][1, 0] for _, gradient in results])
    assert np.diff(values) == pytest.approx(0.001 * (slopes[1:] + slopes[:-1]) / 2, abs=1e-10)


@pytest.mark.parametrize("far", [np.nan, np.inf, 1e200])
def test_a_position_that_is_not_finite_gives_nan(far):
    number = applied([CoordinationNumber(0, 1, r0=0.3)], SMALL_BOX, count=2)
    assert np.isnan(number.values(np.array([[0, 0, 0], [0, far, 0]]))[0])


def test_a_local_move_sees_the_atoms_that_stand_still():
    whole = applied([CoordinationNumber([0, 2], [1, 2, 3, 4], r0=0.3)], SMALL_BOX)
    rows = Rows(POSITIONS, np.array([2, 4]))
    (partial,) = on_rows([whole], rows)
    (value,), (gradient,) = partial.values_and_gradients(rows.positions)
    (expected,), (expected_gradient,) = whole.values_and_gradients(POSITIONS)
    assert value == pytest.approx(expected) and gradient[:2] == pytest.approx(expected_gradient[[2, 4]])


def test_the_profile_of_a_pair_through_r0_is_the_closed_form():
    values = np.linspace(0.3, 0.7, 9)
    r = 0.35 * (1 / values - 1) ** (1 / 6)
    slope = r / (6 * values * (1 - values))  # |dr/dξ|
    profile = integrate(pair(), CoordinationNumber(0, 1, r0=0.35), values, steps=8000, timestep=0.004)
    assert profile.error.max() < 0.1
    assert deviation(profile, pair_energy(r) - KT * np.log(r**2 * slope)) < 4


def test_it_is_held_among_rigid_waters_but_not_at_constant_pressure():
    model = water()
    number = CoordinationNumber(0, range(0, len(model[2]), 3), r0=0.3)
    box = 1.3 * np.eye(3)
    start = by_formula(number, model[2], box, radius=4)
    simulation = simulate(model, (number, start), timestep=0.0005, steps_per_proposal=2, platform="Reference")
    simulation.step(10)
    moved = simulation.context.getState(positions=True).getPositions(asNumpy=True)._value
    assert np.abs(moved - model[2]).max() > 1e-3
    assert by_formula(number, moved, box, radius=4) == pytest.approx(start, abs=1e-3)
    with pytest.raises(GHMCError, match="constant pressure"):
        simulate(model, (number, start), pressure=1, platform="Reference")
    simulate(model, restraints=[Restraint(number, 10, target=start)], pressure=1, platform="Reference")


def test_a_job_file_has_it(tmp_path):
    tail = '[sampling]\ntemperature = "300 K"\nsteps = 99\n[[coordinate]]\nvalues = [2.5, 2.8]\n'
    keys = ALANINE + 'forcefield = "amber14-all.xml"'
    call = job(tmp_path, keys, tail + 'coordination = [1, "element H and resid 0"]\nr0 = "1.5 Å"\nm = 14')
    assert repr(call.coordinate[0]) == "CoordinationNumber(1, [0, 2, 3], r0=0.15, n=6, m=14)"
    with pytest.raises(GHMCError, match="two groups and r0"):
        job(tmp_path, keys, tail + "coordination = [1, 2]")
    with pytest.raises(GHMCError, match="only coordination takes r0"):
        job(tmp_path, keys, tail + 'distance = [1, 2]\nr0 = "1 Å"')


def test_what_cannot_work_is_refused():
    with pytest.raises(GHMCError, match="n < m"):
        CoordinationNumber(0, 1, r0=0.3, n=12, m=6)
    with pytest.raises(GHMCError, match="no pair"):
        CoordinationNumber(0, [0], r0=0.3)
    with pytest.raises(GHMCError, match="r0"):
        CoordinationNumber(0, 1, r0=3 * unit.degree)
    with pytest.warns(GHMCWarning, match="If that is Å"):
        CoordinationNumber(0, 1, r0=3)
    with pytest.raises(GHMCError, match="infinite"):
        applied([CoordinationNumber(0, 1, r0=0.3, m=9)], SMALL_BOX)
    with pytest.raises(GHMCError, match="uses atom 6"):
        applied([CoordinationNumber(0, 6, r0=0.3)])
    with pytest.raises(GHMCError, match="always above 0"):
        simulate(pair(), (CoordinationNumber(0, 1, r0=0.3), 0))
    with pytest.raises(GHMCError, match="GHMCSimulation"):
        GHMCIntegrator(
            particles(1, 1), temperature=300, timestep=0.002, constraints=[(CoordinationNumber(0, 1, r0=0.3), 0.5)]
        )
