"""Checked RATTLE steps under a moving target, as in section 5 of Lelièvre, Rousset and Stoltz (2012).

Each step maps the tangent bundle of one target onto that of the next, keeps its measure, and is its own inverse once
the momenta are reversed. So with the change of H as the work, Crooks's relation holds at any time step.
"""

import math

from numpy.random import Generator

from omm_ghmc.support.jit.compiled import entry

from .ghmc import hamiltonian
from .rattle import check_reverse, step_forwards
from .state import Chain, Outcome, copy_phase
from .thermostat import refresh


@entry
def pull(chain: Chain, rng: Generator, goal: float, steps: int) -> float:
    """Move the first target evenly to `goal`, between two half refreshes. The work, which is infinite on a failure."""
    targets, stages = chain.constraints.targets, chain.stages
    speed = (goal - targets[0]) / steps
    refresh(chain, rng, steps * chain.timestep / 2)
    initial, here, there, other = hamiltonian(chain, chain.current), chain.current, chain.trial, chain.spare
    for step in range(steps):
        stage, before = stages[step % len(stages)], targets[0]
        after = goal if step == steps - 1 else before + speed * stage[1]
        targets[0] = after
        if step_forwards(chain, here, there, stage, step == steps - 1) != Outcome.ACCEPTED:
            return math.inf
        targets[0] = before
        if check_reverse(chain, here, there, stage) != Outcome.ACCEPTED:
            return math.inf
        targets[0], here, there, other = after, there, other, there
    work = hamiltonian(chain, here) - initial
    copy_phase(here, chain.current)
    refresh(chain, rng, steps * chain.timestep / 2)
    return work if math.isfinite(work) else math.inf
