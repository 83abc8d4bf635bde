"""The Na⁺-Cl⁻ profile in large boxes, beside GROMACS's umbrella sampling: the benchmark's row `local-moves`.

The cost is the stated variance, with the offset removed, times the CPU seconds. Ours is that of the whole run with
its defaults, from water that is not yet relaxed. GROMACS's step is timed just before and just after each of our runs.
"""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from omm_ghmc import Distance, thermodynamic_integration
from scripts.benchmarks import gromacs_umbrella
from scripts.benchmarks.boxes import ion_pair_in
from scripts.benchmarks.steps_in_water import Row
from scripts.benchmarks.water_efficiency import DISTANCES
from scripts.common import kept

# The side of the box in nm, the steps of a window, the seeds, and the aim.
RUNS = [(4.48, 40_000, range(1), "≤ 1 x"), (6.33, 40_000, range(1), "≤ 0.5 x")]


def _in_turns(side: float, steps: int, seed: int) -> dict:
    box = ion_pair_in(side)
    peer = [gromacs_umbrella.seconds_per_step(*box)]
    began = time.process_time()
    profile = thermodynamic_integration(*box, Distance(0, 1), DISTANCES, temperature=300, steps=steps, seed=seed)
    seconds = time.process_time() - began
    peer.append(gromacs_umbrella.seconds_per_step(*box))
    centring = np.eye(len(DISTANCES)) - 1 / len(DISTANCES)
    return {
        "atoms": box[1].getNumParticles(),
        "heights": profile.free_energy,
        "variance": (centring @ profile.covariance @ centring).diagonal().mean(),
        "seconds": seconds,
        "peer_step": np.mean(peer),
        "warnings": profile.warnings,
    }


def kept_run(side: float, steps: int, seed: int) -> dict:
    return kept(f"ion-pair-in-{side}-{steps}-{seed}", partial(_in_turns, side, steps, seed))


def against_gromacs() -> Iterator[Row]:
    peer = gromacs_umbrella.variance_times_steps(DISTANCES)
    for side, steps, seeds, aim in RUNS:
        runs = [kept_run(side, steps, seed) for seed in seeds]
        variances, seconds, peer_steps = np.array(
            [[run["variance"], run["seconds"], run["peer_step"]] for run in runs]
        ).T
        ratios = variances * seconds / (peer.value * peer_steps)
        work = f"Na⁺-Cl⁻ in {runs[0]['atoms']:,} atoms, {steps:,} steps a window"
        against = f"GROMACS, {peer.value:,.0f} ± {peer.error:,.0f} (kJ/mol)² steps of {1000 * peer_steps.mean():.1f} ms"
        measured = f"{ratios.mean():.2f} x ({', '.join(f'{ratio:.2f}' for ratio in ratios)})"
        detail = (
            f"error {np.sqrt(variances.mean()):.2f} kJ/mol in {seconds.mean():.0f} s; "
            f"{variances.mean() * steps * len(DISTANCES):,.0f} (kJ/mol)² steps"
        )
        yield work, against, aim, measured, detail
