"""A proposal's sample: an unbiased mean of the observations along its trajectory.

With a_k the acceptance probability of a proposal that stops at step k, each a_k (O_k - O_0) has a mean of zero. It
needs the energy. Where that is dear, only every `gap` steps are observed, from a random first one. The proposal's
forces then tell how far those steps were from the mean of all, which has a mean of zero over that choice.
"""

import math

from numpy.random import Generator

from omm_ghmc.support.jit.compiled import inline, kernel
from omm_ghmc.support.jit.records import Floats

from .observer import ACCEPTANCE, OBSERVATION, observe
from .state import Chain, Phase


@kernel
def begin_sample(chain: Chain, rng: Generator, sample: Floats) -> None:
    observer, stages = chain.observer, len(chain.stages)
    rounds = min((observer.gap + stages - 1) // stages, chain.length // stages)
    observer.stride = stages * rounds
    observer.first = stages * (1 + int(rng.random() * rounds) if rounds > 1 else 1)
    observe(chain, rng, chain.current, True, observer.at_start)
    for i in range(len(observer.at_start)):
        sample[OBSERVATION + i], observer.control[i] = observer.at_start[i], 0.0


@inline
def is_observed(chain: Chain, step: int) -> bool:
    return (step - chain.observer.first) % chain.observer.stride == 0


@kernel
def add_step(chain: Chain, rng: Generator, phase: Phase, step: int, acceptance: float, sample: Floats) -> None:
    """At the end of a round of stages. `acceptance` is zero unless the step is observed."""
    observer, stages = chain.observer, len(chain.stages)
    at_step, at_start = observer.at_step, observer.at_start
    if acceptance > 0:
        share = acceptance / (chain.length / observer.stride)
        observe(chain, rng, phase, True, at_step)
        sample[ACCEPTANCE] += acceptance / ((chain.length - observer.first) // observer.stride + 1)
        for i in range(len(at_step)):
            sample[OBSERVATION + i] += share * (at_step[i] - at_start[i])
    if observer.stride > stages:
        share = (stages - observer.stride * is_observed(chain, step)) / chain.length
        observe(chain, rng, phase, False, at_step)
        for i in range(len(at_step)):
            observer.control[i] += share * (at_step[i] - at_start[i])


@kernel
def end_sample(chain: Chain, acceptance: float, sample: Floats) -> None:
    """The control's factor may be anything that does not depend on the steps observed. This one is near a typical a_k,
    and silences a trajectory that blew up."""
    if acceptance > 0:
        for i in range(len(chain.observer.control)):
            sample[OBSERVATION + i] += math.sqrt(acceptance) * chain.observer.control[i]
