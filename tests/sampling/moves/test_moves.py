"""A further move is scheduled, paid for and checkpointed by the chain."""

import io

import numpy as np
from models import pair, positions_of, simulate

from omm_ghmc import Distance
from omm_ghmc.sampling.moves.schedule import Move


class Translation(Move):
    name, interval = "translation", 3

    def run(self, chain, rng):
        chain.current.point.positions[:] += rng.uniform(-1, 1, 3)
        self.tried += 1
        return 20


def with_move():
    simulation, move = simulate(pair(), (Distance(0, 1), 0.35), steps_per_proposal=1), Translation()
    simulation._driver.sampler.schedule.add(move)
    return simulation, move


def test_a_move_runs_on_schedule_and_costs_steps_but_not_during_equilibration():
    simulation, move = with_move()
    simulation.equilibrate(100)
    assert move.tried == 0
    simulation.step(23 * 10)
    assert move.tried in (10, 11)
    assert abs(simulation.statistics.proposals - 3 * move.tried) < 3


def test_a_checkpoint_continues_the_schedule_and_the_counts():
    (first, move), (second, other), file = with_move(), with_move(), io.BytesIO()
    first.step(47)
    first.saveCheckpoint(file)
    first.step(100)
    second.loadCheckpoint(io.BytesIO(file.getvalue()))
    for _ in range(100):
        second.step(1)
    assert np.array_equal(positions_of(first), positions_of(second))
    assert move.tried == other.tried == 7
