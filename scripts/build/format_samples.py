"""Write a small sample of each stored format to tests/samples/vN. Run it once, when a format gets a new version."""

import json
import shutil
import sys

import numpy as np

from omm_ghmc import Angle, ConstraintReporter, profile_from_logs
from scripts.common import ROOT

sys.path.insert(0, str(ROOT / "tests"))
import reacting  # noqa: E402
from models import integrate, positions_of, simulate, trimer  # noqa: E402

folder = ROOT / "tests/samples" / sys.argv[1]
folder.mkdir(parents=True)
keywords = {"steps": 400, "timestep": 0.01, "trajectory_interval": 100, "output": folder / "run"}
profile = integrate(trimer(rigid=True), Angle(0, 1, 2), [1.2, 1.4], **keywords)
for derived in ("profile.png", "profile.csv", "report.html"):
    (folder / "run" / derived).unlink()
shutil.rmtree(folder / "run/.locks")

simulation = simulate(trimer(rigid=True), (Angle(0, 1, 2), np.pi / 2), steps_per_proposal=5)
simulation.reporters.append(ConstraintReporter(folder / "log.csv", 10))
simulation.step(103)
simulation.saveCheckpoint(folder / "simulation.chk")
expected = {
    "mean_force": profile.mean_force.tolist(),
    "log_mean_force": profile_from_logs([folder / "log.csv"]).mean_force.tolist(),
    "positions": positions_of(simulation).tolist(),
    "proposals": simulation.statistics.proposals,
}
(folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")

# A walker with a fitted surrogate and control variates.
fitted = folder / "fitted"
keywords = {"steps": 1200, "walkers": 1, "surrogate": "fit", "trajectory_interval": 0, "output": fitted}
integrate(reacting.in_openmm(), reacting.ENDS, [0.29], **keywords)
for derived in ("profile.png", "profile.csv", "report.html"):
    (fitted / derived).unlink()
shutil.rmtree(fitted / ".locks")
