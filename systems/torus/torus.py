"""The torus of Lelièvre, Rousset and Stoltz (R = 1, r = 0.5), in units where the mass and kT are 1.

Run this file to see why the reverse check matters. The mean of cos(phi) should be r / 2R = 0.25.
"""

import math

import openmm
from openmm import app

from omm_ghmc import Expression, GHMCSimulation

TEMPERATURE = 120.27235504272604  # kT = 1 kJ/mol
TORUS = Expression("(1 - sqrt(x1^2 + y1^2))^2 + z1^2 - 0.25", [0])
PHI = Expression("atan2(z1, sqrt(x1^2 + y1^2) - 1)", [0])
COS_PHI = Expression("2*(sqrt(x1^2 + y1^2) - 1)", [0])
HARMONIC, DOUBLE_WELL = "(x^2 + y^2 + z^2) / 2", "5*(x^2 - 1)^2"


def torus_system(potential: str | None = None) -> openmm.System:
    system = openmm.System()
    system.addParticle(1.0)
    if potential:
        force = openmm.CustomExternalForce(potential)
        force.addParticle(0)
        system.addForce(force)
    return system


def torus_simulation(timestep: float, potential: str | None = None, alpha: float | None = None, **keywords):
    """The paper's settings. `alpha` selects the Lie-Trotter refresh that keeps that share of the momentum."""
    if alpha is not None:
        keywords |= {"scheme": "lie-trotter", "friction": -math.log(alpha) / timestep}
    paper = {
        "steps_per_proposal": 1,
        "newton_tolerance": 1e-12,
        "max_newton_iterations": 100,
        "reverse_tolerance": 1e-12,
    }
    simulation = GHMCSimulation(
        app.Topology(),
        torus_system(potential),
        temperature=TEMPERATURE,
        timestep=timestep,
        constraints=[(TORUS, 0)],
        **paper | keywords,
    )
    simulation.context.setPositions([[1.5, 0, 0]])
    return simulation


if __name__ == "__main__":
    for check, tolerance in (("full", 1e-12), ("partial", 100)):
        simulation = torus_simulation(1.0, alpha=0.5, reverse_tolerance=tolerance, seed=1)
        print(f"{check} reverse check: <cos phi> = {simulation.trace(COS_PHI, 1_000_000).mean():.3f}")
        print(simulation.statistics, end="\n\n")
