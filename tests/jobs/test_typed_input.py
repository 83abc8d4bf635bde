"""Times for counts of steps, a grid's step, typographic spaces, and the present values that check shows."""

import formats
import numpy as np
import pytest
from jobfiles import job
from openmm import unit

from omm_ghmc import GHMCError
from omm_ghmc.jobs.preview import preview

TAIL = """[sampling]
temperature = "300 K"
steps = 1000
[[coordinate]]
dihedral = [0, 1, 2, 3]
windows = { start = "-180 deg", stop = "180 deg", count = 24 }
"""


def edited_job(folder, old, new):
    assert old in TAIL
    return job(folder, formats.charmm(folder), TAIL.replace(old, new))


def degrees(call):
    return call.values[0].value_in_unit(unit.degree)


def test_counts_of_steps_may_be_times_when_the_time_step_is_fixed(tmp_path):
    keys = 'steps = "1 ns"\nequilibration_steps = "10ps"\ntrajectory_interval = "0 ps"\nsteps_per_proposal = "30 fs"'
    call = edited_job(tmp_path, "steps = 1000", f'{keys}\ntimestep = "3 fs"')
    assert (call.steps, call.equilibration_steps) == (333_333, 3333)
    assert (call.trajectory_interval, call.steps_per_proposal) == (0, 10)


def test_a_count_of_steps_may_stand_in_quotes(tmp_path):
    assert edited_job(tmp_path, "1000", '"1000"').steps == 1000


@pytest.mark.parametrize(
    ("windows", "expected"),
    [
        ('start = "-180 deg", stop = "180 deg", step = "15 deg"', np.arange(-180, 180, 15)),
        ('start = "0 deg", stop = "90 deg", step = "0.5236 rad"', [0, 30, 60, 90]),
        ('start = "90 deg", stop = "0 deg", step = "45°"', [90, 45, 0]),
        ('start = "90 deg", stop = "0 deg", step = "-45°"', [90, 45, 0]),
    ],
)
def test_a_grid_by_its_step(tmp_path, windows, expected):
    call = edited_job(tmp_path, 'start = "-180 deg", stop = "180 deg", count = 24', windows)
    assert degrees(call) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1000", '"1 ns"', 'steps is a time, but the time step is tuned.*timestep = "2 fs"'),
        ("1000", '"1 ns"\ntimestep = "auto"', "steps is a time, but the time step is tuned"),
        ("1000", '1000\ntimestep = "2 fs"\ntrajectory_interval = "0.1 fs"', "at least one step"),
        ("1000", '"-1 ns"\ntimestep = "2 fs"', "at least one step"),
        ("1000", '"1 nm"', "neither a whole number.*nor a time"),
        ("1000", '"40k"', "neither a whole number.*nor a time"),
        ("[sampling]", "```toml\n[sampling]", "Remove the code fences"),
        ("1000", "40,000", "Write a large number as 40000"),
        ("1000", "40\u202f000", "Write a large number as 40000"),
        ("count = 24", 'step = "25 deg"', "goes 14.4 times into the span"),
        ("count = 24", 'step = "0 deg"', "step that is not 0"),
        ("count = 24", 'step = "1e-9 deg"', "limit is 10,000"),
        ("count = 24", "step = 15", "with a unit"),
        ("count = 24", 'step = "15 deg", count = 24', "both count and step"),
        (", count = 24 }", ' }\nstep = "15 deg"', "'step' belongs inside windows"),
    ],
)
def test_mistakes_get_their_remedy(tmp_path, old, new, message):
    with pytest.raises(GHMCError, match=message):
        edited_job(tmp_path, old, new)


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", " \u200b"])
def test_typographic_spaces_are_plain_ones_anywhere(tmp_path, space):
    keys = formats.charmm(tmp_path).replace("m.prm", "my file.prm")
    (tmp_path / "m.prm").rename(tmp_path / "my file.prm")
    tail = TAIL.replace("[0, 1, 2, 3]", '[0, 1, "resname BUT and name C3", 3] # it\'s "φ')
    call = job(tmp_path, keys.replace(" ", space), tail.replace(" ", space).replace("\n", f"{space}\n{space}"))
    assert call.coordinate[0].points == ((0,), (1,), (2,), (3,))
    assert degrees(call) == pytest.approx(np.arange(-180, 180, 15))


def test_a_file_whose_name_has_a_non_breaking_space_is_still_found(tmp_path):
    keys = formats.charmm(tmp_path).replace("m.prm", "my\u00a0file.prm")
    (tmp_path / "m.prm").rename(tmp_path / "my\u00a0file.prm")
    assert job(tmp_path, keys, TAIL).system.getNumParticles() == 4


def test_check_shows_the_present_value_of_each_constraint_and_restraint(tmp_path):
    tables = (
        '[[restraint]]\ndistance = [0, 3]\nstiffness = "10 kJ/mol/nm^2"\nupper = "0.9 nm"\n'
        '[[constraint]]\nangle = [0, 1, 2]\ntarget = "105 deg"\n'
    )
    lines = preview(job(tmp_path, formats.charmm(tmp_path), TAIL.replace("24", "4") + tables), 1).lines
    first = next(k for k, line in enumerate(lines) if line.startswith("Conditional on"))
    assert "held at 105 deg" in lines[first]
    assert lines[first + 1] == f"  present value: {np.degrees(np.arctan2(0.14, -0.06)):.6g} deg"
    assert "upper=0.9 nm" in lines[first + 2]
    assert lines[first + 3] == f"  present value: {np.linalg.norm([0.28, 0.24, 0.1]):.6g} nm"
