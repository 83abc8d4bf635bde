import cvpack
import mdtraj
import numpy as np
import openmm
import pytest
from models import (
    PHI,
    alanine,
    assert_profile,
    chain,
    integrate,
    particles,
    positions_of,
    simulate,
    torsion_energy,
    water,
)
from openmm import app, unit

from omm_ghmc import (
    Angle,
    Dihedral,
    Distance,
    Expression,
    ForceCoordinate,
    FunctionCoordinate,
    GHMCError,
    compute_coordinate,
)
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model
from omm_ghmc.support.contexts import reader as forces

POSITIONS = np.random.default_rng(1).uniform(0.1, 0.9, (6, 3))
TRICLINIC = [[1.0, 0, 0], [0.3, 1.1, 0], [-0.4, 0.2, 0.9]]
UNARY = "sqrt exp log sin cos sec csc tan cot asin acos atan"
UNARY += " sinh cosh tanh erf erfc abs floor ceil step delta square cube recip"
EXPRESSIONS = [f"{name}(x1*y2) + z3" for name in UNARY.split()] + [
    "distance(p1,p2) - distance(p3,p2)",
    "angle(p1,p2,p3) * dihedral(p1,p2,p3,p4)",
    "pointdistance(x1,y1,z1,0.1,y2,2*z3) + pointangle(x1,y1,z1,x2,y2,z2,0,0,z4)",
    "atan2(x1,-y2) + min(x1,x2) - 2*max(y1,y2)",
    "select(step(x1-2), x2, y2^3)",
    "-x1^2 + 2^-y1*3 - x2/y2/z2 + x3^y3^2 + x4^2^2 - -z1",
    "a*value + 1.e-1*.5E1; a = value^2 + 1; value = x1 - g1; g1 = y4;",
]


def evaluate(coordinate, system, positions):
    coordinates = CoordinateSet([coordinate], Model(None, system).particles)
    values, gradients = coordinates.values_and_gradients(positions)
    gradient = np.zeros_like(positions)
    gradient[coordinates.atoms[0]] = gradients[0]
    return values[0], gradient


def by_openmm(force, system, positions):
    system.addForce(force)
    context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    if "on" in context.getParameters():
        context.setParameter("on", 1)
    state = context.getState(energy=True, forces=True)
    return state.getPotentialEnergy()._value, -state.getForces(asNumpy=True)._value


def six(periodic=False):
    system = particles(1, 2, 3, 5, 8, 13)
    if periodic:
        system.setDefaultPeriodicBoxVectors(*TRICLINIC)
        force = openmm.HarmonicBondForce()
        force.setUsesPeriodicBoundaryConditions(True)
        system.addForce(force)
    return system


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("text", EXPRESSIONS)
def test_expression_matches_openmm(text, periodic):
    force = openmm.CustomCompoundBondForce(4, text.rstrip(";"))
    force.addBond([4, 0, 2, 5])
    force.setUsesPeriodicBoundaryConditions(periodic)
    expression = Expression(text, [4, 0, 2, 5])
    value, gradient = evaluate(expression, six(periodic), POSITIONS)
    helper = expression._force(Model(None, six(periodic)).particles, "on")
    for reference in (force, helper):
        expected = by_openmm(reference, six(periodic), POSITIONS)
        assert value == pytest.approx(expected[0], abs=1e-10)
        assert gradient == pytest.approx(expected[1], abs=1e-8)


@pytest.mark.parametrize(
    "coordinate",
    [
        Distance([0, 1], [1, 2, 3]),
        Angle([0, 5], 1, [2, 3]),
        Dihedral([0, 4], [1, 5], 2, 3),
        Expression("x1*z2", [[0, 3], 3]),
    ],
)
def test_centres_of_mass_match_openmm_and_finite_differences(coordinate):
    force = openmm.CustomCentroidBondForce(len(coordinate.points), coordinate.text.replace("p", "g"))
    force.addBond([force.addGroup(point) for point in coordinate.points])
    value, gradient = evaluate(coordinate, six(), POSITIONS)
    assert value == pytest.approx(by_openmm(force, six(), POSITIONS)[0])
    move = 1e-6 * np.random.default_rng(2).standard_normal((6, 3))
    rise = evaluate(coordinate, six(), POSITIONS + move)[0] - evaluate(coordinate, six(), POSITIONS - move)[0]
    assert rise == pytest.approx(2 * np.vdot(gradient, move), rel=1e-6)


