"""Validations of the crossing of hidden barriers. validate.py runs them."""

import time

import numpy as np

from omm_ghmc import Dihedral, Distance, thermodynamic_integration
from omm_ghmc.campaign.results.results import Results
from omm_ghmc.campaign.runs.directory import RunDirectory
from scripts.common import CIRCLE, PSI, RESULTS, alanine, covered, reference, rms
from scripts.validation import valine as capped

PSI_REFERENCE = "alanine-dipeptide/psi-reference.csv"


def psi(workers: int) -> None:
    """With the defaults, and with neither jumps nor flattening."""
    keywords = {"temperature": 300, "steps": 40_000, "workers": workers}
    runs = [thermodynamic_integration(*alanine(), PSI, CIRCLE, seed=seed, **keywords) for seed in range(10)]
    truth, errors = reference(PSI_REFERENCE, runs[0].values)
    gaps, coverage = (
        [rms(run.free_energy, truth) for run in runs],
        np.mean([covered(run, truth, errors) for run in runs]),
    )
    print(f"  {np.mean(gaps):.2f} RMS off; coverage {coverage:.1%}; {sum(bool(r.warnings) for r in runs)} flagged")
    keywords |= {"jumps": "none", "flatten": "none"}
    runs = [thermodynamic_integration(*alanine(), PSI, CIRCLE, seed=seed, **keywords) for seed in range(2)]
    named = sum(any("torsion of atoms 4 " in warning for warning in run.warnings) for run in runs)
    print(f"  without: {[round(rms(run.free_energy, truth), 1) for run in runs]} RMS off; phi is named in {named} of 2")


def valine(workers: int) -> None:
    """Over the values at which the reference is good to 0.7 kJ/mol."""
    cases = (Dihedral(*capped.PSI_ATOMS), capped.ANGLES, 40_000), (Distance(*capped.ENDS), capped.DISTANCES, 100_000)
    for (coordinate, values, steps), (truth, errors) in zip(cases, capped.references(), strict=True):
        run = thermodynamic_integration(
            *capped.valine(), coordinate, values, temperature=300, steps=steps, seed=1, workers=workers
        )
        known = errors < 0.7
        gaps = (run.free_energy - truth)[known]
        combined = np.sqrt(np.mean(run.error[known] ** 2 + errors[known] ** 2))
        print(f"  {coordinate!r}: {gaps.std():.2f} RMS off at {known.sum()} values; errors combine to {combined:.2f}")
        print("   ", np.round(gaps - gaps.mean(), 1), *run.notes, *run.warnings, sep="\n    ", flush=True)


def psi_in_water(workers: int, steps: int = 16_000) -> None:
    """The cost is in CPU seconds, so it uses one worker."""
    began, output, model = time.process_time(), RESULTS / "psi-in-water", alanine(solvated=True, side=1.85)
    stored = (output / "run.json").exists()
    start = None if stored else model[2]
    run = thermodynamic_integration(
        *model[:2], start, PSI, CIRCLE[::2], temperature=300, steps=steps, seed=1, output=output
    )
    results, crossings = Results(RunDirectory(output)), np.zeros(2, int)
    column = results.manifest.first_watched + [item.atoms[1:3] for item in results.manifest.watched].index([6, 8])
    for rows in (rows for walkers in results._samples for rows in walkers):
        phi = rows[:, column]
        sides = np.sign(phi[(np.abs(np.abs(phi) - 1.1) < 0.4) | (phi < -0.7)])
        crossings += np.count_nonzero(np.diff(sides) > 0), np.count_nonzero(np.diff(sides) < 0)
    print(f"  {model[1].getNumParticles()} atoms, {time.process_time() - began:.0f} s; phi up and down: {crossings}")
    print(
        "  closure {:.1f} ± {:.1f};".format(*run.closure),
        f"largest error {run.error.max():.2f}",
        *run.notes,
        *run.warnings,
    )
