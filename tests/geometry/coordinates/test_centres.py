"""Displacement, distances in a plane, and the centres of groups as large as a membrane."""

import mdtraj
import numpy as np
import openmm
import pytest
from models import KT, assert_profile, integrate, pair, pair_energy, particles, positions_of, simulate, slab, springs
from openmm import app

from omm_ghmc import Displacement, Distance, Expression, GHMCError, GHMCIntegrator, GHMCWarning, compute_coordinate
from omm_ghmc.geometry.coordinates.force import ForceEvaluator
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model

SLAB, HEADS, SOLUTE = range(128), range(0, 128, 2), 128
RECTANGULAR, TRICLINIC = np.diag([3, 3, 6.5]), np.array([[3, 0, 0], [1.5, 2.6, 0], [0.9, -0.7, 6.5]])
SHUFFLED = np.random.default_rng(3).permutation(64)


def as_trajectory(model, box):
    frames = mdtraj.Trajectory(model[2][None], mdtraj.Topology.from_openmm(model[0]))
    frames.unitcell_vectors = box[None].astype(np.float32)
    return frames


@pytest.mark.parametrize("box", [RECTANGULAR, TRICLINIC])
@pytest.mark.parametrize("order", [None, SHUFFLED])
@pytest.mark.parametrize("shift", [0.0, 1.0, 3.25, 5.9])
def test_a_slab_has_its_true_centre_wherever_it_lies_and_however_it_is_listed(shift, order, box):
    model = slab(shift, order, box, mass=14)
    for group in (SLAB, HEADS):
        for coordinate in (Displacement(group, SOLUTE, "z"), Distance(group, SOLUTE, axes="z")):
            assert simulate(model, (coordinate, None)).coordinate_values() == pytest.approx([1.1], abs=1e-12)
            assert compute_coordinate(coordinate, as_trajectory(model, box)) == pytest.approx([1.1], abs=1e-5)
        difference = Expression("z1-z2", [SOLUTE, group])
        assert simulate(model, (difference, None)).coordinate_values() == pytest.approx([1.1], abs=1e-12)


@pytest.mark.parametrize(
    "coordinate", [Distance(SLAB, SOLUTE), Displacement(SLAB, SOLUTE, "x"), Expression("y1-y2", [SOLUTE, SLAB])]
)
def test_a_centre_along_an_axis_that_the_group_fills_is_refused(coordinate):
    model = slab(1.0, mass=14)
    for attempt in (
        lambda: simulate(model, (coordinate, None)).step(1),
        lambda: integrate(model, coordinate, [0.5, 0.6]),
        lambda: compute_coordinate(coordinate, as_trajectory(model, RECTANGULAR)),
    ):
        with pytest.raises(GHMCError, match="fills the periodic box along .* Displacement"):
            attempt()


def test_raw_components_of_a_group_that_lies_together_are_not_wrapped():
    model = slab(3.25, mass=14)
    model[2][SOLUTE, 2] = 8.0
    with pytest.warns(GHMCWarning, match="is 4.75 with its molecules as they are written"):
        assert simulate(model, (Expression("z1-z2", [SOLUTE, SLAB]), None)).coordinate_values() == pytest.approx([4.75])


@pytest.mark.parametrize("coordinate", [Displacement(0, 1, "x"), Displacement(0, 1, "Z"), Distance(0, 1, axes="yx")])
def test_components_of_the_nearest_image_and_their_gradients(coordinate):
    model = Model(*slab(box=TRICLINIC, mass=14)[:2])
    positions, gap = np.zeros((129, 3)), np.array([0.4, -0.9, -1.7])
    positions[1] = gap + [1, -2, 1] @ TRICLINIC
    (value,), (gradient,) = CoordinateSet([coordinate], model.particles).values_and_gradients(positions)
    assert value == pytest.approx({"x": 0.4, "z": -1.7, "xy": np.hypot(0.4, 0.9)}[coordinate.axes])
    in_openmm = ForceEvaluator(coordinate._force(model.particles, "on"), model.particles, [0, 1], {"on": 1.0})(
        positions
    )
    assert in_openmm[0] == pytest.approx(value)
    assert in_openmm[1] == pytest.approx(gradient, abs=1e-8)


@pytest.mark.parametrize(("shift", "order"), [(3.25, None), (0.2, None), (6.0, SHUFFLED)])
def test_a_solute_crosses_a_slab_with_the_closed_form(shift, order):
    """A bead of each leaflet repels the solute by its height alone, so the profile is the sum of those terms."""
    model = slab(shift, order)
    force = openmm.CustomCompoundBondForce(2, "6.4*exp(-pointdistance(0, 0, z1, 0, 0, z2)^2/0.8)")
    force.setUsesPeriodicBoundaryConditions(True)
    for bead in (1, 127) if order is None else 1 + 2 * np.argsort(order)[[0, 63]]:
        force.addBond([bead, SOLUTE])
    model[1].addForce(force)
    z = np.linspace(-2, 1.5, 15)
    keywords = {"steps": 100, "equilibration_steps": 30, "timestep": 0.005, "walkers": 1, "platform": "Reference"}
    profile = integrate(model, Displacement(SLAB, SOLUTE, "z"), z, steps_per_proposal=1, **keywords)
    assert_profile(profile, 6.4 * (np.exp(-((z - 0.4) ** 2) / 0.8) + np.exp(-((z + 0.4) ** 2) / 0.8)), cap=0.01)


def test_a_distance_in_a_plane_has_the_shell_of_a_circle():
    topology, _, positions = pair()
    system, force = (
        particles(3, 25),
        openmm.CustomCompoundBondForce(2, "20*(1 - exp(-8*(sqrt((x1-x2)^2 + (y1-y2)^2) - 0.35)))^2"),
    )
    force.addBond([0, 1])
    system.addForce(force)
    r = np.linspace(0.3, 0.6, 13)
    profile = integrate((topology, system, positions), Distance(0, 1, axes="xy"), r, steps=6000, friction=10)
    assert_profile(profile, pair_energy(r) - KT * np.log(r), cap=0.15)
    assert np.ptp(profile.jacobian_corrected()[0] - pair_energy(r)) < 0.4


def test_bad_axes_targets_and_engines_are_refused():
    with pytest.raises(GHMCError, match="Unknown axis"):
        Displacement(0, 1, "xy")
    with pytest.raises(GHMCError, match="Unknown axes"):
        Distance(0, 1, axes="xx")
    with pytest.raises(GHMCError, match="half the periodic box is 3.25"):
        simulate(slab(), (Displacement(SLAB, SOLUTE, "z"), -3.3))
    with pytest.raises(GHMCError, match="GHMCSimulation can"):
        GHMCIntegrator(slab(mass=1)[1], temperature=300, timestep=0.002, constraints=[(Displacement(0, 128, "z"), 1)])


def test_a_coarse_grained_chain_is_made_whole():
    system, periodic = particles(*[72] * 5), openmm.CustomBondForce("0")
    springs(system, *[(i, i + 1) for i in range(4)], length=0.47, stiffness=1250)
    periodic.setUsesPeriodicBoundaryConditions(True)
    system.addForce(periodic)
    system.setDefaultPeriodicBoxVectors(*4 * np.eye(3))
    simulation = simulate((app.Topology(), system, np.outer(3.2 + 0.47 * np.arange(5), [1, 0, 0]) % 4))
    simulation.step(0)
    assert np.diff(positions_of(simulation)[:, 0]) == pytest.approx(0.47)
