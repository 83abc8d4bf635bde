"""How the package's own cost grows with the system."""

import multiprocessing
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

from omm_ghmc import Distance, GHMCSimulation
from scripts.common import free_water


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
    scaling()
