"""Restraints, further constraints, starts, and the binding free energy against closed forms."""

import mdtraj
import numpy as np
import openmm
import pytest
from models import (
    KT,
    assert_mean,
    assert_profile,
    chain,
    coupled_chain,
    integrate,
    pair,
    particles,
    simulate,
    torsion_energy,
)
from openmm import app, unit

from omm_ghmc import (
    Angle,
    Dihedral,
    Displacement,
    Distance,
    GHMCError,
    GHMCWarning,
    Restraint,
    compute_coordinate,
    load_trajectory,
)

STANDARD = 1.66054
R, Z, RHO, TORSION = Distance(0, 1), Displacement(0, 1, "z"), Distance(0, 1, axes="xy"), Dihedral(0, 1, 2, 3)
QUICK = {"friction": 10, "timestep": 0.01, "equilibration_steps": 300, "steps_per_proposal": 10}


def complex_of(energy):
    system, force = particles(50, 12), openmm.CustomBondForce(energy)
    force.addBond(0, 1)
    system.addForce(force)
    return app.Topology(), system, np.array([[0, 0, 0], [0.01, 0, 0.3]])


def test_along_a_distance_with_the_full_covariance():
    model, r = complex_of("-18*exp(-(r - 0.35)^2/0.01) + 1e-3/r^8"), np.linspace(0.26, 0.9, 33)
    profile, fine = integrate(model, R, r, steps=4000, **QUICK), np.linspace(0.26, 0.55, 2001)
    energies = -18 * np.exp(-((fine - 0.35) ** 2) / 0.01) + 1e-3 / fine**8
    exact = -KT * np.log(np.trapezoid(4 * np.pi * fine**2 * np.exp(-energies / KT), fine) / STANDARD)
    value, error = profile.binding_free_energy((2.6, 5.5) * unit.angstrom)
    assert error < 0.06 and abs(value - exact) < 4 * error + 0.02
    with pytest.warns(GHMCWarning, match="no plateau"):
        integrate(model, R, r[:13], steps=1000, **QUICK).binding_free_energy((0.26, 0.4))


@pytest.fixture(scope="module")
def well():
    r = np.linspace(0, 0.25, 2001)
    constant = np.trapezoid(4 * np.pi * r**2 * np.exp(25 * np.exp(-(r**2) / 0.02) / KT), r)
    return complex_of("-25*exp(-r^2/0.02)"), np.linspace(-0.2, 0.52, 19), -KT * np.log(constant / STANDARD)


@pytest.mark.parametrize(
    "restraints",
    [
        [Restraint(RHO, 5000, upper=0.2)],
        [Restraint(RHO, 100 * unit.kilojoule_per_mole / unit.nanometer**2, upper=0.14)],
        [Restraint(Displacement(1, 0, axis), 400, lower=-0.15, upper=0.15) for axis in "xy"],
    ],
)
def test_in_a_tube_whatever_its_radius_and_stiffness(well, restraints):
    model, z, exact = well
    profile = integrate(model, Z, z, steps=15_000, restraints=restraints, **QUICK)
    value, error = profile.binding_free_energy((-0.2, 0.2))
    assert error < 0.25 and abs(value - exact) < 4 * error


def test_a_tube_that_cuts_into_the_site_warns_and_other_restraints_are_refused(well):
    def binding(coordinate, values, **keywords):
        return integrate(well[0], coordinate, values, steps=1000, **QUICK | keywords).binding_free_energy((0.0, 0.2))

    with pytest.warns(GHMCWarning, match="cuts into the bound state"):
        binding(Z, well[1], restraints=[Restraint(RHO, 5000, target=0)])
    for keywords in ({}, {"restraints": [Restraint(R, 10, upper=2)]}):
        with pytest.raises(GHMCError, match="needs the ligand in a tube"):
            binding(Z, well[1][5::2], **keywords)
    with pytest.raises(GHMCError, match="cannot be corrected"):
        binding(R, [0.1, 0.3, 0.4, 0.5], restraints=[Restraint(Z, 10, target=0)])


