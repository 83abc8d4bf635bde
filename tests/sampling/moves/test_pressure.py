"""Constant pressure, against the closed forms of ideal gases."""

import io

import numpy as np
import openmm
import pytest
from integrators import simulate as on_the_integrator
from models import (
    KT,
    assert_mean,
    assert_profile,
    integrate,
    mean_and_error,
    pair,
    pair_energy,
    particles,
    periodic,
    positions_of,
    simulate,
    slab,
)
from openmm import app, unit

from omm_ghmc import (
    ConstraintReporter,
    Displacement,
    Distance,
    Expression,
    GHMCError,
    GHMCWarning,
    compute_coordinate,
    load_trajectory,
)

BAR, R = 0.0602214076, Distance(0, 1)
MEMBRANE = openmm.MonteCarloMembraneBarostat


def gas(count=8, barostat=None):
    system = periodic(particles(*np.linspace(5, 40, count)), 3, 3, 3)
    if barostat:
        system.addForce(barostat)
    positions = np.random.default_rng(0).uniform(0, 3, (count, 3))
    positions[1] = positions[0] + [0.2, 3, -3]  # through another image
    return app.Topology(), system, positions


def boxes(simulation, count):
    sampler, box = simulation._driver.sampler, simulation._driver.model.particles.box
    simulation.equilibrate(600)
    sides = np.array([sampler.advance(25) or box.diagonal().copy() for _ in range(count)])
    simulation._driver.store()
    return sides


@pytest.mark.parametrize("given", ["pressure", "barostat"])
def test_the_volume_of_a_gas_with_a_held_pair(given):
    """Counting the pair as two bodies, or dropping the Jacobian, would be off by an eighth or more."""
    model = gas(barostat=openmm.MonteCarloBarostat(5, 300) if given == "barostat" else None)
    simulation = simulate(model, (R, 0.2), steps_per_proposal=24, **{"pressure": 10} if given == "pressure" else {})
    if given == "barostat":
        simulation.context.setParameter("MonteCarloPressure", 10)
    volumes, exact = boxes(simulation, 6000).prod(axis=1), 8 * KT / (10 * BAR)
    assert_mean(volumes, exact, cap=0.45)
    assert exact / 8 > 8 * mean_and_error(volumes)[1]
    simulation.step(25)
    assert simulation.coordinate_values() == pytest.approx([0.2])


def test_an_anisotropic_barostat_scales_only_its_axes_and_an_absolute_coordinate_pins_its_body():
    model = gas(barostat=openmm.MonteCarloAnisotropicBarostat(openmm.Vec3(1, 1, 10), 300, False, False, True))
    sides = boxes(simulate(model, (Expression("z1", [0]), None), steps_per_proposal=24), 5000)
    assert np.ptp(sides[:, :2]) == 0
    assert_mean(sides.prod(axis=1), 8 * KT / (10 * BAR), cap=0.5)


def test_a_slab_spreads_in_its_plane_under_tension_and_keeps_its_solute():
    """The 65 molecules scale singly in the plane, so the area has the density A^65 exp(-(P Lz - γ) A / kT)."""
    model = slab(1.0, mass=14)
    model[1].addForce(MEMBRANE(60, 90, 300, MEMBRANE.XYIsotropic, MEMBRANE.ZFixed))
    held = Displacement(range(128), 128, "z"), 1.1
    simulation = simulate(model, held, timestep=1e-5, steps_per_proposal=24, platform="Reference")
    assert_mean(boxes(simulation, 1500)[:, :2].prod(axis=1), 66 * KT / ((60 * 6.5 - 90) * BAR), cap=0.1)
    model = slab(0.3, mass=14)
    model[1].addForce(MEMBRANE(1, 0, 300, MEMBRANE.XYAnisotropic, MEMBRANE.ConstantVolume))
    simulation = simulate(model, held, timestep=1e-5, platform="Reference")
    simulation.step(1000)
    box = simulation.context.getState().getPeriodicBoxVectors(asNumpy=True)._value.diagonal()
    assert box.prod() == pytest.approx(58.5) and box[2] != 6.5
    assert simulation.coordinate_values() == pytest.approx([1.1])


