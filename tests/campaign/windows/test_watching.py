"""A stored run keeps the torsions that it was made with."""

import json

import numpy as np
import pytest
from models import integrate, particles, springs
from openmm import app

from omm_ghmc import Distance
from omm_ghmc.campaign.runs.directory import RunDirectory


def test_an_older_run_keeps_its_list_and_warns_that_the_ligand_is_not_on_it(tmp_path, monkeypatch):
    monkeypatch.setattr("omm_ghmc.campaign.integration.write_results", lambda results: None)
    system, beads = particles(*[12] * 18), np.arange(18)
    springs(system, *[(i, i + 1) for i in range(17) if i != 13])
    positions = np.column_stack([0.125 * beads, 0.08 * (beads % 2), 0.4 * (beads > 13)])
    arguments = (app.Topology(), system, positions), Distance(range(14), range(14, 18)), [1.2]
    keywords = {"timestep": 0.002, "equilibration_steps": 100, "jumps": "none", "output": tmp_path}
    assert "earlier release" not in "".join(integrate(*arguments, steps=200, **keywords).warnings)
    stored = json.loads((tmp_path / "run.json").read_text())
    assert stored["watched"][0]["atoms"] == [14, 15, 16, 17]
    stored["watched"][0]["atoms"] = [0, 1, 2, 3]
    stored["options"]["conventions"] = 2
    (tmp_path / "run.json").write_text(json.dumps(stored))
    with pytest.warns(UserWarning, match="An earlier release chose the torsions"):
        profile = integrate(*arguments, steps=400, **keywords)
    assert RunDirectory(tmp_path).read_manifest().watched[0].atoms == [0, 1, 2, 3]
    assert "such as the torsion of atoms 14, 15, 16, 17" in profile.warnings[0]
