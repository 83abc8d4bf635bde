"""A host of six beads on springs that is free to turn, with a Gaussian well at one of them."""

import numpy as np
import openmm
from models import KT, particles, periodic
from openmm import app

from omm_ghmc import Displacement, Funnel

SITE = 0.8  # nm from the host's centre, along z at the start
HOST, GUEST = range(6), 6
HEIGHT = Displacement(HOST, GUEST, (3, 0), name="z")
FUNNEL = Funnel(HEIGHT, radius=0.1, stiffness=2000, cone_end=1.3, angle=0.6)
BOUND = (0.45, 1.15)
VALUES = np.linspace(0.45, 1.65, 16)


def six_beads(box=None, well="-25*exp(-r^2/0.045)", guest=(20,)):
    """A guest of two beads is a rigid rod, on whose first bead the well acts."""
    corners = np.eye(3)[[2, 0, 1]]
    beads = SITE * np.vstack([corners, -corners])
    system = particles(*range(20, 44, 4), *guest)
    springs = openmm.HarmonicBondForce()
    for first in HOST:
        for second in range(first):
            springs.addBond(first, second, np.linalg.norm(beads[first] - beads[second]), 1000)
    attraction = openmm.CustomBondForce(well)
    attraction.addBond(0, GUEST)
    system.addForce(springs)
    system.addForce(attraction)
    if box:
        periodic(system, box, box, box)
        attraction.setUsesPeriodicBoundaryConditions(True)
    if len(guest) == 2:
        system.addConstraint(GUEST, GUEST + 1, 0.2)
    return app.Topology(), system, np.vstack([beads, [[0.01, 0, SITE], [0.01, 0, SITE + 0.2]][: len(guest)]])


def exact_binding():
    """The well goes with its bead, so the host's shape and orientation drop out."""
    r = np.linspace(0, 0.35, 3501)
    return -KT * np.log(np.trapezoid(4 * np.pi * r**2 * np.exp(25 * np.exp(-(r**2) / 0.045) / KT), r) / 1.66054)
