"""Build the coarse models under systems/: a ring and a bowl with their guests, and a slab with a solute."""

import itertools

import numpy as np
import openmm
from openmm import app, unit
from scipy.spatial.transform import Rotation

from scripts.build.structures import SYSTEMS, relax, write

RING, SLAB_BOX = 8, (1.6, 1.6, 4.0)
BOWL = 15  # beads
BOWL_DEPTH, BOWL_SIGMA = 1.5, 0.36  # of the Lennard-Jones energy between a bead of the bowl and one of its guest


def _beads(residues: list[tuple[str, int]], mass: float) -> tuple[app.Topology, openmm.System]:
    topology, system = app.Topology(), openmm.System()
    chain = topology.addChain()
    for name, count in residues:
        residue = topology.addResidue(name, chain)
        for i in range(count):
            topology.addAtom(f"C{i + 1}", app.element.carbon, residue)
            system.addParticle(mass)
    return topology, system


def _attraction(system: openmm.System, energy: str, first: range, second: range, periodic: bool) -> None:
    """Listed pair by pair, which on so few is much faster than a nonbonded force."""
    force = openmm.CustomBondForce(energy)
    for pair in itertools.product(first, second):
        force.addBond(*pair)
    force.setUsesPeriodicBoundaryConditions(periodic)
    system.addForce(force)


def host_guest() -> tuple[app.Topology, openmm.System, unit.Quantity]:
    """A flexible ring of eight beads, and a rigid guest of two that fits its hole."""
    topology, system = _beads([("HST", RING), ("GST", 2)], 40)
    turns = 2 * np.pi * np.arange(RING) / RING
    ring = 0.42 * np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
    springs, atoms = openmm.HarmonicBondForce(), list(topology.atoms())
    for i in range(RING):
        topology.addBond(atoms[i], atoms[(i + 1) % RING])
        for gap, stiffness in ((1, 8000), (2, 2000), (3, 500)):
            springs.addBond(i, (i + gap) % RING, np.linalg.norm(ring[0] - ring[gap]), stiffness)
    system.addForce(springs)
    topology.addBond(atoms[RING], atoms[RING + 1])
    system.addConstraint(RING, RING + 1, 0.2)
    _attraction(system, "4*1.5*((0.36/r)^12 - (0.36/r)^6)", range(RING), range(RING, RING + 2), False)
    return topology, system, np.vstack([ring, [[0.01, 0, 0], [0.01, 0, 0.2]]]) * unit.nanometer


def bowl() -> tuple[app.Topology, openmm.System, unit.Quantity]:
    """A bowl of beads on springs, which opens along no axis of the box, and a rigid guest of two beads in it."""
    topology, system = _beads([("HST", BOWL), ("GST", 2)], 40)
    layers = []
    for count, radius, height in ((1, 0, -0.47), (6, 0.32, -0.32), (8, 0.44, 0)):
        turns = 2 * np.pi * np.arange(count) / count
        layers.append(np.column_stack([radius * np.cos(turns), radius * np.sin(turns), np.full(count, height)]))
    beads = np.vstack(layers)
    springs = openmm.HarmonicBondForce()
    atoms = list(topology.atoms())
    for first, second in itertools.combinations(range(BOWL), 2):
        springs.addBond(first, second, np.linalg.norm(beads[first] - beads[second]), 1500)
    # No bead is drawn with four bonds, which would make it a stereocentre.
    rings = [*itertools.pairwise([*range(1, 7), 1]), *itertools.pairwise([*range(7, BOWL), 7])]
    for first, second in [*rings, (0, 2), (0, 4), (0, 6), (1, 7), (3, 10), (5, 12)]:
        topology.addBond(atoms[first], atoms[second])
    system.addForce(springs)
    topology.addBond(atoms[BOWL], atoms[BOWL + 1])
    system.addConstraint(BOWL, BOWL + 1, 0.2)
    energy = f"4*{BOWL_DEPTH}*(({BOWL_SIGMA}/r)^12 - ({BOWL_SIGMA}/r)^6)"
    _attraction(system, energy, range(BOWL), range(BOWL, BOWL + 2), False)
    positions = np.vstack([beads, [[0.01, 0, -0.07], [0.01, 0, 0.13]]])
    return topology, system, Rotation.from_rotvec([0.7, 0.4, 0]).apply(positions) * unit.nanometer


def slab() -> tuple[app.Topology, openmm.System, unit.Quantity]:
    """Two frozen sheets of soft beads, which lie across a face of the box, and a solute of one bead."""
    topology, system = _beads([("SLB", 1)] * 32 + [("SOL", 1)], 40)
    sheet = 0.4 * np.indices((4, 4, 1)).reshape(3, -1).T
    positions = np.vstack([sheet + [0, 0, 0.3], sheet + [0.2, 0.2, SLAB_BOX[2] - 0.3], [[0.1, 0.1, 1.2]]])
    for i in range(32):
        system.setParticleMass(i, 0)
    system.setDefaultPeriodicBoxVectors(*np.diag(SLAB_BOX))
    topology.setUnitCellDimensions(SLAB_BOX)
    _attraction(system, "(24*exp(-r^2/0.05) - 3*exp(-r^2/0.2))*max(0, 1 - r^2/0.6)^2", range(32), range(32, 33), True)
    return topology, system, positions * unit.nanometer


def main() -> None:
    for name, (topology, system, positions) in (("host-guest", host_guest()), ("bowl", bowl()), ("slab", slab())):
        (SYSTEMS / name).mkdir(exist_ok=True)
        write(f"{name}/{name}.pdb", topology, positions if name == "slab" else relax(system, positions))
        (SYSTEMS / name / "system.xml").write_text(openmm.XmlSerializer.serialize(system))


if __name__ == "__main__":
    main()
