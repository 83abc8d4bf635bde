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
    """Move the first target evenly to `goal`, between two half refreshes. Return the work, or infinity on a failure."""
    targets = chain.constraints.targets
    speed = (goal - targets[0]) / steps  # per time step
    refresh(chain, rng, steps * chain.timestep / 2)
    initial_energy = hamiltonian(chain, chain.current)
    here, there, spare = chain.current, chain.trial, chain.spare
    for step in range(steps):
        stage = chain.stages[step % len(chain.stages)]
        is_last = step == steps - 1
        before = targets[0]
        after = goal if is_last else before + speed * stage[1]
        targets[0] = after
        if step_forwards(chain, here, there, stage, is_last) != Outcome.ACCEPTED:
            return math.inf
        targets[0] = before
        if check_reverse(chain, here, there, stage) != Outcome.ACCEPTED:
            return math.inf
        targets[0] = after
        here, there, spare = there, spare, there
    work = hamiltonian(chain, here) - initial_energy
    copy_phase(here, chain.current)
    refresh(chain, rng, steps * chain.timestep / 2)
    return work if math.isfinite(work) else math.inf
