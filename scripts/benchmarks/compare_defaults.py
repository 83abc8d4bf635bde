"""A campaign's defaults against other choices, on two molecules. Each figure is a cost relative to the defaults."""

import argparse
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from unittest import mock

import numpy as np

from omm_ghmc import Dihedral, thermodynamic_integration
from scripts.benchmarks.efficiency import STEPS, alanine_error, describe, measure, ratio
from scripts.common import CIRCLE, PHI, alanine, butane, butane_torsion

TORSION = Dihedral(0, 1, 2, 3)
MOLECULES = {"alanine dipeptide": (alanine, PHI), "butane": (butane, TORSION)}
PLAIN = {"jumps": "none", "flatten": "none"}  # they would hide how well the dynamics itself mixes
CHOICES: dict[str, dict] = {
    "the defaults": {},
    "24 steps a proposal": {"steps_per_proposal": 24},
    "96 steps a proposal": {"steps_per_proposal": 96},
    "Verlet, 25 steps a proposal": {"splitting": "verlet", "steps_per_proposal": 25},
    "friction 0.3/ps": {"friction": 0.3},
    "friction 3/ps": {"friction": 3},
    "aim at 88% accepted": {"aim": 0.88},
    "aim at 98% accepted": {"aim": 0.98},
    "square roots of the masses": {"power": 0.5},
}


def window_cost(build: Callable, coordinate: Dihedral, aim: float = 0, power: float = 0, **keywords: object) -> float:
    """The geometric mean of the windows' variances of the mean force, at equal steps."""
    topology, system, positions = build()
    if power:
        masses = np.array([system.getParticleMass(i)._value for i in range(system.getNumParticles())])
        keywords["sampling_masses"] = masses.max() * (masses / masses.max()) ** power
    keywords |= PLAIN | {"temperature": 300, "steps": 240_000, "seed": 1, "allocation": "even"}
    with mock.patch("omm_ghmc.engines.driver.tuning._target_acceptance", lambda *_: aim) if aim else nullcontext():
        profile = thermodynamic_integration(topology, system, positions, coordinate, CIRCLE, **keywords)
    return float(np.exp(2 * np.log(profile.mean_force_error).mean()))


def sampler() -> None:
    print(f"| Choice | {' | '.join(MOLECULES)} |\n|---|---|---|")
    costs = []
    for name, keywords in CHOICES.items():
        costs.append(np.array([window_cost(*molecule, **keywords) for molecule in MOLECULES.values()]))
        print("| {} | {:.2f} | {:.2f} |".format(name, *(costs[-1] / costs[0])), flush=True)


def butane_error(seed: int, **keywords: object) -> np.ndarray:
    profile = thermodynamic_integration(*butane(), TORSION, CIRCLE, temperature=300, steps=STEPS, seed=seed, **keywords)
    return profile.free_energy - butane_torsion(profile.values)


def allocation() -> None:
    """Squared RMS error of the whole profile times CPU seconds, with even steps against the pilot's shares."""
    for name, error in zip(MOLECULES, (alanine_error, butane_error), strict=True):
        found = measure({kind: partial(error, allocation=kind, **PLAIN) for kind in ("pilot", "even")})
        print(name, *(describe(*item) for item in found.items()), ratio(found["even"], found["pilot"]), sep="; ")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("sampler", "allocation"))
    sampler() if parser.parse_args().what == "sampler" else allocation()
