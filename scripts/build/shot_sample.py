"""Write a small run with shots to tests/samples/shots-vN. Run it once, when their format gets a new version."""

import json
import shutil
import sys

from omm_ghmc import transmission_coefficient
from omm_ghmc.campaign.kinetics.storage import FORMAT_VERSION
from scripts.common import ROOT

sys.path.insert(0, str(ROOT / "tests"))
from barrier_models import run_at_top  # noqa: E402

folder = ROOT / f"tests/samples/shots-v{FORMAT_VERSION}"
folder.mkdir()
run = run_at_top(folder / "run", frames=8)
keywords = {"shots": 16, "time": 0.12, "timestep": 0.012, "friction": 10}
result = transmission_coefficient(run, 0, **keywords)
for pattern in ("*.png", "*.csv", "*.html"):
    for derived in run.rglob(pattern):
        derived.unlink()
shutil.rmtree(run / ".locks")
(folder / "expected.json").write_text(json.dumps({"keywords": keywords, "result": result}, indent=1) + "\n")
