"""The long validations behind docs/validation.md. Name the ones to run; each prints its figures.

Runs that are kept go to results/, and resume if they are stopped.
"""

import argparse
import sys
import warnings

import numpy as np
import openmm
from openmm import app, unit

from omm_ghmc import Angle, Dihedral, GHMCWarning, Profile, thermodynamic_integration
from scripts.common import CIRCLE, KT, PHI, RESULTS, alanine, butane, butane_torsion, covered, reference, rms, run_job
from scripts.validation.binding_in_funnels import bowl_binding, funnel_options, two_funnels
from scripts.validation.check_answers import binding, fixed_grids, slab_profile, target_error
from scripts.validation.check_barriers import psi, psi_in_water, valine
from scripts.validation.check_water import charmm36, density, ensembles

PHI_REFERENCE, PSI_REFERENCE = "alanine-dipeptide/phi-reference.csv", "alanine-dipeptide/psi-reference.csv"


def compare(profile: Profile, path: str) -> None:
    gap = rms(profile.free_energy, reference(path, profile.values)[0])
    print(f"  {gap:.2f} kJ/mol RMS from {path}; largest error {profile.error.max():.2f}")


def describe(profile: Profile) -> None:
    print(f"  acceptance {profile.statistics.acceptance:.0%}; warnings: {profile.warnings}")


def phi(workers: int, engine: str = "driver") -> None:
    """24 windows of 160,000 steps."""
    keywords = {"steps": 160_000, "seed": 1, "workers": workers, "engine": engine, "output": RESULTS / f"phi-{engine}"}
    profile = thermodynamic_integration(*alanine(), PHI, CIRCLE, temperature=300, **keywords)
    compare(profile, PHI_REFERENCE)
    describe(profile)
    halves = (-180, 0) * unit.degrees, (0, 180) * unit.degrees
    print("  F(phi > 0) - F(phi < 0) = {:.2f} ± {:.2f}".format(*profile.difference(*halves)))
    print(f"  the Fixman term spans {np.ptp(profile.fixman_term):.2f}")


def integrator(workers: int) -> None:
    phi(workers, "integrator")


def surface(workers: int) -> None:
    profile = run_job("alanine-dipeptide/phi-psi.toml", workers)
    compare(profile.marginal("phi"), PHI_REFERENCE)
    compare(profile.marginal("psi"), PSI_REFERENCE)
    describe(profile)


def sodium_chloride(workers: int) -> None:
    profile = run_job("sodium-chloride/sodium-chloride.toml", workers)
    compare(profile, "sodium-chloride/reference.csv")
    describe(profile)


def flags(workers: int) -> None:
    """Butane is sound, and must not be flagged."""
    keywords = {"temperature": 300, "workers": workers}
    torsion, values = Dihedral(0, 1, 2, 3), np.arange(-180, 180, 20) * unit.degrees
    runs = [thermodynamic_integration(*butane(), torsion, values, steps=20_000, seed=s, **keywords) for s in range(10)]
    coverage = np.mean([covered(run, butane_torsion(run.values)) for run in runs])
    print(f"  butane: {sum(bool(run.warnings) for run in runs)} of 10 flagged; coverage {coverage:.1%}")


def coverage(workers: int) -> None:
    """The trimer with two rigid bonds, whose profile along the angle has a closed form."""
    masses, system = (30, 2, 20), openmm.System()
    for mass in masses:
        system.addParticle(mass)
    system.addConstraint(0, 1, 0.15)
    system.addConstraint(1, 2, 0.15)
    start, angles = [[0.15, 0, 0], [0, 0, 0], [0, 0.15, 0]], np.radians(np.arange(30, 151, 10))
    c = masses[0] * masses[2] / ((masses[0] + masses[1]) * (masses[1] + masses[2]))
    truth = -KT * np.log(np.sin(angles) * np.sqrt(1 - c * np.cos(angles) ** 2))
    runs = [
        thermodynamic_integration(
            app.Topology(), system, start, Angle(0, 1, 2), angles, temperature=300, steps=20_000, seed=s
        )
        for s in range(100)
    ]
    flagged = sum(bool(run.warnings) for run in runs)
    print(f"  rigid trimer, 100 runs: coverage {np.mean([covered(run, truth) for run in runs]):.1%}; {flagged} flagged")


def phi_coverage(workers: int) -> None:
    runs = [
        thermodynamic_integration(*alanine(), PHI, CIRCLE, temperature=300, steps=40_000, seed=seed, workers=workers)
        for seed in range(20)
    ]
    truth, errors = reference(PHI_REFERENCE, runs[0].values)
    gap = np.sqrt(np.mean([rms(run.free_energy, truth) ** 2 for run in runs]))
    print(f"  20 runs: coverage {np.mean([covered(run, truth, errors) for run in runs]):.1%}; {gap:.2f} kJ/mol RMS off")
    mean = np.mean([run.free_energy for run in runs], axis=0)
    print(f"  {sum(bool(run.warnings) for run in runs)} flagged; their mean is {rms(mean, truth):.2f} off")


CHECKS = {
    check.__name__: check
    for check in (
        *(phi, integrator, surface, sodium_chloride, flags, coverage, phi_coverage),
        *(psi, valine, psi_in_water, density, ensembles, charmm36, binding, slab_profile, target_error, fixed_grids),
        *(bowl_binding, two_funnels, funnel_options),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="+", choices=CHECKS)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", GHMCWarning)  # each check prints those that matter
    for name in arguments.checks:
        print(name, flush=True)
        CHECKS[name](arguments.workers)
        sys.stdout.flush()
