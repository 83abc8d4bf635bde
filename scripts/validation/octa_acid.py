"""The binding free energy of 5-hexenoate to octa-acid in water, beside five published methods.

    python -m scripts.validation.octa_acid FOLDER [--steps N] [--workers N]

FOLDER holds complex.gro and complex.top of the replicate OA-G3-0 of the SAMPL6 SAMPLing challenge. They are in the
public repository samplchallenges/SAMPL6 (Rizzi and others, 2020, doi:10.1007/s10822-020-00290-5).

The job is what `omm-ghmc init --guest` proposes, with the challenge's temperature and cutoff. The same command resumes
a stopped run, and more steps extend it.
"""

import argparse
import os
import re
import shutil
import signal
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path

from omm_ghmc import GHMCWarning, load_profile
from omm_ghmc.campaign.results.results import Results
from omm_ghmc.campaign.runs.directory import RunDirectory
from scripts.common import RESULTS

# ΔG° in kJ/mol from the submitted files, each the mean of five replicates, and the force evaluations of one.
PUBLISHED = {
    "Attach-pull-release, Amber": (-26.3, 458e6),
    "Expanded ensemble, GROMACS": (-27.5, 210e6),
    "Non-equilibrium switching, GROMACS": (-26.9, 450e6),
    "Double decoupling, NAMD": (-28.5, 657e6),
    "Double decoupling, SOMD": (-23.8, 420e6),
}
LARGEST_ERROR = 3.0  # kJ/mol
# What replaces lines of the proposed job, by their key. The box is that of the challenge's run at 1 atm.
SETTINGS = {
    "nonbonded_cutoff": 'nonbonded_cutoff = "1 nm"\nswitch_distance = "0.9 nm"',
    "temperature": 'temperature = "298.15 K"\nseed = 1\nequilibration_steps = 6000\nallocation = "even"\n'
    'flatten = "none"',
}


def command(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "omm_ghmc", *map(str, arguments)]


def write_job(source: Path, job: Path) -> None:
    job.parent.mkdir(parents=True, exist_ok=True)
    for name in ("complex.gro", "complex.top"):
        shutil.copyfile(source / name, job.parent / name)
    subprocess.run(command("init", job.parent / "complex.gro", "--guest", "resname GST", "--output", job), check=True)
    text = job.read_text()
    for key, lines in SETTINGS.items():
        text = re.sub(rf"(?m)^{key} = .*$", lines, text)
    job.write_text(text)


def run(job: Path, output: Path, steps: int, workers: int) -> None:
    """Run the job until it ends or is stopped, and add its CPU seconds to those of earlier calls."""
    child = subprocess.Popen(command("run", job, "--output", output, "--steps", steps, "--workers", workers))
    signal.signal(signal.SIGTERM, lambda *_: child.terminate())
    try:
        child.wait()
    finally:
        child.wait()  # after Ctrl-C, which the child gets too
        times = os.times()
        with open(job.with_name("cpu-seconds.txt"), "a") as file:
            file.write(f"{times.children_user + times.children_system:.0f}\n")


def report(job: Path, output: Path) -> bool:
    """Print the comparison, and return whether the result is precise enough and agrees with the published range."""
    bound = [float(end.removesuffix(" nm")) for end in tomllib.loads(job.read_text())["coordinate"][0]["bound"]]
    with warnings.catch_warnings():
        warnings.simplefilter("always", GHMCWarning)
        profile = load_profile(output)
        value, error = profile.binding_free_energy(bound)
    hours = sum(map(float, job.with_name("cpu-seconds.txt").read_text().split())) / 3600
    print("| Method | ΔG° (kJ/mol) | Steps |\n|---|---|---|")
    for method, (published, evaluations) in PUBLISHED.items():
        print(f"| {method} | {published} | {evaluations / 1e6:.0f} million |")
    steps = sum(Results(RunDirectory(output)).steps) / 1e6
    print(f"| omm_ghmc, {hours:.2f} CPU hours | {value:.1f} ± {error:.1f} | {steps:.1f} million |")
    values = [published for published, _ in PUBLISHED.values()]
    return error <= LARGEST_ERROR and min(values) - 2 * error <= value <= max(values) + 2 * error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=2_000_000, help="of production, in each window")
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    job = RESULTS / "octa-acid" / "complex.toml"
    output = job.with_name("run")
    if not job.exists():
        write_job(arguments.folder, job)
    run(job, output, arguments.steps, arguments.workers)
    passed = report(job, output)
    print("Passed." if passed else "Not passed: raise --steps.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
