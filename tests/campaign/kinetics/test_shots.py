"""transmission_coefficient against Grote and Hynes, and under the options of a run."""

import json
import os
import pickle
import re

import numpy as np
import openmm
import pytest
from barrier_models import (
    COUPLING,
    PLAIN,
    SHOT,
    SKEWED,
    STIFFNESS,
    STRETCH,
    disguised_parabola,
    formula,
    grote_hynes,
    kappa_in_disguise,
    parabola,
    run_at_top,
)
from models import KT, integrate, pair, particles, periodic
from openmm import app
from openmm.unit import degrees, nanometer

from omm_ghmc import (
    Displacement,
    Distance,
    Expression,
    ForceCoordinate,
    FunctionCoordinate,
    GHMCError,
    GHMCWarning,
    Restraint,
    load_trajectory,
    slow_growth,
    transmission_coefficient,
)
from omm_ghmc.campaign.kinetics.rebuilding import restraints_of
from omm_ghmc.campaign.kinetics.records import PATHS, SPEED, WALKER
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.geometry.coordinates.coordination import CoordinationNumber

pytestmark = pytest.mark.usefixtures("no_plots")
FEW = {"shots": 8, "time": 0.24, "timestep": 0.012}


def rows_of(run):
    (file,) = run.glob("transmission/*/shots.npy")
    return np.load(file)


@pytest.mark.filterwarnings("error::omm_ghmc.GHMCWarning")
def test_grote_and_hynes_need_the_fixman_weight(tmp_path):
    run = run_at_top(tmp_path, coordinate=SKEWED, frames=2000)
    kappa, error = transmission_coefficient(run, 0, shots=2000, **SHOT)
    assert error < 0.03 and abs(kappa - grote_hynes()) < 4 * error

    for file in run.glob("windows/*/*-weights.npy"):
        np.save(file, np.column_stack([np.load(file)[:, 0], np.ones(1000)]))
    kappa, error = transmission_coefficient(run, 0, shots=600, seed=2, **SHOT)
    assert abs(kappa - grote_hynes()) > 4 * error


def test_the_options_of_a_run_leave_no_trace(tmp_path):
    """With the run's friction, which is the default."""
    model, coordinate, keywords = disguised_parabola()
    run = run_at_top(tmp_path, model, coordinate, frames=400, friction=5, **keywords)
    assert np.ptp(np.log(np.load(run / "windows/0000/walker-0-weights.npy")[:, 1])) > 1
    kappa, error = transmission_coefficient(run, 0, shots=400, time=0.48, timestep=0.012)
    assert error < 0.07 and abs(kappa - kappa_in_disguise(friction=5)) < 4 * error
    squares = rows_of(run)[:, SPEED] ** 2 / (KT / 10)
    assert abs(squares.mean() - 1) < 4 * np.sqrt(2 / len(squares))


def stretch(x):
    return x[1, 0] - COUPLING * x[0, 0], np.array([[-COUPLING, 0, 0], [1, 0, 0]])


def spring(state):
    value, gradient = stretch(state.getPositions(asNumpy=True).value_in_unit(nanometer))
    return STIFFNESS * value**2 / 2, -STIFFNESS * value * gradient


def with_forces(*forces):
    model = parabola(spring=False)
    for force in forces:
        model[1].addForce(force)
    return model


def as_force(text):
    force = openmm.CustomCompoundBondForce(2, text)
    force.addBond([0, 1])
    return ForceCoordinate(force)


def restrained(coordinate):
    return {"model": parabola(spring=False), "restraints": [Restraint(coordinate, STIFFNESS, target=0)]}