def test_values_over_a_trajectory_match_mdtraj_in_a_triclinic_box():
    topology, _, positions = water(vectors=[[1.5, 0, 0], [0.4, 1.4, 0], [-0.5, 0.3, 1.3]])
    frames = positions + np.random.default_rng(3).normal(0, 0.005, (3, *positions.shape))
    trajectory = mdtraj.Trajectory(frames, mdtraj.Topology.from_openmm(topology))
    trajectory.unitcell_vectors = np.array([topology.getPeriodicBoxVectors()._value] * 3)
    near = [0, *mdtraj.compute_neighbors(trajectory, 0.3, [0], np.arange(3, len(positions)))[0][-3:]]
    trajectory.xyz[:, near[1]] += trajectory.unitcell_vectors[:, 2]
    for kind, function in (
        (Distance, mdtraj.compute_distances),
        (Angle, mdtraj.compute_angles),
        (Dihedral, mdtraj.compute_dihedrals),
    ):
        atoms = near[: {Distance: 2, Angle: 3, Dihedral: 4}[kind]]
        assert compute_coordinate(kind(*atoms), trajectory) == pytest.approx(
            function(trajectory, [atoms])[:, 0], abs=1e-4
        )


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ("distanse(p1,p2)", "'distanse'.*'distance'"),
        ("distance(p1,p3)", "'p3'"),
        ("x0", "'x0'"),
        ("x1 + foo", "'foo'"),
        ("x1 $ y1", r"'\$'"),
        ("x1 ** 2", r"'\^'"),
        ("(x1", r"'\)'"),
        ("p1 + 1", "'p1'"),
        ("angle(p1,p2)", "'angle' takes 3"),
        ("a; a = b; b = a", "'a'"),
        ("", "the end"),
        ("__import__('os').system('true')", "'__import__'"),
        ("(" * 5000 + "x1" + ")" * 5000, "nested"),
        ("x1+" * 50_000 + "1", "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_in_an_expression_is_named(text, word):
    with pytest.raises(GHMCError, match=word):
        Expression(text, [0, 1])


def test_nan_in_an_unselected_branch_stays_out_of_the_gradient():
    value, gradient = evaluate(Expression("select(0*x1, sqrt(-x1), 3*y1)", [0]), six(), POSITIONS)
    assert value == 3 * POSITIONS[0, 1]
    assert gradient[0].tolist() == [0, 3, 0]


def test_function_coordinate_keeps_the_order_of_its_atoms():
    coordinate = FunctionCoordinate(lambda x: (x[0, 0] + 2 * x[1, 1], [[1, 0, 0], [0, 2, 0]]), [4, 1])
    value, gradient = evaluate(coordinate, six(), POSITIONS)
    assert value == POSITIONS[4, 0] + 2 * POSITIONS[1, 1]
    assert gradient[[4, 1]].tolist() == [[1, 0, 0], [0, 2, 0]]


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda x: ((x**2).sum(), x), "does not match"), (lambda x: (x**2).sum(), "must return")],
)
def test_a_faulty_function_is_refused(function, message):
    with pytest.raises(GHMCError, match=message):
        simulate((app.Topology(), six(), POSITIONS), (FunctionCoordinate(function, [0]), None)).step(1)


def cvpack_variables():
    _, system, positions = alanine()
    nonbonded = next(force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))
    heavy, bent = [1, 4, 6, 8, 10, 14, 16, 18], positions + np.random.default_rng(4).normal(0, 0.04, positions.shape)
    return {
        "rmsd": cvpack.RMSD(bent * unit.nanometer, heavy, 22),
        "gyration": cvpack.RadiusOfGyration(heavy),
        "contacts": cvpack.NumberOfContacts(
            range(6), range(14, 22), nonbonded, thresholdDistance=0.35 * unit.nanometer
        ),
        "torsion": cvpack.Torsion(4, 6, 8, 14),
    }


@pytest.mark.parametrize("name", ["rmsd", "gyration", "contacts", "torsion"])
def test_cvpack_variables_are_held(name):
    variable, (_, _, positions) = cvpack_variables()[name], alanine()
    target = 1.03 * by_openmm(openmm.XmlSerializer.clone(variable), particles(*[1] * 22), positions)[0]
    simulation = simulate(alanine(), (ForceCoordinate(variable), target * variable.getUnit()))
    simulation.equilibrate(200)
    simulation.step(500)
    assert simulation.statistics.acceptance > 0.5
    held = by_openmm(openmm.XmlSerializer.clone(variable), particles(*[1] * 22), positions_of(simulation))[0]
    assert held == pytest.approx(target, abs=1e-8)


def test_cvpack_brings_unit_and_period():
    torsion = ForceCoordinate(cvpack.Torsion(0, 1, 2, 3))
    assert torsion.period == pytest.approx(2 * np.pi)
    with pytest.raises(GHMCError, match="unit such as nanometer"):
        simulate(alanine(), (ForceCoordinate(cvpack_variables()["gyration"]), 30 * unit.degrees))
    profile = integrate(chain(), torsion, np.arange(-180, 180, 30) * unit.degrees, steps=4000)
    assert_profile(profile, torsion_energy(profile.values), cap=0.6)


def test_the_public_route_to_forces_gives_the_same_chain(monkeypatch):
    assert forces.FAST
    ends = []
    for fast in (True, False):
        monkeypatch.setattr(forces, "FAST", fast)
        simulation = simulate(alanine(), (PHI, None))
        simulation.step(200)
        assert simulation.statistics.accepted
        ends.append(positions_of(simulation))
    assert np.array_equal(*ends)
