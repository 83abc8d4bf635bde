"""Runs a case as a user would, and compares its profile with the exact one."""

import tempfile
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import openmm
from openmm import app

import omm_ghmc

from . import model
from .exact import exact_rises
from .options import keywords

COORDINATE = omm_ghmc.Angle(0, 1, 2)
ALLOWANCE = 0.01  # kJ/mol, for the exact answer's own quadratures


@dataclass(frozen=True)
class Comparison:
    """The rise of one quantity from the first window to the last, in kJ/mol."""

    quantity: str
    found: float
    error: float
    exact: float

    @property
    def deviation(self):
        """In standard errors, beyond the allowance."""
        return max(abs(self.found - self.exact) - ALLOWANCE, 0) / max(self.error, 1e-9)

    def __str__(self):
        return f"{self.quantity} {self.found:.3f} ± {self.error:.3f} (exact {self.exact:.3f})"


def compare(case, seed, effort=1):
    """A Comparison of the free energy, and one of the Fixman term. `effort` multiplies the steps."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", omm_ghmc.GHMCWarning)  # a warning does not excuse a wrong answer here
        profile = run(case, seed, round(effort * steps_for(case)))
    free_energy = profile.free_energy.ravel()
    covariance = profile.covariance.reshape(len(free_energy), len(free_energy))
    error = np.sqrt(covariance[0, 0] + covariance[-1, -1] - 2 * covariance[0, -1])
    fixman_term = profile.fixman_term.ravel()
    fixman_error = np.hypot(*profile.fixman_term_error.ravel()[[0, -1]])
    exact = exact_rises(case)
    return [
        Comparison("free energy", free_energy[-1] - free_energy[0], error, exact[0]),
        Comparison("Fixman term", fixman_term[-1] - fixman_term[0], fixman_error, exact[1]),
    ]


def steps_for(case):
    """In each window. The slower ways to take a step get fewer."""
    if case & {"mass_matrix", "friction_matrix"}:
        return 700
    if case & {"integrator", "integrator_engine"}:
        return 900
    if case & {"simulation", "quick_forces"} and "fitted" not in case:  # steps on a fit are cheap
        return 1600
    return 4000


def _equilibration_steps(case):
    """The box needs longer than the rest, to grow and to tune its moves."""
    return 800 if case & {"pressure", "barostat"} else 100


def run(case, seed, steps, on_start=lambda: None):
    """The case's Profile. `on_start` is called once the input has been accepted, before any sampling."""
    if case & {"simulation", "integrator"}:
        return _from_a_log(case, seed, steps, on_start)
    chosen = {"jumps": "none", "flatten": "none", "equilibration_steps": _equilibration_steps(case)} | keywords(case)
    chosen |= {"seed": seed, "platform": "Reference", "progress": lambda done, total: on_start()}
    if "slow_growth" in case:
        pull_steps = 150
        pulls = steps // pull_steps
        return omm_ghmc.slow_growth(
            *model.build(case), COORDINATE, model.ANGLES, steps=pull_steps, pulls=pulls, **chosen
        )
    engine = "integrator" if "integrator_engine" in case else "driver"
    return omm_ghmc.thermodynamic_integration(
        *model.build(case), COORDINATE, model.ANGLES, steps=steps, walkers=1, engine=engine, **chosen
    )


def _from_a_log(case, seed, steps, on_start):
    """One simulation visits the windows in turn."""
    topology, system, positions = model.build(case)
    chosen = keywords(case) | {"seed": seed}
    chosen["constraints"] = [(COORDINATE, model.MIDDLE), *chosen.get("constraints", [])]
    if "integrator" in case:
        sampler = omm_ghmc.GHMCIntegrator(system, **chosen)
        simulation = app.Simulation(topology, system, sampler, openmm.Platform.getPlatformByName("Reference"))
        equilibrate = partial(sampler.equilibrate, simulation)
    else:
        simulation = sampler = omm_ghmc.GHMCSimulation(topology, system, platform="Reference", **chosen)
        equilibrate = simulation.equilibrate
    simulation.context.setPositions(positions)
    on_start()
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        simulation.reporters.append(omm_ghmc.ConstraintReporter(log, chosen["steps_per_proposal"]))
        for angle in model.ANGLES:
            sampler.set_target(COORDINATE, angle)
            equilibrate(_equilibration_steps(case))
            simulation.step(steps)
        return omm_ghmc.profile_from_logs([log])
