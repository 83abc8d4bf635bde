"""What report.html, its figures and the summary say, for short real runs."""

import html
import json
import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from models import integrate, pair

from omm_ghmc import Displacement, Distance, Restraint, load_profile, slow_growth
from omm_ghmc.cli.main import analyze

STORED_NOTE = "Between z = 0.3 nm and z = 0.6 nm, their energy jumps by about 8.368 kJ/mol."


class Analysis:
    """The text of the page and of the summary, and the panels of the figures, which are laid out but not rendered."""

    def __init__(self, run, **units):
        self.panels = []
        printed = []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Figure, "savefig", lambda figure, *_, **__: self.panels.extend(figure.axes))
            patch.setattr("omm_ghmc.cli.display.say", lambda text, *_: printed.append(text))
            analyze(run, run / "shown", **units)
        self.summary = "\n".join(printed)
        self.markup = (run / "shown/report.html").read_text()
        self.page = html.unescape(re.sub(r"<[^>]*>", " ", self.markup))
        self.csv = (run / "shown/profile.csv").read_text()

    def panel(self, label):
        return next(panel for panel in self.panels if panel.get_ylabel().startswith(label))


def without_files(run):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("omm_ghmc.campaign.integration.write_results", lambda *_, **__: None)
        run()


@pytest.fixture(scope="module")
def tube_run(tmp_path_factory):
    """It misses its target error, is conditional on a restraint, and has a warning stored in run.json."""
    folder = tmp_path_factory.mktemp("tube")
    topology, system, positions = pair()
    without_files(
        lambda: integrate(
            (topology, system, positions[:, ::-1]),
            Displacement(0, 1, "z", name="z"),
            np.linspace(0.3, 0.6, 4),
            steps=400,
            timestep=0.01,
            steps_per_proposal=4,
            restraints=[Restraint(Distance(0, 1, axes="xy"), 4184, upper=0.1)],
            bound=(0.3, 0.45),
            target_error=0.004184,
            output=folder,
        )
    )
    manifest = json.loads((folder / "run.json").read_text())
    manifest["notes"].append(STORED_NOTE)
    (folder / "run.json").write_text(json.dumps(manifest))
    return folder


@pytest.fixture(scope="module")
def tube(tube_run):
    return Analysis(tube_run, energy_unit="kcal/mol", length_unit="angstrom")


def test_no_output_keeps_the_other_units(tube):
    labels = " ".join(f"{panel.get_title()} {panel.get_xlabel()} {panel.get_ylabel()}" for panel in tube.panels)
    for text in (tube.page, tube.summary, tube.csv, labels):
        assert not re.search(r"kJ|kj|\bnm\b", text)
        assert "10 kcal/mol/Å²" in text
    for text in (tube.page, tube.summary):
        assert "Between z = 3 Å and z = 6 Å, their energy jumps by about 2 kcal/mol." in text
        assert "above the target error of 0.001 kcal/mol." in text
        assert re.search(r"that of the binding free energy is [\d.e-]+ kcal/mol", text)
        assert "The unbound end is no plateau" in text
    assert re.search(r"target_error\s+0.001 kcal/mol", tube.page)


def test_the_caption_gives_the_width_of_the_band(tube, tube_run):
    profile = load_profile(tube_run)
    outline = tube.panel("free energy").collections[0].get_paths()[0].vertices
    at_the_end = outline[np.isclose(outline[:, 0], 6), 1]
    assert np.ptp(at_the_end) / 2 == pytest.approx(2 * profile.error[-1] / 4.184)
    assert "Bands reach 2 standard errors either side" in tube.page
    assert "Errors are one standard error" not in tube.page


def test_a_flat_fixman_term_gets_a_plain_axis(tube):
    panel = tube.panel("Fixman term")
    formatter = panel.yaxis.get_major_formatter()
    formatter.format_ticks(panel.get_yticks())
    assert formatter.get_offset() == ""
    assert np.ptp(panel.get_ylim()) > 0.01


def test_headers_are_words_on_the_page_and_stay_as_released_in_the_csv(tube):
    headers = re.findall(r"<th\b[^>]*>(.*?)</th>", tube.markup)
    assert {"z (Å)", "F (kcal/mol)", "mean force (kcal/mol per Å)", "Fixman term (kcal/mol)"} <= set(headers)
    assert not re.search("per mol|dFrigid|_", " ".join(headers))
    assert not re.search(r"\bNone\b|\{'", tube.page)
    assert tube.csv.splitlines()[0].split(",") == [
        "z_angstrom",
        "free_energy_kcal_per_mol",
        "error_kcal_per_mol",
        "mean_force_plus_dFrigid_dz_kcal_per_mol_per_angstrom",
        "mean_force_plus_dFrigid_dz_error_kcal_per_mol_per_angstrom",
        "fixman_term_kcal_per_mol",
        "fixman_term_error_kcal_per_mol",
        "acceptance",
        "conditional_on",
    ]


def test_the_bound_range_is_drawn(tube):
    panel = tube.panel("free energy")
    (shade,) = [patch for patch in panel.patches if patch.get_label() == "bound range"]
    ends = panel.transData.inverted().transform(shade.get_window_extent())[:, 0]
    assert ends == pytest.approx([3, 4.5])


def test_the_plateau_is_drawn_and_named(tube):
    assert "plateau" in [patch.get_label() for patch in tube.panel("free energy").patches]
    assert re.search(r"It counts as free on the plateau, from \S+ to 6 Å", tube.page)


def test_no_legend_covers_a_bar(tube):
    panel = tube.panel("share of proposals")
    panel.figure.draw_without_rendering()
    legend = panel.get_legend().get_window_extent()
    assert panel.patches
    assert not any(legend.overlaps(bar.get_window_extent()) for bar in panel.patches)


def test_the_title_is_in_words(tube):
    title = tube.panel("free energy").get_title().replace("\n", " ")
    assert "Conditional on the xy distance from atom 0 to atom 1 restrained below 1 Å by 10 kcal/mol/Å²" in title
    assert "(" not in title


def test_slow_growth_shows_no_nan(tmp_path):
    keywords = {"temperature": 300, "steps": 100, "pulls": 4, "timestep": 0.005, "seed": 1, "output": tmp_path}
    without_files(lambda: slow_growth(*pair(), Distance(0, 1), np.linspace(0.33, 0.39, 4), **keywords))
    shown = Analysis(tmp_path)
    assert not re.search(r"\bnan\b", shown.page + shown.summary)
    assert re.search(r"proposals\s+accepted\s+\d+ of \d+", shown.page)
