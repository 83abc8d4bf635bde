"""Small systems with known answers, and the statistics to compare against them."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit

from omm_ghmc import Dihedral, GHMCSimulation, thermodynamic_integration

SYSTEMS = Path(__file__).resolve().parent.parent / "systems"
DATA = Path(app.__file__).parent / "data"
KT = 0.00831446261815324 * 300
PHI, PSI = Dihedral(4, 6, 8, 14, name="phi"), Dihedral(6, 8, 14, 16, name="psi")
TRIMER_MASSES = (30, 2, 20)
TRIMER_C = 30 * 20 / (32 * 22)


def particles(*masses):
    system = openmm.System()
    for mass in masses:
        system.addParticle(mass)
    return system


def springs(system, *pairs, length=0.15, stiffness=1e5):
    force = openmm.HarmonicBondForce()
    for pair in pairs:
        force.addBond(*pair, length, stiffness)
    system.addForce(force)
    return force


def external(system, energy, atoms=(0,), group=0):
    force = openmm.CustomExternalForce(energy)
    for atom in atoms:
        force.addParticle(atom)
    force.setForceGroup(group)
    system.addForce(force)
    return force


def pair_energy(r):
    return 20 * (1 - np.exp(-8 * (r - 0.35))) ** 2


def pair():
    system, force = particles(3, 25), openmm.CustomBondForce("20*(1 - exp(-8*(r - 0.35)))^2")
    force.addBond(0, 1)
    system.addForce(force)
    return app.Topology(), system, np.array([[0, 0, 0], [0.35, 0, 0]])


def trimer(rigid, stiffness=1e5):
    system = particles(*TRIMER_MASSES)
    if rigid:
        system.addConstraint(0, 1, 0.15)
        system.addConstraint(1, 2, 0.15)
    else:
        springs(system, (0, 1), (1, 2), stiffness=stiffness)
    return app.Topology(), system, np.array([[0.15, 0, 0], [0, 0, 0], [0, 0.15, 0]])


def trimer_free_energy(angle, rigid):
    return -KT * np.log(np.sin(angle) * np.sqrt(1 - rigid * TRIMER_C * np.cos(angle) ** 2))


def torsion_energy(phi):
    """Skewed, so that a wrong sign shows."""
    return 3 * (1 + np.cos(phi - 0.7)) + 4 * (1 + np.cos(3 * phi))


def chain():
    system = particles(30, 4, 6, 20)
    springs(system, (0, 1), (1, 2), (2, 3))
    angles, torsion = openmm.HarmonicAngleForce(), openmm.PeriodicTorsionForce()
    angles.addAngle(0, 1, 2, 1.95, 500)
    angles.addAngle(1, 2, 3, 1.95, 500)
    torsion.addTorsion(0, 1, 2, 3, 1, 0.7, 3)
    torsion.addTorsion(0, 1, 2, 3, 3, 0, 4)
    system.addForce(angles)
    system.addForce(torsion)
    return app.Topology(), system, np.array([[-0.055, 0.14, 0], [0, 0, 0], [0.15, 0, 0], [0.205, -0.13, 0.05]])


def alanine(constraints=app.HBonds, files=("amber14-all.xml",), **options):
    pdb = app.PDBFile(str(SYSTEMS / "alanine-dipeptide/alanine-dipeptide.pdb"))
    system = app.ForceField(*files).createSystem(pdb.topology, constraints=constraints, **options)
    return pdb.topology, system, pdb.getPositions(asNumpy=True).value_in_unit(unit.nanometer)


def water(model="tip3p", side=1.3, vectors=None, method=app.PME):
    forcefield, modeller = app.ForceField(f"{model}.xml"), app.Modeller(app.Topology(), [])
    box = {"boxVectors": [openmm.Vec3(*v) for v in vectors]} if vectors else {"boxSize": openmm.Vec3(side, side, side)}
    modeller.addSolvent(forcefield, model, **box)
    system = forcefield.createSystem(modeller.topology, method, 0.6, switchDistance=0.5)
    return modeller.topology, system, np.array(modeller.positions.value_in_unit(unit.nanometer))


def simulate(model, *constraints, **keywords):
    topology, system, positions = model
    defaults = {"temperature": 300, "timestep": 0.002, "seed": 1}
    simulation = GHMCSimulation(topology, system, constraints=constraints, **defaults | keywords)
    simulation.context.setPositions(positions)
    return simulation


def integrate(model, coordinate, values, **keywords):
    return thermodynamic_integration(
        *model, coordinate, values, **{"temperature": 300, "steps": 20_000, "seed": 1} | keywords
    )


def positions_of(simulation):
    return simulation.context.getState(positions=True).getPositions(asNumpy=True).value_in_unit(unit.nanometer)


def velocities_of(simulation):
    state = simulation.context.getState(velocities=True)
    return state.getVelocities(asNumpy=True).value_in_unit(unit.nanometer / unit.picosecond)


def energy_of(simulation):
    return simulation.context.getState(energy=True).getPotentialEnergy().value_in_unit(unit.kilojoule_per_mole)


def worst_bond_error(system, positions):
    bonds = (system.getConstraintParameters(i) for i in range(system.getNumConstraints()))
    return max(abs(np.linalg.norm(positions[i] - positions[j]) - d.value_in_unit(unit.nanometer)) for i, j, d in bonds)


def mean_and_error(samples):
    batches = np.array([batch.mean() for batch in np.array_split(np.asarray(samples), 40)])
    return np.mean(samples), batches.std(ddof=1) / np.sqrt(len(batches))


def assert_mean(samples, exact, cap):
    mean, error = mean_and_error(samples)
    assert error < cap
    assert abs(mean - exact) < 4 * error, (mean, error, exact)


def deviation(profile, exact, heights=None):
    """The largest distance from the exact profile in standard errors, allowing 0.01 kJ/mol for the quadrature."""
    heights, lowest = profile.free_energy if heights is None else heights, profile.free_energy.argmin()
    gaps = np.abs(heights - heights.flat[lowest] - (exact - exact.flat[lowest]))
    return np.max((gaps - 0.01) / np.maximum(profile.error, 1e-12))


def assert_profile(profile, exact, cap):
    assert profile.error.max() < cap
    assert deviation(profile, exact) < 4
    assert profile.warnings == []


def command(*arguments):
    return [sys.executable, "-m", "omm_ghmc", *map(str, arguments)]


def run_command(*arguments, cwd=None):
    return subprocess.run(command(*arguments), capture_output=True, text=True, cwd=cwd, timeout=600)


def slab(shift=0.0, order=None, box=((3, 0, 0), (0, 3, 0), (0, 0, 6.5)), mass=0.0):
    """64 two-bead molecules in two leaflets, 4 nm thick about z = shift, wrapped into the box; then a solute."""
    rng, box = np.random.default_rng(0), np.array(box, dtype=float)
    sides, cells = np.repeat([-1.0, 1.0], 32), rng.permutation(64)
    lateral = (np.column_stack([cells // 8, cells % 8]) + rng.uniform(0, 0.3, (64, 2))) / 8 @ box[:2]
    beads = np.stack([lateral + np.outer(sides * height + shift, [0, 0, 1]) for height in (2.0, 0.4)], axis=1)
    beads -= (np.floor(beads.mean(axis=1) @ np.linalg.inv(box)) @ box)[:, None]
    system, topology = particles(*[mass] * 128, 20), app.Topology()
    system.setDefaultPeriodicBoxVectors(*box)
    chain_of_all = topology.addChain()
    for _ in range(64):
        residue = topology.addResidue("LIP", chain_of_all)
        topology.addBond(*(topology.addAtom(name, app.element.carbon, residue) for name in ("P", "T")))
    topology.addAtom("S", app.element.carbon, topology.addResidue("LIG", chain_of_all))
    periodic = openmm.CustomBondForce("0")
    periodic.setUsesPeriodicBoundaryConditions(True)
    system.addForce(periodic)
    beads = beads if order is None else beads[order]
    return topology, system, np.vstack([beads.reshape(-1, 3), [[1.0, 1.0, (shift + 1.1) % box[2, 2]]]])


def plain_energy(system, positions, platform="Reference"):
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName(platform))
    context.setPositions(positions)
    context.computeVirtualSites()
    return context.getState(energy=True).getPotentialEnergy()._value


def five_beads(barrier=17.5):
    """Rigid bonds and unequal masses. The second torsion is slow, and the angles are soft, so that det G varies."""
    system, angles = particles(30, 2, 25, 3, 20), openmm.HarmonicAngleForce()
    for i in range(4):
        system.addConstraint(i, i + 1, 0.15)
    for i in range(3):
        angles.addAngle(i, i + 1, i + 2, 1.95, 400)
    energy = f"{barrier}*(1 - cos(2*b)) + 3*cos(a - 0.5)*cos(b); a = dihedral(p1,p2,p3,p4); b = dihedral(p2,p3,p4,p5)"
    torsions = openmm.CustomCompoundBondForce(5, energy)
    torsions.addBond(range(5))
    system.addForce(angles)
    system.addForce(torsions)
    steps = [[0.15 * np.cos(a), 0.15 * np.sin(a), 0] for a in (0, 1.19, 0, 1.19)]
    return app.Topology(), system, np.vstack([[0, 0, 0], np.cumsum(steps, axis=0)])


def periodic(system, *sides):
    force = openmm.CustomBondForce("0")
    force.setUsesPeriodicBoundaryConditions(True)
    system.addForce(force)
    system.setDefaultPeriodicBoxVectors(*np.diag(sides))
    return system


def coupled_chain():
    """The torsion's energy gains 15 (θ - 1.95) sin φ, with θ the first angle."""
    topology, system, positions = chain()
    coupling = openmm.CustomCompoundBondForce(4, "15*(angle(p1,p2,p3) - 1.95)*sin(dihedral(p1,p2,p3,p4))")
    coupling.addBond([0, 1, 2, 3])
    system.addForce(coupling)
    return topology, system, positions
