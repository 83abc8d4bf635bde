"""Frames, weights, surfaces and logs from real runs."""

import mdtraj
import numpy as np
import pytest
from models import (
    KT,
    assert_profile,
    chain,
    coupled_chain,
    integrate,
    mean_and_error,
    particles,
    positions_of,
    simulate,
    springs,
    torsion_energy,
    trimer,
    trimer_free_energy,
    water,
)
from openmm import app, unit

from omm_ghmc import (
    Angle,
    ConstraintReporter,
    Dihedral,
    Distance,
    GHMCError,
    compute_coordinate,
    load_trajectory,
    profile_from_logs,
)

BEND = Angle(0, 1, 2)


def test_weights_give_the_conditional_average_where_plain_frames_do_not(tmp_path):
    """With soft bonds, a bond's length has the density r² exp(-U/kT) at any angle."""
    system = particles(2, 30, 20)
    springs(system, (0, 1), (1, 2), stiffness=1500)
    integrate(
        (app.Topology(), system, trimer(False)[2]),
        BEND,
        [1.5],
        steps=300_000,
        output=tmp_path,
        trajectory_interval=20,
        steps_per_proposal=9,
    )
    frames, weights = load_trajectory(tmp_path, window=0)
    assert compute_coordinate(BEND, frames) == pytest.approx(1.5, abs=1e-2)
    lengths, r = mdtraj.compute_distances(frames, [[0, 1]])[:, 0], np.linspace(0, 0.6, 6001)
    exact = np.average(r, weights=r**2 * np.exp(-750 * (r - 0.15) ** 2 / KT))
    error = mean_and_error(len(weights) * weights * (lengths - weights @ lengths))[1]
    assert error < 0.0008
    assert abs(weights @ lengths - exact) < 4 * error
    assert abs(lengths.mean() - exact) > 8 * error


def test_weights_give_the_full_ensemble(tmp_path):
    torsion = Dihedral(0, 1, 2, 3)
    profile = integrate(chain(), torsion, np.arange(-180, 180, 20) * unit.degrees, output=tmp_path)
    frames, weights = load_trajectory(tmp_path)
    grid = np.linspace(-np.pi, np.pi, 1000, endpoint=False)
    exact = np.average(np.cos(grid), weights=np.exp(-torsion_energy(grid) / KT))
    cosines = np.cos(compute_coordinate(torsion, frames))
    slopes = (
        np.exp(-profile.free_energy / KT)
        * (np.cos(profile.values) - exact)
        / np.exp(-profile.free_energy / KT).sum()
        / KT
    )
    error = np.sqrt(slopes @ profile.covariance @ slopes)
    assert error < 0.03
    assert abs(weights @ cosines - exact) < 4 * error < abs(cosines.mean() - exact)


def test_stored_files_open_in_mdtraj_and_numpy(tmp_path):
    model = water("tip4pew", vectors=[[1.5, 0, 0], [0.4, 1.4, 0], [-0.5, 0.3, 1.3]])
    integrate(
        model,
        Distance(0, 4),
        [0.4],
        steps=80,
        equilibration_steps=60,
        timestep=0.001,
        trajectory_interval=10,
        output=tmp_path,
    )
    ours, _ = load_trajectory(tmp_path)
    theirs = mdtraj.load(
        [str(tmp_path / f"windows/0000/walker-{i}.dcd") for i in (0, 1)], top=str(tmp_path / "topology.pdb")
    )
    assert len(ours) == 8
    assert theirs.xyz == pytest.approx(ours.xyz, abs=1e-5)
    assert theirs.unitcell_vectors == pytest.approx(ours.unitcell_vectors, abs=1e-5)
    assert mdtraj.compute_distances(theirs, [[0, 4], [0, 3]]) == pytest.approx(np.tile([0.4, 0.0125], (8, 1)), abs=1e-4)
    assert np.load(tmp_path / "windows/0000/walker-0-samples.npy")[:, 0].sum() == 40


def test_a_surface_matches_its_closed_form(tmp_path):
    """A coupling of the torsion to an angle makes both mean forces depend on both coordinates."""
    model = coupled_chain()
    values = [np.arange(-180, 180, 36) * unit.degrees, np.linspace(1.8, 2.1, 4)]
    surface = integrate(model, [Dihedral(0, 1, 2, 3), BEND], values, steps=12_000, friction=5, output=tmp_path)
    phi, theta = np.meshgrid(*surface.values, indexing="ij")
    exact = (
        torsion_energy(phi) + 250 * (theta - 1.95) ** 2 - KT * np.log(np.sin(theta)) + 15 * (theta - 1.95) * np.sin(phi)
    )
    assert_profile(surface, exact, cap=0.2)
    assert compute_coordinate(BEND, load_trajectory(tmp_path, (3, 2))[0]) == pytest.approx(2.0, abs=1e-3)
    assert (tmp_path / "profile.png").read_bytes().startswith(b"\x89PNG")


def test_a_profile_from_the_logs_of_own_simulations(tmp_path):
    angles = np.radians(np.arange(40, 141, 10))
    for i, angle in enumerate(angles):
        simulation = simulate(
            trimer(rigid=True), (BEND, angle), timestep=0.03, steps_per_proposal=5, friction=5, seed=i
        )
        simulation.equilibrate(300)
        simulation.reporters.append(ConstraintReporter(tmp_path / f"{i}.csv", 10))
        simulation.step(10_000)
    with open(tmp_path / "0.csv", "a") as file:
        file.write("10010,300.3,0.69")
    profile = profile_from_logs(tmp_path.glob("*.csv"), discard=0.05)
    assert_profile(profile, trimer_free_energy(angles, rigid=True), cap=0.2)
    assert 0.8 < profile.statistics.acceptance < 1


def test_the_reporter_neither_disturbs_the_chain_nor_overwrites_a_log(tmp_path):
    runs = [simulate(trimer(rigid=True), (BEND, None)) for _ in range(2)]
    runs[0].reporters.append(ConstraintReporter(tmp_path / "a.csv", 30))
    for run in runs:
        run.step(600)
    assert np.array_equal(*map(positions_of, runs))
    with pytest.raises(GHMCError, match="append=True"):
        ConstraintReporter(tmp_path / "a.csv", 30)
    runs[1].reporters.append(ConstraintReporter(tmp_path / "a.csv", 30, append=True))
    runs[1].step(300)
    assert np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=2)[:, 0].tolist() == list(range(30, 901, 30))
