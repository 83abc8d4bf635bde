"""A pair in a gas whose particles feel the pair, and not each other. Its free energy has a closed form."""

import numpy as np
import openmm
from models import KT, particles
from openmm import app

COUNT, SIDE, CUTOFF, SIGMA, DEPTH = 200, 2.4, 0.5, 0.25, 2.5
RADIUS = 0.3  # of the regions: well inside the cutoff, so that the pair feels their edge


def gas(count=COUNT):
    system = particles(20, 30, *[10] * count)
    system.setDefaultPeriodicBoxVectors(*SIDE * np.eye(3))
    idle = openmm.NonbondedForce()
    felt = openmm.CustomNonbondedForce(f"4*{DEPTH}*(({SIGMA}/r)^12 - ({SIGMA}/r)^6)")
    felt.addInteractionGroup([0, 1], range(2, 2 + count))
    for _ in range(2 + count):
        idle.addParticle(0, 0.1, 0)
        felt.addParticle([])
    for force in (idle, felt):
        force.setNonbondedMethod(force.CutoffPeriodic)
        force.setCutoffDistance(CUTOFF)
        system.addForce(force)
    pair = np.array([[0, 0, -0.15], [0, 0, 0.15]])
    places = np.random.default_rng(0).uniform(-SIDE / 2, SIDE / 2, (2 * count, 3))
    clear = np.linalg.norm(places[:, None] - pair, axis=2).min(axis=1) > SIGMA
    return app.Topology(), system, np.vstack([pair, places[clear][:count]])


def _shifted_energy(r):
    r = np.clip(r, 0.1, CUTOFF)
    return 4 * DEPTH * ((SIGMA / r) ** 12 - (SIGMA / r) ** 6 - (SIGMA / CUTOFF) ** 12 + (SIGMA / CUTOFF) ** 6)


def _excess_volume(distance, within=np.inf):
    """∫ (exp(-u / kT) - 1) over space, or ∫ exp(-u / kT) over the places `within` this distance of either atom."""
    step = 0.002
    rho, z = np.meshgrid(np.arange(step / 2, 0.6, step), np.arange(-1 + step / 2, 1, step))
    first, second = np.hypot(rho, z - distance / 2), np.hypot(rho, z + distance / 2)
    density = np.exp(-(_shifted_energy(first) + _shifted_energy(second)) / KT)
    density = density - 1 if within == np.inf else density * (np.minimum(first, second) < within)
    return (2 * np.pi * rho * density).sum() * step**2


def free_energy(distance, count=COUNT):
    return -KT * (2 * np.log(distance) + count * np.log1p(_excess_volume(distance) / SIDE**3))


def mean_force(distance, count=COUNT):
    return (free_energy(distance + 0.002, count) - free_energy(distance - 0.002, count)) / 0.004


def mean_count_within(radius, distance):
    return COUNT * _excess_volume(distance, radius) / (SIDE**3 + _excess_volume(distance))


def spring():
    """A further force between the pair."""
    force = openmm.HarmonicBondForce()
    force.addBond(0, 1, 0.1, 400)
    return force


def spring_energy(distance):
    return 200 * (distance - 0.1) ** 2
