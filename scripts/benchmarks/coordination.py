"""The cost of a step with a coordination number held, beside that with a distance, in boxes of water.

python -m scripts.benchmarks.coordination [SIDE_IN_NM ...]
"""

import sys
import time

import numpy as np
import openmm
from openmm import app

from omm_ghmc import CoordinationNumber, Distance, GHMCSimulation
from omm_ghmc.geometry.coordinates.table import CoordinateSet
from omm_ghmc.model.model import Model

STEPS = 96
REPEATS = 3


def ion_in_water(side):
    """Return Na⁺ and Cl⁻ in TIP3P with PME, with the positions after a rough minimisation."""
    forcefield = app.ForceField("amber14/tip3p.xml")
    topology = app.Topology()
    chain = topology.addChain()
    for name, element in (("NA", app.element.sodium), ("CL", app.element.chlorine)):
        topology.addAtom(name, element, topology.addResidue(name, chain))
    modeller = app.Modeller(topology, [openmm.Vec3(0, 0, 0), openmm.Vec3(0.5, 0, 0)] * openmm.unit.nanometer)
    modeller.addSolvent(forcefield, boxSize=openmm.Vec3(side, side, side))
    system = forcefield.createSystem(modeller.topology, app.PME, 0.9)
    context = openmm.Context(system, openmm.LangevinMiddleIntegrator(300, 20, 0.002))
    context.setPositions(modeller.positions)
    context.applyConstraints(1e-8)
    context.getIntegrator().step(100)
    return modeller.topology, system, context.getState(positions=True).getPositions(asNumpy=True)._value


def least_seconds(work):
    """Return the least CPU time of several runs, after one that compiles."""
    work()
    times = []
    for _ in range(REPEATS):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def measure(topology, system, positions, coordinate):
    """Return the seconds of one evaluation of the coordinate and of one step, and the acceptance."""
    alone = CoordinateSet([coordinate], Model(topology, system).particles)
    evaluation = least_seconds(lambda: [alone.values(positions) for _ in range(100)]) / 100
    held = [(coordinate, alone.values(positions)[0])]
    simulation = GHMCSimulation(topology, system, temperature=300, timestep=0.001, constraints=held, seed=1)
    simulation.context.setPositions(positions)
    step = least_seconds(lambda: simulation.step(STEPS)) / STEPS
    return evaluation, step, simulation.statistics.acceptance


def main(sides):
    for side in sides:
        topology, system, positions = ion_in_water(side)
        oxygens = np.array([atom.index for atom in topology.atoms() if atom.name == "O"])
        for coordinate in (Distance(0, 1), CoordinationNumber(0, oxygens, r0=0.32)):
            evaluation, step, acceptance = measure(topology, system, positions, coordinate)
            print(
                f"{len(positions):6,} atoms  {coordinate.name:13} {1e6 * evaluation:6.0f} µs an evaluation  "
                f"{1e3 * step:6.2f} ms a step  {acceptance:.0%} accepted"
            )


if __name__ == "__main__":
    main([float(side) for side in sys.argv[1:]] or [2.0, 3.0])
