"""Heavier hydrogens together with the matrices and with reflection."""

import io

import numpy as np
import pytest
from models import KT, TRIMER_C, simulate, trimer

from omm_ghmc import Angle, ConstraintReporter, Expression, GHMCError

ANGLE = Angle(0, 1, 2)


def logged_weight(angle, file, **keywords):
    topology, system, positions = trimer(rigid=True)
    positions[2] = 0.15 * np.array([np.cos(angle), np.sin(angle), 0])
    simulation = simulate((topology, system, positions), (ANGLE, angle), steps_per_proposal=1, **keywords)
    simulation.reporters.append(ConstraintReporter(file, 1))
    simulation.step(3)
    return np.genfromtxt(file, delimiter=",", skip_header=1, names=True)["weight"]


@pytest.mark.parametrize("hydrogen", [15, "none"])
def test_the_reporter_gives_the_weight_of_the_systems_masses_with_a_friction_matrix(hydrogen, tmp_path):
    """For the rigid trimer, Z is a function of the angle alone. Its closed form follows from G's nine entries."""
    for angle in (np.pi / 6, np.pi / 2):
        first, middle, last = 1 / 30, 1 / 2, 1 / 20
        cosine, sine = np.cos(angle), np.sin(angle)
        gram = np.array(
            [
                [first + middle, middle * cosine, -middle * sine],
                [middle * cosine, last + middle, -middle * sine],
                [-middle * sine, -middle * sine, first + last + 2 * middle * (1 - cosine)],
            ]
        )
        exact = 0.15 * np.sqrt(np.linalg.det(gram[:2, :2]) / np.linalg.det(gram))
        keywords = {"friction_matrix": 20 * np.eye(9), "sampling_hydrogen_mass": hydrogen}
        assert logged_weight(angle, tmp_path / f"{angle}.csv", **keywords) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    "keywords",
    [{"friction_matrix": 100 * np.eye(9)}, {"walls": "reflect", "inequalities": [(Expression("z1", [0]), -0.3, None)]}],
    ids=["friction_matrix", "reflection"],
)
def test_the_metropolis_test_makes_up_for_the_sampling_masses(keywords):
    """The angle has the density sin θ √(1 - c cos² θ), where c depends on the masses: here 30, 11 and 11."""
    simulation = simulate(
        trimer(rigid=True), timestep=0.05, steps_per_proposal=2, scheme="hmc", sampling_hydrogen_mass=15, **keywords
    )
    squares, energies = [], []
    for _ in range(20):
        squares.append(np.cos(simulation.trace(ANGLE, 6)[-1]) ** 2)
        energies.append(simulation._driver.sampler.current.energy)
    sampling_c = 30 * 11 / (41 * 22)
    exact = -KT / 2 * np.log((1 - TRIMER_C * np.array(squares)) / (1 - sampling_c * np.array(squares)))
    assert np.ptp(exact) > 0.1 and np.ptp(energies - exact) < 1e-6


def test_a_mass_matrix_takes_heavier_hydrogens_neither_from_the_user_nor_from_a_checkpoint():
    with pytest.raises(GHMCError, match="does not go with"):
        simulate(trimer(rigid=True), mass_matrix=np.eye(9), sampling_hydrogen_mass=15)
    file = io.BytesIO()
    simulate(trimer(rigid=True), timestep="auto", sampling_hydrogen_mass=15).saveCheckpoint(file)
    simulation = simulate(trimer(rigid=True), timestep="auto", mass_matrix=np.eye(9))
    simulation.loadCheckpoint(io.BytesIO(file.getvalue()))
    assert simulation._driver.sampler.masses.tolist() == [30, 2, 20]
