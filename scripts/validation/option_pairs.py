"""Random combinations of the public options, each compared with its exact profile.

This is the long form of tests/combinations: other draws, and more steps. Each set of draws holds every pair of options
that can run. Finished cases are kept under results/, so the same command resumes a stopped run.
"""

import argparse
import time
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from omm_ghmc import GHMCError
from scripts.common import kept
from tests.combinations.draws import draw
from tests.combinations.options import name_of
from tests.combinations.workflows import Comparison, compare

LIMIT = 4  # standard errors


def measure(case: frozenset[str], seed: int, effort: float) -> dict[str, Any]:
    """Return the case's comparisons, or the error that stopped it, in a form that JSON can hold."""
    began = time.process_time()
    try:
        outcome: dict[str, Any] = {"comparisons": [asdict(item) for item in compare(case, seed, effort)]}
    except GHMCError as error:
        outcome = {"comparisons": [], "error": str(error)}
    return outcome | {"seconds": time.process_time() - began}


def summarise(comparisons: list[Comparison]) -> None:
    for quantity in dict.fromkeys(item.quantity for item in comparisons):
        own = [item for item in comparisons if item.quantity == quantity]
        scores = np.array([(item.found - item.exact) / item.error for item in own])
        print(
            f"{quantity}: median error {np.median([item.error for item in own]):.3f} kJ/mol. In standard errors, the "
            f"deviations have mean {scores.mean():.2f}, RMS {np.sqrt(np.mean(scores**2)):.2f} "
            f"and largest size {np.abs(scores).max():.1f}."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2, help="of the first set of draws; the tests use 1")
    parser.add_argument("--sets", type=int, default=2, help="how many sets of draws")
    parser.add_argument("--effort", type=float, default=4, help="how many times the tests' steps")
    arguments = parser.parse_args()

    comparisons = []
    outcomes = []
    failures = 0
    for set_seed in range(arguments.seed, arguments.seed + arguments.sets):
        for number, case in enumerate(draw(set_seed)):
            seed = 1000 * set_seed + number
            key = f"option-pairs/{seed}-{arguments.effort:g}-{name_of(case)}"
            outcome = kept(key, partial(measure, case, seed, arguments.effort))
            own = [Comparison(**item) for item in outcome["comparisons"]]
            wrong = "error" in outcome or not all(item.deviation < LIMIT for item in own)
            details = outcome.get("error") or "; ".join(map(str, own))
            print(f"{'WRONG' if wrong else 'right'} {name_of(case)}\n      {details}", flush=True)
            comparisons += own
            outcomes.append(outcome)
            failures += wrong
    summarise(comparisons)
    seconds = sum(outcome["seconds"] for outcome in outcomes)
    print(f"{failures} of {len(outcomes)} cases are wrong. They took {seconds:.0f} CPU seconds.")
    raise SystemExit(1 if failures else 0)


if __name__ == "__main__":
    main()