def test_a_periodic_restraint_goes_the_short_way_and_leaves_the_system_alone():
    model = chain()
    before = openmm.XmlSerializer.serialize(model[1])
    restraint = Restraint(TORSION, 30, lower=170 * unit.degrees, upper=-150 * unit.degrees)
    simulation, phi = (
        simulate(model, restraints=[restraint], friction=10, timestep=0.004),
        np.linspace(0, 2 * np.pi, 3001),
    )
    energies = torsion_energy(phi) + 15 * (phi - np.clip(phi, *np.radians([170, 210]))) ** 2
    assert_mean(
        np.sin(simulation.trace(TORSION, 60_000)), np.average(np.sin(phi), weights=np.exp(-energies / KT)), 0.012
    )
    assert openmm.XmlSerializer.serialize(model[1]) == before


def test_a_profile_is_conditional_on_restraints_and_constraints_and_says_so(tmp_path):
    model = coupled_chain()
    phi, held = np.radians(np.arange(-180, 180, 30)), [(Angle(0, 1, 2), 2.2)]
    keywords = {
        "steps": 6000,
        "friction": 5,
        "output": tmp_path,
        "restraints": [Restraint(Distance(2, 3), 1e4, target=0.16)],
    }
    profile = integrate(model, TORSION, phi, constraints=held, **keywords)
    assert_profile(profile, torsion_energy(phi) + 15 * 0.25 * np.sin(phi), cap=0.25)
    outputs = [(tmp_path / name).read_text() for name in ("profile.csv", "report.html")]
    for text in (*outputs, repr(profile), profile.to_dataframe()["conditional_on"][0]):
        assert "held at 126.051 deg" in text and "Restraint(" in text
    assert "the angle of atoms 0-1-2 held at 126.051 deg" in profile.plot().get_title()
    with pytest.raises(GHMCError, match="constraints was"):
        integrate(model, TORSION, phi, constraints=[(Angle(0, 1, 2), 2.1)], **keywords)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either a target"),
        ({"target": 1, "upper": 2}, "either a target"),
        ({"upper": 1}, "both bounds"),
        ({"target": 60}, "If you meant degrees"),
    ],
)
def test_an_unclear_restraint_is_refused(arguments, message):
    with pytest.raises(GHMCError, match=message):
        Restraint(TORSION, 10, **arguments)


def test_walkers_take_different_starts_from_among_the_nearest(tmp_path):
    """A free pair keeps its direction under no friction, so its frames tell which start it took."""
    topology, system, _ = pair()
    starts = np.array(
        [[[0, 0, 0], r * direction] for r in (0.3, 0.6) for direction in np.eye(3)[[0, 1] if r < 0.5 else [2]]]
    )
    keywords = {"steps": 200, "equilibration_steps": 0, "timestep": 1e-5, "trajectory_interval": 100}
    simulation = simulate(pair())
    states = [simulation.context.setPositions(x) or simulation.context.getState(positions=True) for x in starts]
    for i, given in enumerate((list(starts * unit.nanometer), states, mdtraj.Trajectory(starts, None))):
        output = tmp_path / str(i)
        integrate((topology, system, None), R, [0.3, 0.31, 0.6], starts=given, output=output, **keywords)
        frames = [load_trajectory(output, window)[0] for window in (0, 2)]
        assert [np.abs(np.diff(f.xyz, axis=1))[:, 0].argmax(axis=1).tolist() for f in frames] == [[0, 1], [2, 2]]
        assert compute_coordinate(R, frames[1]) == pytest.approx(0.6, abs=1e-5)
    with pytest.raises(GHMCError, match="starts was 3 structures"):
        integrate((topology, system, None), R, [0.3], output=output, **keywords)


def test_units_for_people():
    profile = integrate(pair(), R, [0.3, 0.35, 0.4], steps=1000)
    table = profile.to_dataframe(energy_unit="kcal/mol", length_unit="angstrom")
    assert table["distance_angstrom"].tolist() == pytest.approx([3, 3.5, 4])
    assert table["free_energy_kcal_per_mol"].tolist() == pytest.approx(profile.free_energy / 4.184)
    assert table["mean_force_plus_dFrigid_dz_kcal_per_mol_per_angstrom"].tolist() == pytest.approx(
        profile.mean_force / 41.84
    )
    axes = profile.plot(energy_unit=unit.kilocalorie_per_mole, length_unit="Å")
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("distance (Å)", "free energy (kcal/mol)")
    with pytest.raises(GHMCError, match="Unknown energy_unit"):
        profile.plot(energy_unit="hartree")
