"""Reactions whose rates and transmission coefficients are known, and the runs that tests of them start from."""

import numpy as np
import openmm
from models import KT, integrate, particles, periodic
from openmm import app

from omm_ghmc import Displacement, Expression, Restraint

# A parabolic barrier along x1, coupled to an oscillator along x2: V = -a x1² / 2 + b (x2 - c x1)² / 2.
MASSES = (10, 40)
CURVATURE = 4000  # a
STIFFNESS = 16_000  # b
COUPLING = 0.9  # c
BARRIER = f"-{CURVATURE}*x1^2/2 + 1000*(y1^2 + z1^2 + y2^2 + z2^2)"
STRETCH = f"x2 - {COUPLING}*x1"
# It is 0 where x1 is, so κ is the same. But its Fixman weight falls tenfold over a standard deviation of x2.
SKEWED = Expression(f"x1*exp(10*tanh(x2/{4 * np.sqrt(KT / STIFFNESS):.4f}))", [0, 1], name="skewed")
PLAIN = Expression("x1", [0], name="x")
SHOT = {"time": 0.72, "timestep": 0.012}


def formula(system, energy, atoms):
    force = openmm.CustomCompoundBondForce(len(atoms), energy)
    force.addBond(atoms)
    system.addForce(force)
    return force


def parabola(spring=True):
    """Without the `spring`, a restraint or another force is to stand in for it."""
    system = particles(*MASSES)
    formula(system, f"{BARRIER} + {spring * STIFFNESS}*({STRETCH})^2/2", [0, 1])
    return app.Topology(), system, np.array([[0, 0.01, 0], [0, 0, 0.01]])


def disguised_parabola():
    """Such a reaction, with its coordinate and keywords, under all that must leave no trace in κ.

    The first mass is a rigid dumbbell, and the barrier acts on a virtual site at its centre. The coordinate starts
    from a frozen atom in another periodic image. The spring is a restraint. It couples in only one of two wells along
    y2, which flattening makes equally likely.
    """
    system = periodic(particles(7, MASSES[1], 3, 0, 0), 1e4, 1e4, 1e4)
    system.addConstraint(0, 2, 0.2)
    system.setVirtualSite(3, openmm.TwoParticleAverageSite(0, 2, 0.7, 0.3))
    formula(system, f"-{CURVATURE}*x1^2/2 + 1000*(y1^2 + z1^2 + z2^2) + 25*((y2/0.3)^2 - 1)^2 - 10*y2", [3, 1])
    system.addForce(openmm.CMMotionRemover())
    positions = np.array([[0, -0.06, 0], [0, 0.3, 0.01], [0, 0.14, 0], [0, 0, 0], [1e4, 0, 0]])
    stretch = Expression(f"x2 - {COUPLING}*x1*max(0, min(1, 0.5 + 10*y2))", [3, 1])
    keywords = {
        "restraints": [Restraint(stretch, STIFFNESS, target=0)],
        "sampling_masses": [20, 15, 5, 0, 0],
        "flatten": [Expression("y1", [1])],
    }
    return (app.Topology(), system, positions), Displacement(4, 3, "x"), keywords


def grote_hynes(friction=0.0, coupling=COUPLING):
    """κ = λ / ω: the rate at which the saddle's unstable mode grows, over the frequency of the barrier in F."""
    hessian = STIFFNESS * np.outer([-coupling, 1], [-coupling, 1]) - np.diag([CURVATURE, 0])
    square = -np.linalg.eigvalsh(hessian / np.sqrt(np.outer(MASSES, MASSES)))[0]
    growth = np.sqrt(square + friction**2 / 4) - friction / 2
    return growth / np.sqrt(CURVATURE / MASSES[0])


def kappa_in_disguise(friction):
    y = np.linspace(-0.6, 0.6, 600)
    weights = np.exp(-(25 * ((y / 0.3) ** 2 - 1) ** 2 - 10 * y) / KT)
    return np.average(np.where(y > 0, grote_hynes(friction), grote_hynes(friction, coupling=0)), weights=weights)


def run_at_top(folder, model=None, coordinate=PLAIN, frames=60, **keywords):
    """Run the one window at 0, with frames that are nearly independent."""
    settings = {"timestep": 0.01, "steps_per_proposal": 7, "scheme": "hmc", "friction": 0, "equilibration_steps": 100}
    settings |= {"steps": 14 * frames, "trajectory_interval": 14, "output": folder}
    integrate(model or parabola(), coordinate, [0.0], **settings | keywords)
    return folder
