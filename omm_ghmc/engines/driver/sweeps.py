"""A rough mean force along a slow coordinate, from dragging it on a spring. The state is put back afterwards."""

from dataclasses import replace

import numpy as np

from omm_ghmc.sampling.terms import KNOTS, LOWER, STIFFNESS, UPPER
from omm_ghmc.support.units import wrap

from .driver import Driver
from .equilibration import Langevin
from .isomers import Isomer
from .steering import Integrity

_FRICTION = 4.0  # 1/ps
_HIGHEST = 40  # kT of work above the lowest point, drag included
_STEPS_PER_LOOK, _MOST_STATIONS = 6, 3 * KNOTS


def sweep(driver: Driver, k: int, direction: int, steps: int) -> list[list[float]]:
    """Values of flattened coordinate `k`, each with the slope there. It ends after one period, on a high wall, or
    before any damage to the molecule, so that no bias is ever learnt across an inversion or a flip."""
    sampler, terms, kt = driver.sampler, driver.sampler.chain.bias, driver.settings.kt
    start, period = sampler.snapshot(), driver.flattened.coordinates[k].period
    integrity, isomer = Integrity(driver), Isomer(driver.model.system, kt, start.positions)
    points, work, looks = [], 0.0, max(1, steps // KNOTS // _STEPS_PER_LOOK)
    shapes = np.zeros_like(terms.shapes)
    with sampler.unadjusted(_FRICTION) as stretch, sampler.overriding(terms, active=1, shapes=shapes):
        langevin = Langevin(driver, stretch)

        def value() -> float:
            langevin.run(_STEPS_PER_LOOK)
            return terms.values[k]

        sampler.evaluate()
        stride = period / KNOTS if period else np.std([value() for _ in range(60)]) / 2
        centre, stiffness = terms.values[k], kt / stride**2
        for _ in range(KNOTS if period else _MOST_STATIONS):
            lag = 0.0
            for _ in range(looks):
                centre += direction * stride / looks
                shapes[k, [STIFFNESS, LOWER, UPPER]] = stiffness, centre, centre
                sampler.evaluate()
                lag += wrap(centre - value(), period) / looks
            work = max(0.0, work + direction * stiffness * lag * stride)
            if integrity.damage() or (
                isomer.differs(sampler.positions) and not isomer.turns_with(driver.flattened.atoms[k])
            ):
                break
            points.append([float(centre - direction * stride / 2 - lag), float(stiffness * lag)])
            if work > _HIGHEST * kt:
                break
    sampler.restore(replace(start, numbers=start.numbers | {"rng": sampler.rng.bit_generator.state}))
    sampler.evaluate()
    return points