SAME_CHAIN = {"surrogate": "none", "control_variates": "none"}  # with Python forces as without
# Other ways to write one reaction: the keywords of the run, and what must be given again.
SPELLINGS = {
    "restraint": (lambda: restrained(Expression(STRETCH, [0, 1])), None),
    "restraint on a Force": (lambda: restrained(as_force(STRETCH)), None),
    "restraint on a function": (lambda: restrained(FunctionCoordinate(stretch)), "restraints"),
    "Force as the coordinate": (lambda: {"coordinate": as_force("x1")}, None),
    "function as the coordinate": (
        lambda: {"coordinate": FunctionCoordinate(lambda x: (x[0, 0], [[1, 0, 0]]), [0])},
        "coordinate",
    ),
    "PythonForce": (lambda: {"model": with_forces(openmm.PythonForce(spring), openmm.CMMotionRemover())}, "system"),
    "lambda": (
        lambda: {"model": with_forces(openmm.PythonForce(lambda state: spring(state)), openmm.CMMotionRemover())},
        "system",
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_of_a_reaction_gives_the_same_shots(name, tmp_path):
    plain = run_at_top(tmp_path / "plain", frames=4, **SAME_CHAIN)
    transmission_coefficient(plain, 0, **FEW)
    make_keywords, needed = SPELLINGS[name]
    keywords = make_keywords()
    run = run_at_top(tmp_path / "other", frames=4, **SAME_CHAIN, **keywords)
    again = {}
    if needed:
        with pytest.raises(GHMCError, match=f"never stored.*{needed}="):
            transmission_coefficient(run, 0, **FEW)
        again[needed] = keywords["model"][1] if needed == "system" else keywords[needed]
    forces = again["system"].getNumForces() if needed == "system" else None
    transmission_coefficient(run, 0, **FEW, **again)
    np.testing.assert_allclose(rows_of(run), rows_of(plain), rtol=1e-4, atol=1e-6)
    assert forces is None or again["system"].getNumForces() == forces


def test_a_shot_follows_newtons_law_on_the_systems_own_potential(tmp_path):
    """A slope shows velocities that were not set back by half a step, and the forces of the run's surrogate."""
    system = particles(10)
    surrogate = particles(10)
    formula(system, "300*x1 + 1000*(y1^2 + z1^2)", [0])
    formula(surrogate, "200*x1 + 1100*(y1^2 + z1^2)", [0])
    run = run_at_top(tmp_path, (app.Topology(), system, np.zeros((1, 3))), frames=4, surrogate=surrogate)
    transmission_coefficient(run, 0, **FEW)
    rows = rows_of(run)
    times = 0.012 * np.arange(1, 21)
    flights = np.outer(rows[:, SPEED], times)
    np.testing.assert_allclose(
        rows[:, PATHS:], np.hstack([flights - 15 * times**2, -flights - 15 * times**2]), atol=1e-6
    )


def test_a_friction_that_the_run_chose_for_its_sampling_is_not_used(tmp_path):
    model = with_forces(openmm.PythonForce(spring))
    run = run_at_top(tmp_path, model, frames=4, friction="auto", **SAME_CHAIN)
    transmission_coefficient(run, 0, **FEW, system=model[1])
    (description,) = run.glob("transmission/*/shots.json")
    assert RunDirectory(run).read_manifest().settings.friction > 1
    assert json.loads(description.read_text())["friction"] == 1


def test_a_periodic_coordinate_is_followed_round_and_round(tmp_path):
    """A free rotor never turns back, however far it gets between two records."""
    system = particles(10)
    formula(system, "20000*(sqrt(x1^2 + y1^2) - 0.1)^2 + 1000*z1^2", [0])
    model = app.Topology(), system, np.array([[-0.1, 0, 0]])
    angle = Expression("atan2(y1,x1)", [0], 360 * degrees)
    integrate(model, angle, [np.pi], steps=200, timestep=0.004, trajectory_interval=20, friction=0, output=tmp_path)
    kappa, _ = transmission_coefficient(tmp_path, -180 * degrees, shots=8, time=40, timestep=0.008)
    assert kappa == pytest.approx(1)
    assert np.abs(np.diff(rows_of(tmp_path)[:, PATHS : PATHS + 50])).max() > np.pi


def test_at_constant_pressure_each_frame_keeps_its_box(tmp_path):
    """Two free atoms fly apart through the images of a box that a barostat would rescale."""
    system = periodic(particles(10, 10), 2, 2, 2)
    system.setDefaultPeriodicBoxVectors((2, 0, 0), (0.7, 2, 0), (-0.6, 0.5, 2))
    system.addForce(openmm.MonteCarloBarostat(15, 300, 1))
    model = app.Topology(), system, np.array([[0, 0, 0], [-0.6, 0.5, 2.0]]) + [[0, 0, 0], [0.1, 0, 0]]
    run = run_at_top(tmp_path, model, Displacement(0, 1, "z"), frames=20, scheme="ghmc")
    assert np.ptp(load_trajectory(run)[0].unitcell_lengths[:, 0]) > 0.05
    with pytest.warns(GHMCWarning) as caught:
        transmission_coefficient(run, 0, shots=20, time=5, timestep=0.02)
    assert "still fly almost freely" in str(caught[0].message)
    rows = rows_of(run)
    np.testing.assert_allclose(rows[:, PATHS + 49], 5 * rows[:, SPEED], atol=1e-4)
    assert rows[:, PATHS + 49].max() > 3 and set(rows[:, WALKER]) == {0, 1}


def test_restraints_come_back_as_they_were_stored(tmp_path):
    restraints = [
        Restraint(Distance(0, 1, axes="xy"), 100, upper=0.5),
        Restraint(Distance(0, 1), 100, lower=0.2),
        Restraint(CoordinationNumber(0, 1, r0=0.4, n=4, m=10), 10, target=0.5),
        Restraint(Displacement(0, 1, "y"), 100, lower=-0.1, upper=0.2),
        Restraint(Expression("atan2(z2,x2)", [0, 1], 360 * degrees), 10, lower=170 * degrees, upper=20 * degrees),
    ]
    integrate(pair(), Distance(0, 1), [0.35], steps=20, equilibration_steps=10, restraints=restraints, output=tmp_path)
    rebuilt = restraints_of(RunDirectory(tmp_path).read_manifest(), None)
    assert [restraint._definition() for restraint in rebuilt] == [restraint._definition() for restraint in restraints]


def test_what_is_given_again_must_be_the_runs(tmp_path):
    def position(x):
        return x[0, 0] - shift, [[1, 0, 0]]

    shift = 0
    coordinate = FunctionCoordinate(position, [0])
    model = with_forces(openmm.PythonForce(spring))
    run = run_at_top(tmp_path, model, coordinate, frames=4)
    doubled = with_forces(openmm.PythonForce(spring), openmm.PythonForce(spring))
    for wrong, message in [
        ({"system": doubled[1]}, "gives other energies"),
        ({"system": parabola(spring=False)[1]}, "added or removed"),
        ({"system": pair()[1]}, "not the System"),
        ({"coordinate": PLAIN}, "not the coordinate"),
        ({"restraints": [Restraint(PLAIN, 1, target=0)]}, "restraints of the run, which are: none"),
    ]:
        with pytest.raises(GHMCError, match=message):
            transmission_coefficient(run, 0, **FEW, **{"system": model[1], "coordinate": coordinate} | wrong)
    shift = 0.05
    with pytest.raises(GHMCError, match="function has changed"):
        transmission_coefficient(run, 0, **FEW, system=model[1], coordinate=coordinate)
    assert not (run / "transmission").exists()


def test_a_pickle_in_a_stored_coordinate_is_never_loaded(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    run = run_at_top(tmp_path / "run", frames=4)
    xml = openmm.XmlSerializer.serialize(openmm.PythonForce(spring))
    xml = re.sub(r'function="\w+"', f'function="{pickle.dumps(MakesFolder()).hex()}"', xml)
    manifest = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(manifest | {"coordinates": [{"force": xml, "period": None}]}))
    with pytest.raises(GHMCError, match="coordinate="):
        transmission_coefficient(run, 0, **FEW)
    assert not (tmp_path / "unpickled").exists()


def test_bad_arguments(tmp_path):
    run = run_at_top(tmp_path, frames=4, friction=[1, 2])
    for wrong, message in [
        ({"value": 0.1}, "no window at x = 0.1. The nearest: x = 0"),
        ({"value": [0, 0]}, "single number"),
        ({"time": 0}, "time must be greater than zero"),
        ({"time": 1 * nanometer}, "needs a unit such as picosecond"),
        ({"shots": 1}, "shots must be a whole number of at least 4"),
        ({"friction": -1}, "at least zero"),
        ({"friction": None}, "a friction for each particle"),
        ({"gpus": [0]}, "the platform is Reference"),
        ({"run": tmp_path / "windows"}, "not a run directory"),
        ({"time": 3, "timestep": 0.09}, "blew up at a time step of 88.2 fs"),
    ]:
        with pytest.raises(GHMCError, match=message):
            transmission_coefficient(**{"run": run, "value": 0, "friction": 0} | FEW | wrong)
    assert not (run / "transmission").exists()


def test_runs_that_have_no_frames_to_start_from(tmp_path):
    other = Expression("x1", [1], name="y")
    short = {"steps": 20, "timestep": 0.005, "equilibration_steps": 10, "temperature": 300}
    run_at_top(tmp_path / "off", frames=4, trajectory_interval=0)
    run_at_top(tmp_path / "seldom", frames=4, trajectory_interval=1000)
    run_at_top(tmp_path / "held", frames=4, constraints=[(other, 0)])
    integrate(parabola(), [PLAIN, other], [[0], [0]], output=tmp_path / "surface", **short)
    slow_growth(*parabola(), PLAIN, [0, 0.01], pulls=2, output=tmp_path / "pulls", **short)
    for name, message in [
        ("off", "trajectory_interval is 0"),
        ("seldom", "no frames.*trajectory_interval, which is 1,000"),
        ("held", "further constraints"),
        ("surface", "along one coordinate"),
        ("pulls", "slow growth saves none.*trajectory_interval"),
    ]:
        with pytest.raises(GHMCError, match=message):
            transmission_coefficient(tmp_path / name, 0, **FEW)
