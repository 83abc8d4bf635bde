"""A proposal's sample: an unbiased mean of the observations along its trajectory.

With a_k the acceptance probability of a proposal that stops at step k, each a_k (O_k - O_0) has a mean of zero. It
needs the energy. Where that is costly, only every `gap` steps are observed, from a random first one. The proposal's
forces then tell how far those steps were from the mean of all. That is a control variate: it has a mean of zero over
the choice of the first step.
"""

import math

from numpy.random import Generator

from omm_ghmc.support.jit.compiled import inline, kernel
from omm_ghmc.support.jit.records import Floats

from .observer import ACCEPTANCE, OBSERVATION, observe
from .state import Chain, Phase


@kernel
def begin_sample(chain: Chain, rng: Generator, sample: Floats) -> None:
    """Choose the steps to observe, and start the sample from O_0."""
    observer = chain.observer
    stages = len(chain.stages)
    rounds = min((observer.gap + stages - 1) // stages, chain.length // stages)  # between observations
    first_round = 1 + int(rng.random() * rounds) if rounds > 1 else 1
    observer.stride = stages * rounds
    observer.first = stages * first_round
    observe(chain, rng, chain.current, True, observer.at_start)
    for i in range(len(observer.at_start)):
        sample[OBSERVATION + i] = observer.at_start[i]
        observer.control[i] = 0.0


@inline
def is_observed(chain: Chain, step: int) -> bool:
    return (step - chain.observer.first) % chain.observer.stride == 0


@kernel
def add_step(chain: Chain, rng: Generator, phase: Phase, step: int, acceptance: float, sample: Floats) -> None:
    """Add a_k (O_k - O_0) at the end of a round of stages. `acceptance` is a_k, or zero if the step is not observed."""
    observer = chain.observer
    stages = len(chain.stages)
    at_step, at_start = observer.at_step, observer.at_start
    if acceptance > 0:
        observed_steps = (chain.length - observer.first) // observer.stride + 1
        share = acceptance / (chain.length / observer.stride)
        observe(chain, rng, phase, True, at_step)
        sample[ACCEPTANCE] += acceptance / observed_steps
        for i in range(len(at_step)):
            sample[OBSERVATION + i] += share * (at_step[i] - at_start[i])
    if observer.stride > stages:
        # The control variate is the mean over all rounds, less the mean over those that are observed.
        steps = stages - observer.stride if is_observed(chain, step) else stages
        share = steps / chain.length
        observe(chain, rng, phase, False, at_step)
        for i in range(len(at_step)):
            observer.control[i] += share * (at_step[i] - at_start[i])


@kernel
def end_sample(chain: Chain, acceptance: float, sample: Floats) -> None:
    """Add the control variate, given the acceptance probability of the whole proposal.

    Its factor may be anything that does not depend on the steps observed. This one is near a typical a_k, and silences
    a trajectory that blew up.
    """
    if acceptance > 0:
        for i in range(len(chain.observer.control)):
            sample[OBSERVATION + i] += math.sqrt(acceptance) * chain.observer.control[i]
