"""The binding free energy of 5-hexenoate to octa-acid in water, beside five published methods.

    python -m scripts.validation.octa_acid FOLDER [--steps N] [--workers N] [--report]

FOLDER holds complex.gro and complex.top of the replicate OA-G3-0 of the SAMPL6 SAMPLing challenge. They are in the
public repository samplchallenges/SAMPL6 (Rizzi and others, 2020, doi:10.1007/s10822-020-00290-5).

The job is what `omm-ghmc init --guest` proposes, with the changes in SETTINGS. The same command resumes a stopped
run, and more steps extend it. `--report` only prints the present result, even of a run under way.
"""

import argparse
import re
import shutil
import sys
import threading
import time
import tomllib
from contextlib import suppress
from pathlib import Path

import psutil

from omm_ghmc import GHMCError, load_profile
from omm_ghmc.campaign.results.results import Results
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.cli.main import app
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
SAMPLING = (
    'temperature = "298.15 K"',
    "seed = 1",
    "steps_per_proposal = 72",  # the guest is charged, so the outer water matters more than usual
    'friction = "0.1 /ps"',  # what is slow is water diffusing in and out of the site
    'flatten = "none"',
)
# What replaces lines of the proposed job, by their key. The box is that of the challenge's run at 1 atm.
SETTINGS = {
    "nonbonded_cutoff": 'nonbonded_cutoff = "1 nm"\nswitch_distance = "0.9 nm"',
    "temperature": "\n".join(SAMPLING),
}


def omm_ghmc(*arguments: object) -> None:
    app(list(map(str, arguments)), standalone_mode=False)


def write_job(source: Path, job: Path) -> None:
    job.parent.mkdir(parents=True, exist_ok=True)
    for name in ("complex.gro", "complex.top"):
        shutil.copyfile(source / name, job.parent / name)
    omm_ghmc("init", job.parent / "complex.gro", "--guest", "resname GST", "--output", job)
    text = job.read_text()
    for key, lines in SETTINGS.items():
        text = re.sub(rf"(?m)^{key} = .*$", lines, text)
    job.write_text(text)


def run(job: Path, output: Path, steps: int, workers: int) -> None:
    """Run the job until it ends or is stopped, and keep this call's CPU seconds up to date in a file of its own."""
    clock = job.with_name(f"cpu-seconds-{time.time():.0f}.txt")

    def keep_time() -> None:
        seconds = {}  # by process, so that workers still count once they have ended
        while True:
            for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
                with suppress(psutil.NoSuchProcess):
                    seconds[process.pid] = sum(process.cpu_times()[:2])
            clock.with_suffix(".new").write_text(f"{sum(seconds.values()):.0f}")
            clock.with_suffix(".new").replace(clock)
            time.sleep(5)

    threading.Thread(target=keep_time, daemon=True).start()
    omm_ghmc("run", job, "--output", output, "--steps", steps, "--workers", workers)


def report(job: Path, output: Path) -> bool:
    """Print the comparison, and return whether the result is precise enough and agrees with the published range."""
    bound = [float(end.removesuffix(" nm")) for end in tomllib.loads(job.read_text())["coordinate"][0]["bound"]]
    value, error = load_profile(output).binding_free_energy(bound)
    hours = sum(float(file.read_text()) for file in job.parent.glob("cpu-seconds-*.txt")) / 3600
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
    parser.add_argument("--steps", type=int, default=2_500_000, help="the most for a window, on average")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--report", action="store_true", help="print the present result, and run nothing")
    arguments = parser.parse_args()
    job = RESULTS / "octa-acid" / "complex.toml"
    output = job.with_name("run")
    if not arguments.report:
        if not job.exists():
            write_job(arguments.folder, job)
        run(job, output, arguments.steps, arguments.workers)
    try:
        passed = report(job, output)
    except GHMCError as error:
        sys.exit(f"No result yet: {error}")
    print("Passed." if passed else "Not passed: raise --steps.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
