"""One model on which every option matters.

The coordinate is the first angle θ of a chain of four beads with rigid bonds. One bead is light, so the masses shape
both the free energy and the Fixman term. Beside the chain are a tethered pair that straddles its cutoff, and two idle
particles. Terms of the form (θ - θ₀) s make the mean force report the average of s: of the torsion, the second angle,
the pair's distance, the box's side, and the place of the pair's anchor.
"""

import numpy as np
import openmm
from openmm import app

KT = 0.00831446261815324 * 300
BAR = 0.0602214076  # kJ/mol/nm³
ANGLES = np.array([0.7, 1.5])
MIDDLE = 1.1

CHAIN = [0, 1, 2, 3]
ANCHOR, PARTNER, SITE = 4, 5, 8
MASSES = [30, 2, 20, 4, 14, 10, 5, 5]
BOND = 0.15
SIDE = 3.0
PRESSURE = 2.0  # bar
ANCHOR_AT = np.array([0.1, 0.05, -0.1])

SECOND_ANGLE, ANGLE_STIFFNESS, HELD_ANGLE = 1.7, 40, 1.2
HELD_DISTANCE = 0.5  # from the third bead to the anchor
HELD_DISPLACEMENT = BOND * (1 - np.cos(HELD_ANGLE))  # of the last bead along the middle bond, so it holds that angle
FUNNEL = {"radius": 0.02, "stiffness": 800, "cone_end": 0.1, "angle": 0.7}  # from end to end, about that bond
RESTRAINT_TARGET, RESTRAINT_STIFFNESS = 0.35, 400  # on the chain's ends
SITE_STIFFNESS = 600  # from the light bead to the midpoint of the chain's ends
TETHER, TETHER_STIFFNESS = 0.42, 1000
CUTOFF, SIGMA = 0.4, 0.32
PROBE = 2.9  # the nearest image of a point this far from the origin tells the box's side
SIDE_TARGET = 3.6

# The slopes of the terms in θ - θ₀. Each adds a noise of about kT per radian, or none, to the mean force.
BY_ANGLE, BY_PAIR, BY_SIDE, BY_ANCHOR = 6, 90, 2.5, 10


def torsion_terms(case):
    """The torsion's barrier and its slope. Dynamics hardly ever crosses it, so it comes with an option that does."""
    if case & {"jumps", "flatten"}:
        return 18, 2
    return 0, 0


def epsilon(case):
    """The pair's well depth. A large jump in the Metropolis test would make the tuned time step very short."""
    if {"plain_cutoff", "auto_timestep"} <= case:
        return 0.5
    return 4.5


def side_stiffness(case):
    """Slow growth does not tune its volume moves, so there a spring keeps the box within reach of their first size."""
    if "slow_growth" in case and case & {"pressure", "barostat"}:
        return 250
    return 0


def masses(case):
    values = np.array(MASSES + [0] if "virtual_site" in case else MASSES, dtype=float)
    if "frozen" in case:
        values[ANCHOR] = 0
    return values


def coupled_masses(case):
    """A mass matrix by particle. It is alike along x, y and z, so the chain's orientation still does not matter."""
    matrix = np.diag(masses(case))
    matrix[:4, :4] = [[6, 2, -1, 0], [2, 12, 3, 1], [-1, 3, 5, 0], [0, 1, 0, 4]]
    return matrix


def chain_positions(first, second, torsion):
    """The four beads for these angles, which may be arrays of one shape. The beads and x, y, z are the last axes."""
    first, second, torsion = np.broadcast_arrays(first, second, torsion)
    zero = np.zeros(first.shape)
    beads = [
        [np.cos(first), np.sin(first), zero],
        [zero, zero, zero],
        [zero + 1, zero, zero],
        [1 - np.cos(second), np.sin(second) * np.cos(torsion), np.sin(second) * np.sin(torsion)],
    ]
    return BOND * np.moveaxis(np.array(beads), (0, 1), (-2, -1))


