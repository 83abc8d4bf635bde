"""Reporter logs that are empty, short, or have passed through a spreadsheet."""

import csv
import io
import json

import numpy as np
import pytest

from omm_ghmc import GHMCError, profile_from_logs

ABOUT = {
    "format_version": 1,
    "temperature": 300.0,
    "labels": [{"name": "bend", "symbol": "rad", "period": None, "is_distance": False}],
    "coordinates": ["Angle(0, 1, 2)"],
    "biased": False,
    "meaning": "force is lambda, whose mean is +dF_rigid/dz; weight is Z^(-1/2)",
}
COLUMNS = "step,time_ps,target1,value1,force1,weight,proposals,accepted,newton_forward,newton_reverse,non_reversible"
COLUMNS += ",metropolis,inequality,momentum_bound"
TARGETS = np.radians([60, 70, 80, 90])


def log_text(target, rows=60, first_step=1000):
    """The mean force is 1000 (target - 1.2), so F is a parabola. Some forces are above 1,000, and some negative."""
    lines = [f"# omm_ghmc constraint log {json.dumps(ABOUT)}", COLUMNS]
    for i in range(rows):
        step = first_step + 10 * i
        force = 1000 * (target - 1.2) + 900.125 * (-1) ** i
        lines.append(f"{step},{step / 500},{target:.13g},{target:.13g},{force:.13g},0.375,4,3,0,0,0,1,0,0")
    return "\n".join(lines) + "\n"


def write_logs(folder, last=None):
    """Four logs, of which the last holds the text or bytes given."""
    paths = [folder / f"window-{i}.csv" for i in range(4)]
    for path, target in zip(paths, TARGETS, strict=True):
        path.write_text(log_text(target))
    if last is not None:
        paths[-1].write_bytes(last if isinstance(last, bytes) else last.encode())
    return paths


def resaved(text, separator=",", quoting=csv.QUOTE_MINIMAL, cell=str, row=list):
    """As a spreadsheet does: cut every line at its commas, trim the numbers, and pad the rows to one width."""
    first, *table = csv.reader(text.splitlines())
    first = [part.strip() if part.strip().isdigit() else part for part in first]
    table = [first, *(row([cell(value) for value in cells]) for cells in table)]
    width = max(map(len, table)) + 2
    output = io.StringIO()
    writer = csv.writer(output, delimiter=separator, quoting=quoting)
    writer.writerows(cells + [""] * (width - len(cells)) for cells in [*table, []])
    return output.getvalue()


def german(value):
    if value[0].isalpha():
        return value
    return f"{float(value):,.13g}".translate(str.maketrans(",.", ".,"))


def assert_parabola(profile):
    exact = 500 * (TARGETS - 1.2) ** 2
    assert profile.values == pytest.approx(TARGETS)
    assert profile.free_energy == pytest.approx(exact - exact.min(), abs=1e-4)
    assert profile.statistics.acceptance == 0.75
    assert profile.statistics.metropolis == profile.statistics.proposals / 4


SAVED = {
    "commas": resaved,
    "semicolons": lambda text: resaved(text, ";"),
    "tabs, UTF-16": lambda text: resaved(text, "\t").encode("utf-16"),
    "all quoted, with a BOM": lambda text: resaved(text, quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "decimal commas": lambda text: resaved(text, ";", cell=german),
    "decimal commas in quotes": lambda text: resaved(text, ",", cell=german),
    "reversed columns": lambda text: resaved(text, row=lambda cells: cells[::-1]),
    "force and weight swapped": lambda text: (
        text.splitlines(True)[0]
        + "".join(
            ",".join(np.array(line.split(","))[[0, 1, 2, 3, 5, 4, *range(6, 14)]]) for line in text.splitlines(True)[1:]
        )
    ),
    "a further column in a code page": lambda text: resaved(text, row=lambda cells: ["°", *cells]).encode("cp1252"),
    "names as words": lambda text: text.replace(COLUMNS, COLUMNS.replace("_", " ").title()),
    "replaced commas": lambda text: text.replace(",", ";"),
    "a title": lambda text: f"sep=,\nMy window\n\n{text}",
    "a last row that was cut short": lambda text: resaved(text + "9000,18,1.57", ";"),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_a_log_from_a_spreadsheet_gives_the_same_profile_beside_untouched_ones(tmp_path, save):
    assert_parabola(profile_from_logs(write_logs(tmp_path, save(log_text(TARGETS[-1])))))


def test_a_rounded_target_joins_its_window(tmp_path):
    (tmp_path / "rounded.csv").write_text(log_text(round(TARGETS[-1], 7)))
    profile = profile_from_logs([*write_logs(tmp_path), tmp_path / "rounded.csv"])
    assert profile.values.tolist() == pytest.approx(TARGETS)
    assert profile.window_statistics[-1].proposals == 2 * 60 * 4


@pytest.mark.parametrize(
    ("rows", "discard", "message"),
    [(0, 0, "has only its header"), (1, 0, "fewer than 2 rows to use at bend = 90 deg"), (2, 0.5, "fewer than 2 rows")],
)
def test_a_log_that_is_left_out_is_named(tmp_path, rows, discard, message):
    paths = write_logs(tmp_path, log_text(TARGETS[-1], rows))
    profile = profile_from_logs(paths, discard=discard)
    assert len(profile.values) == 3
    assert "window-3.csv" in profile.warnings[0] and message in profile.warnings[0]
    with pytest.raises(GHMCError, match=f"window-3.csv.*{message}"):
        profile_from_logs(paths[-1], discard=discard)


def test_rows_sorted_by_another_column_are_warned_of_but_a_resumed_run_is_not(tmp_path):
    first, names, *rows = log_text(TARGETS[-1]).splitlines()
    shuffled = [first, names, *np.random.default_rng(0).permutation(rows)]
    assert (
        "window-3.csv are not in the order" in profile_from_logs(write_logs(tmp_path, "\n".join(shuffled))).warnings[0]
    )
    resumed = [first, names, *rows, *log_text(TARGETS[-1], first_step=1205).splitlines()[2:]]
    assert "order" not in "".join(profile_from_logs(write_logs(tmp_path, "\n".join(resumed))).warnings)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: "", "is not a log"),
        (lambda text: text.replace('"temperature": 300.0, ', ""), "is damaged. Copy it"),
        (lambda text: text.replace("force1", "lambda"), "no column named force1"),
        (lambda text: text.replace("value1", "force1"), "no column named value1"),
        (lambda text: text.replace("inequality", "weight"), "2 columns named weight"),
        (lambda text: text.replace("0.375", "#VALUE!", 1), "Line 3 .* '#VALUE!' under weight"),
        (lambda text: text.replace("0.375", "nan", 1), "Line 3 .* 'nan' under weight"),
        (lambda text: text.replace("0.375", "", 1), "Line 3 .* '' under weight"),
        (lambda text: text.replace("0.375", "0,375"), "Line 3 .* more cells than"),
        (lambda text: text.replace("1.570796326795", "1.570.796.326.795"), "Line 3 .* under target1"),
        (lambda text: text + text, "Another log begins at line 63"),
    ],
)
def test_a_log_that_cannot_be_read_is_refused_with_its_line(tmp_path, edit, message):
    with pytest.raises(GHMCError, match=message) as refusal:
        profile_from_logs(write_logs(tmp_path, edit(log_text(TARGETS[-1]))))
    assert "window-3.csv" in str(refusal.value)