def test_a_profile_at_constant_pressure_and_its_frames(tmp_path):
    model, force = gas(6), openmm.CustomCompoundBondForce(2, "20*(1 - exp(-8*(distance(p1,p2) - 0.35)))^2")
    force.addBond([0, 1])
    force.setUsesPeriodicBoundaryConditions(True)
    model[1].addForce(force)
    r = np.linspace(0.3, 0.45, 6)
    profile = integrate(model, R, r, steps=12_000, pressure=10 * unit.bar, friction=10, output=tmp_path)
    frames = load_trajectory(tmp_path, 2)[0]
    assert compute_coordinate(R, frames) == pytest.approx(r[2], abs=1e-4)
    # Five bodies give PV/kT the mean 6 and the variance 6 in every window. A body too many would give 7.
    windows = [load_trajectory(tmp_path, k)[0] for k in range(len(r))]
    reduced = np.concatenate([window.unitcell_volumes for window in windows]) * 10 * BAR / KT
    assert_mean(reduced, 6, cap=0.15)
    assert_profile(profile, pair_energy(r) - 2 * KT * np.log(r), cap=0.1)
    assert (
        frames.unitcell_volumes.std() > 5 and 0 < profile.statistics.volume_accepted < profile.statistics.volume_moves
    )


def test_a_checkpoint_carries_the_box():
    first, second, file = *(simulate(gas(), (R, 0.2), pressure=10) for _ in range(2)), io.BytesIO()
    first.equilibrate(300)
    first.step(500)
    first.saveCheckpoint(file)
    first.step(500)
    second.loadCheckpoint(io.BytesIO(file.getvalue()))
    second.step(500)
    assert np.array_equal(positions_of(first), positions_of(second))
    assert first.context.getState().getPeriodicBoxVolume() == second.context.getState().getPeriodicBoxVolume()


def test_a_box_that_would_be_too_small_for_the_held_distance_is_counted_and_warned_of():
    simulation = simulate(gas(), (R, 1.45), pressure=100)
    simulation.equilibrate(300)
    with pytest.warns(GHMCWarning, match="half the box"):
        simulation.step(3000)
    assert simulation.statistics.volume_out_of_bounds > 20
    assert simulation.context.getState().getPeriodicBoxVectors()[0][0]._value > 2.9


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: simulate(pair(), pressure=1), "needs a periodic box"),
        (lambda: simulate(gas(), pressure=1 * unit.kelvin), "needs a unit such as bar"),
        (lambda: simulate(gas(barostat=openmm.MonteCarloBarostat(1, 310))), "set to 310 K"),
        (lambda: simulate(gas(barostat=openmm.MonteCarloBarostat(1, 300)), pressure=2), "Drop one"),
        (lambda: simulate(gas(barostat=openmm.MonteCarloFlexibleBarostat(1, 300))), "not offered"),
        (lambda: on_the_integrator(gas(barostat=openmm.MonteCarloBarostat(1, 300))), "constant volume"),
        (lambda: on_the_integrator(gas(), pressure=1), "constant volume"),
    ],
)
def test_what_cannot_be_honoured_is_refused(attempt, message):
    with pytest.raises(GHMCError, match=message):
        attempt()


@pytest.mark.parametrize("change", ["pressure", "frequency"])
def test_a_log_refuses_to_mix_two_pressures(change, tmp_path):
    barostat = openmm.MonteCarloBarostat(5, 300)
    simulation = simulate(gas(barostat=barostat), (R, 0.2))
    simulation.context.setParameter("MonteCarloPressure", 10)
    simulation.reporters.append(ConstraintReporter(tmp_path / "log.csv", 50))
    simulation.step(100)
    assert '"10 bar' in (tmp_path / "log.csv").read_text()
    if change == "pressure":
        simulation.context.setParameter("MonteCarloPressure", 20)
    else:
        barostat.setFrequency(0)
    with pytest.raises(GHMCError, match="pressure has changed"):
        simulation.step(100)
