"""The time step and acceptance to expect at each system size, and how the package's own cost grows."""

import argparse
import multiprocessing
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import openmm
from common import OPENMM_DATA, PHI, alanine, free_water
from openmm import app, unit

from omm_ghmc import Distance, GHMCSimulation


def villin(solvated: bool, constraints: object) -> tuple:
    pdb = app.PDBFile(str(OPENMM_DATA / "test.pdb"))
    modeller = app.Modeller(pdb.topology, pdb.positions)
    if not solvated:
        modeller.delete([residue for residue in pdb.topology.residues() if residue.name.upper() in ("HOH", "CL")])
    forcefield = app.ForceField("amber14-all.xml", "amber14/tip3p.xml" if solvated else "implicit/obc2.xml")
    system = forcefield.createSystem(modeller.topology, app.PME if solvated else app.NoCutoff, 0.9, constraints)
    alphas = [atom.index for atom in modeller.topology.atoms() if atom.name == "CA"]
    return modeller.topology, system, modeller.positions, Distance(alphas[:10], alphas[-10:])


def four_site_water() -> tuple:
    forcefield, modeller = app.ForceField("tip4pew.xml"), app.Modeller(app.Topology(), [])
    modeller.addSolvent(forcefield, "tip4pew", boxSize=openmm.Vec3(2.2, 2.2, 2.2))
    oxygens = np.array(modeller.positions.value_in_unit(unit.nanometer))[::4]
    partner = 4 * int(np.abs(np.linalg.norm(oxygens - oxygens[0], axis=1) - 0.5).argmin())
    return (
        modeller.topology,
        forcefield.createSystem(modeller.topology, app.PME, 0.9),
        modeller.positions,
        Distance(0, partner),
    )


CASES = {
    "alanine dipeptide in vacuum": lambda: (*alanine(), PHI),
    "villin, AllBonds, implicit solvent": lambda: villin(False, app.AllBonds),
    "four-site water": four_site_water,
    "alanine dipeptide in water": lambda: (*alanine(solvated=True), PHI),
    "villin in water": lambda: villin(True, app.HBonds),
}


def acceptance(splitting: str | None) -> None:
    print("| system | particles | time step (fs) | accepted |\n|---|---|---|---|")
    for name, build in CASES.items():
        topology, system, positions, coordinate = build()
        simulation = GHMCSimulation(
            topology,
            system,
            temperature=300,
            timestep="auto",
            constraints=[(coordinate, None)],
            splitting=splitting,
            seed=1,
        )
        simulation.context.setPositions(positions)
        simulation.minimizeEnergy(maxIterations=200)
        simulation.equilibrate(2000)
        simulation.step(3000)
        step, counts = simulation.integrator.getStepSize().value_in_unit(unit.femtosecond), simulation.statistics
        print(
            f"| {name} | {system.getNumParticles():,} | {step:.1f} | {counts.accepted} of {counts.proposals} |",
            flush=True,
        )


def own_cost(atoms: int, grouped: bool) -> tuple[float, float]:
    """Seconds per step and bytes held, on water with no forces. `grouped` holds a centre of mass over all of it."""
    topology, system, positions = free_water(atoms)
    half = len(positions) // 6 * 3
    coordinate = Distance(range(half), range(half, len(positions))) if grouped else Distance(0, 3)

    def build() -> GHMCSimulation:
        constraints = [(coordinate, None)]
        return GHMCSimulation(
            topology, system, temperature=300, timestep=0.002, constraints=constraints, platform="Reference"
        )

    simulation = build()
    simulation.context.setPositions(positions)
    simulation.step(25)
    began, steps = time.process_time(), max(75, 2_000_000 // atoms)
    simulation.step(steps)
    seconds = (time.process_time() - began) / steps
    tracemalloc.start()
    build()
    return seconds, tracemalloc.get_traced_memory()[1]


def scaling() -> None:
    print("| atoms | coordinate | ns per atom and step | peak bytes per atom |\n|---|---|---|---|")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for grouped in (False, True):
            for atoms in (2_000, 20_000, 200_000):
                seconds, memory = pool.submit(own_cost, atoms, grouped).result()
                kind = "centres of mass of all atoms" if grouped else "two atoms"
                print(f"| {atoms:,} | {kind} | {seconds / atoms * 1e9:.0f} | {memory / atoms:.0f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("acceptance", "scaling"))
    parser.add_argument("--splitting")
    arguments = parser.parse_args()
    acceptance(arguments.splitting) if arguments.what == "acceptance" else scaling()