def start(case):
    chain = chain_positions(MIDDLE, HELD_ANGLE, 0.3) + ANCHOR_AT + [-BOND, 0, HELD_DISTANCE]
    others = [ANCHOR_AT, ANCHOR_AT + [TETHER, 0, 0], [1, 1, 1], [2, 0.5, 1]]
    if "virtual_site" in case:
        others.append((chain[0] + chain[3]) / 2)
    positions = np.vstack([chain, others])
    if "images" in case:
        positions[:4] += SIDE * np.array([2, -1, 0])
        positions[3] += SIDE * np.array([0, 0, 1])  # which splits the chain
        positions[PARTNER] += SIDE * np.array([-1, 0, 1])
    return positions


def build(case):
    """The Topology, the System and the positions."""
    system = openmm.System()
    for mass in masses(case):
        system.addParticle(mass)
    for bead in range(3):
        system.addConstraint(bead, bead + 1, BOND)
    system.setDefaultPeriodicBoxVectors(*SIDE * np.eye(3))
    periodic = "vacuum" not in case

    def add(energy, atoms):
        force = openmm.CustomCompoundBondForce(len(atoms), f"{energy}; bend = angle(p1, p2, p3) - {MIDDLE}")
        force.addBond(atoms)
        force.setUsesPeriodicBoundaryConditions(periodic)
        system.addForce(force)

    side = f"pointdistance(0, 0, 0, {PROBE}, 0, 0)" if periodic else "0"
    barrier, by_torsion = torsion_terms(case)
    add(
        f"{barrier}*sin(phi)^2 + {ANGLE_STIFFNESS}/2*(second - {SECOND_ANGLE})^2"
        f" + bend*({by_torsion}*(cos(phi) + cos(2*phi)) + {BY_ANGLE}*(second - {SECOND_ANGLE}) + {BY_SIDE}*{side})"
        f" + {side_stiffness(case)}/2*({PROBE} + {side} - {SIDE_TARGET})^2"
        "; phi = dihedral(p1, p2, p3, p4); second = angle(p2, p3, p4)",
        CHAIN,
    )
    place = "0"  # these terms are constant for as long as their options hold
    if "frozen" in case:
        place += " + x4"
    if "held_distance" in case:
        place += " + distance(p3, p4)"
    add(
        f"{TETHER_STIFFNESS}/2*stretch^2 + bend*({BY_PAIR}*stretch + {BY_ANCHOR}*({place}))"
        f"; stretch = distance(p4, p5) - {TETHER}",
        [0, 1, 2, ANCHOR, PARTNER],
    )
    system.addForce(_lennard_jones(system.getNumParticles(), epsilon(case), periodic))
    if "virtual_site" in case:
        system.setVirtualSite(SITE, openmm.TwoParticleAverageSite(0, 3, 0.5, 0.5))
        spring = openmm.CustomBondForce(f"{SITE_STIFFNESS}/2*r^2")
        spring.addBond(1, SITE)
        system.addForce(spring)
    if "barostat" in case:
        system.addForce(openmm.MonteCarloBarostat(PRESSURE, 300))
    return app.Topology(), system, start(case)


def surrogate(case):
    """The System with a term too many, which would shift the mean force by several kT per radian."""
    _, system, _ = build(case)
    wrong = openmm.CustomAngleForce("5*theta")
    wrong.addAngle(0, 1, 2)
    wrong.addAngle(1, 2, 3)
    system.addForce(wrong)
    return system


def _lennard_jones(count, depth, periodic):
    force = openmm.NonbondedForce()
    force.setNonbondedMethod(force.CutoffPeriodic if periodic else force.CutoffNonPeriodic)
    force.setCutoffDistance(CUTOFF)
    force.setUseDispersionCorrection(False)
    for particle in range(count):
        force.addParticle(0, SIGMA, depth if particle in (ANCHOR, PARTNER) else 0)
    return force
