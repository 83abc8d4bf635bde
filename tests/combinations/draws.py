"""Seeded draws of cases that together hold every pair of options that can run."""

from itertools import combinations, product

import numpy as np

from .options import ALWAYS_DRAWN, COSTLY, FACTORS, OVERRIDES, REFUSED, WORKFLOWS

_CANDIDATES = 10  # for each case; the one with the most new pairs is kept
_REFUSED = set(REFUSED)


def all_pairs():
    return [frozenset(pair) for first, second in combinations(FACTORS, 2) for pair in product(first, second)]


def pairs_in(options):
    return {frozenset(pair) for pair in combinations(options, 2)}


def pairs_tested_by(case):
    idle = set()
    overriding = set()
    for option in case & OVERRIDES.keys():
        for other in case & OVERRIDES[option]:
            idle.add(other)
            overriding.add(frozenset({option, other}))
    return pairs_in(case - idle) | overriding


def is_allowed(options):
    one_of_each = all(len(options.intersection(factor)) <= 1 for factor in FACTORS)
    return one_of_each and not pairs_in(options) & _REFUSED


def workflows_for(options):
    return [workflow for workflow in WORKFLOWS if is_allowed(options | {workflow})]


def with_defaults(options):
    """The plainest case with these options. Its workflow is the first that takes each of them, if one does."""
    able = [workflow for workflow in WORKFLOWS if all(is_allowed({workflow, option}) for option in options)]
    chosen = set(options)
    if chosen.isdisjoint(WORKFLOWS):
        chosen.add(able[0])
    return frozenset(chosen | {factor[0] for factor in FACTORS if chosen.isdisjoint(factor)})


def draw(seed):
    """A list of cases. None holds a refused pair, which would hide its other pairs."""
    rng = np.random.default_rng(seed)
    missing = [pair for pair in all_pairs() if workflows_for(pair)]
    required = [frozenset(options) for options in ALWAYS_DRAWN]
    cases = []
    while required or missing:
        core = required.pop() if required else missing[rng.integers(len(missing))]
        wanted = set(missing)
        candidates = [_completed(core, wanted, rng) for _ in range(_CANDIDATES)]
        gains = [len(pairs_tested_by(case) & wanted) for case in candidates]
        cases.append(candidates[np.argmax(gains)])
        tested = pairs_tested_by(cases[-1])
        missing = [pair for pair in missing if pair not in tested]
    return cases


def _completed(core, wanted, rng):
    """Add a workflow, and then factor by factor the option that brings the most wanted pairs. Chance breaks ties."""
    chosen = {*core, str(rng.choice(workflows_for(core)))}
    for index in rng.permutation(len(FACTORS)):
        if chosen.isdisjoint(FACTORS[index]):
            scores = {}
            for option in FACTORS[index]:
                if not any(frozenset({option, other}) in _REFUSED for other in chosen):
                    gain = len(pairs_tested_by(chosen | {option}) & wanted)
                    scores[option] = gain + rng.random()
                    if option in COSTLY:
                        scores[option] -= 0.9 + 5 * len(chosen & COSTLY)
            chosen.add(max(scores, key=scores.get))
    return frozenset(chosen)
