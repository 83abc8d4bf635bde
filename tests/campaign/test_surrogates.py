"""A surrogate and control variates change the calls and the error, and never the answer."""

import json
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import openmm
import pytest
import reacting
from ase.build import molecule
from ase.calculators.emt import EMT
from jobfiles import job
from models import integrate, mean_and_error, particles, positions_of, simulate
from reacting import ENDS, Springs

from omm_ghmc import Distance, GHMCError, GHMCWarning, from_ase, load_profile
from omm_ghmc.campaign.runs.windows import WindowFolder
from omm_ghmc.engines.driver.expensive import surrogates
from omm_ghmc.jobs.preview import preview
from omm_ghmc.model.diagnostics.conformers import conformer_notes
from omm_ghmc.model.model import Model
from omm_ghmc.sampling.surrogates import refinement
from omm_ghmc.sampling.two_level import Excursion
from omm_ghmc.support.contexts.journal import JournalReader, OutOfTime

DISTANCE = 0.29  # nm; the springs are stretched, so the mean force depends much on their length
WRONG = reacting.in_openmm(length=0.153)[1]
PROBES = 5  # calls by which a resumed run knows its potential
GRADIENT = 4  # calls by which a new run sees, at this start, that the forces belong to the energy


@pytest.fixture(autouse=True)
def short_preparations(monkeypatch):
    monkeypatch.setattr("omm_ghmc.engines.driver.expensive.surrogates._FEWEST_STEPS", 600)
    monkeypatch.setattr("omm_ghmc.engines.driver.expensive.control_variates._STEPS_ON_A_SURROGATE", 2400)


def window(model, **keywords):
    return integrate(model, ENDS, [DISTANCE], **{"walkers": 1, "steps": 6000} | keywords)


def deviation(profile, field=0.0):
    """In standard errors."""
    return abs(profile.mean_force[0] - reacting.mean_force(DISTANCE, field)) / profile.mean_force_error[0]


def test_a_wrong_surrogate_gives_the_exact_force_only_with_its_correction(monkeypatch):
    def on_the_wrong_surrogate():
        keywords = {"friction": 20, "steps_per_proposal": 12, "control_variates": "none", "steps": 12_000}
        return window(reacting.in_openmm(), surrogate=WRONG, **keywords)

    monkeypatch.setattr("omm_ghmc.campaign.defaults._TESTS", 300)
    profile = on_the_wrong_surrogate()
    assert profile.mean_force_error[0] < 50  # the surrogate's own force is 250 kJ/mol/nm off
    assert deviation(profile) < 4
    assert 0.3 < profile.statistics.acceptance < 0.9

    monkeypatch.setattr(Excursion, "_corrected", lambda self, mean, *_: mean)
    assert deviation(on_the_wrong_surrogate()) > 4


def test_a_wrong_surrogate_gives_the_exact_ensemble_only_with_its_test(monkeypatch):
    def mean_length():
        simulation = simulate(reacting.in_openmm(), (ENDS, 0.24), surrogate=WRONG, friction=20, steps_per_proposal=12)
        return mean_and_error(simulation.trace(Distance(0, 1), 14_400))

    def accept(self):
        return self._cheap.place_in(self._whole) and self._cheap.hand_over(self._whole, np.inf)

    monkeypatch.setattr("omm_ghmc.engines.simulation.call._SURROGATE_STEPS", 24)
    mean, error = mean_length()
    assert error < 0.003 / 4  # the surrogate is that far off
    assert abs(mean - reacting.spring_length(0.24)) < 4 * error

    monkeypatch.setattr(Excursion, "_test", accept)
    mean, error = mean_length()
    assert abs(mean - reacting.spring_length(0.24)) > 4 * error


def test_a_python_force_gets_a_fit_whose_calls_are_few_and_counted(tmp_path):
    profile = window(reacting.expensive(), output=tmp_path, steps=36_000)
    assert profile.mean_force_error[0] < 3
    assert deviation(profile) < 4
    assert profile.statistics.evaluations == Springs.calls - PROBES - GRADIENT < 250
    assert f"called the potential {Springs.calls - PROBES - GRADIENT} times" in (tmp_path / "report.html").read_text()

    model = reacting.expensive()
    extended = window(model, output=tmp_path, steps=42_000)
    new_tests = extended.statistics.proposals - profile.statistics.proposals
    assert Springs.calls <= 2 * new_tests + PROBES
    assert extended.statistics.evaluations == profile.statistics.evaluations + Springs.calls - PROBES
    assert deviation(extended) < 4


def test_a_preparation_that_is_killed_again_and_again_repeats_no_call(tmp_path, monkeypatch):
    whole = window(reacting.expensive(), steps=1000)
    calls = Springs.calls - PROBES - GRADIENT

    save = WindowFolder.save

    def save_and_die(self, *arguments):
        progress = save(self, *arguments)
        if not progress.walkers:
            raise KeyboardInterrupt
        return progress

    model = reacting.expensive()
    clock = SimpleNamespace(monotonic=lambda: Springs.calls / 3)  # each call takes a third of a second
    monkeypatch.setattr("omm_ghmc.support.contexts.journal.time", clock)
    monkeypatch.setattr(WindowFolder, "save", save_and_die)
    for sittings in range(1, 20):  # noqa: B007
        try:
            resumed = window(model, steps=1000, output=tmp_path)
            break
        except KeyboardInterrupt:
            assert (tmp_path / "windows/0000/journal.npz").exists()
    assert sittings > 2
    assert Springs.calls == calls + GRADIENT + sittings * PROBES
    assert resumed.mean_force == whole.mean_force
    assert resumed.statistics.evaluations == calls
    assert not (tmp_path / "windows/0000/journal.npz").exists()


def test_a_potential_that_cannot_be_fitted_is_sampled_directly():
    """No function of the distances describes a field."""
    profile = window(reacting.expensive(field=600), steps=4000, walkers=2)
    assert "2 of 2 walkers gave up their fitted surrogate" in "".join(profile.notes)
    assert 4000 < Springs.calls < 5200
    assert profile.mean_force_error[0] < 40
    assert deviation(profile, field=600) < 4


def test_control_variates_cut_the_error_and_keep_the_mean(monkeypatch):
    plain = window(reacting.expensive(), surrogate="none", control_variates="none", steps=4000)
    refined = window(reacting.expensive(), surrogate="none", steps=4000)
    assert refined.mean_force_error[0] < plain.mean_force_error[0] / 2**0.5  # the gain for which they are kept
    assert deviation(refined) < 4

    basis = refinement.Basis
    monkeypatch.setattr(refinement, "Basis", lambda **fields: basis(**fields | {"kt": 0.0}))
    assert deviation(window(reacting.expensive(), surrogate="none", steps=4000)) > 5


def test_a_stored_surrogate_needs_no_pickle_and_a_given_one_is_kept(tmp_path, monkeypatch):
    keywords = {"output": tmp_path / "run", "control_variates": "none", "steps": 600}
    with ThreadPoolExecutor(1) as executor:
        window(reacting.in_openmm(), surrogate=WRONG, executor=executor, **keywords)
    shutil.copytree(tmp_path / "run", tmp_path / "copy")
    given_again = window(reacting.in_openmm(), surrogate=WRONG, **keywords | {"steps": 1200})
    left_out = window(reacting.in_openmm(), **keywords | {"steps": 1200, "output": tmp_path / "copy"})
    assert left_out.mean_force == given_again.mean_force
    with pytest.raises(GHMCError, match="surrogate was system and is now none"):
        window(reacting.in_openmm(), surrogate="none", **keywords)

    keywords["output"] = tmp_path / "python"
    window(reacting.in_openmm(), surrogate=reacting.expensive()[1], equilibration_steps=0, **keywords)
    with pytest.raises(GHMCError, match="Give it again as surrogate"):
        window(reacting.in_openmm(), **keywords | {"steps": 1200})
    monkeypatch.setattr(pickle, "loads", None)
    assert json.loads((tmp_path / "python/run.json").read_text())["settings"]["surrogate"] == "system"
    assert load_profile(tmp_path / "python").statistics.evaluations > 0


def test_an_inner_chain_that_is_stuck_does_not_pass_for_a_good_one():
    profile = window(reacting.in_openmm(), surrogate=WRONG, timestep=0.05, control_variates="none", steps=600)
    assert "Low acceptance" in "".join(profile.warnings)
    assert "moves on their surrogate" in "".join(profile.warnings)


def test_a_simulation_fits_in_equilibrate_and_its_checkpoint_keeps_the_fit(tmp_path):
    def new():
        return simulate(reacting.expensive(), (ENDS, DISTANCE), surrogate="fit", timestep="auto")

    first = new()
    first.equilibrate(100)
    first.saveCheckpoint(tmp_path / "state.chk")
    first.step(2400)
    assert first.statistics.evaluations == Springs.calls < 120
    assert first.statistics.proposals == 10
    second = new()
    second.loadCheckpoint(tmp_path / "state.chk")
    second.step(2400)
    assert Springs.calls == 11 + 2  # which check the gradient
    assert np.array_equal(positions_of(second), positions_of(first))

    with pytest.raises(GHMCError, match="fitted by equilibrate"):
        simulate(reacting.expensive(), (ENDS, None), surrogate="fit").step(10)
    with pytest.warns(GHMCWarning, match="given up"):
        simulate(reacting.expensive(field=600), (ENDS, None), surrogate="fit").equilibrate(100)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"surrogate": particles(1, 1)}, "The surrogate has 2 particles, but the System has 3"),
        ({"surrogate": "kernel"}, "must be 'auto', 'fit', 'none' or a cheaper openmm.System"),
        ({"surrogate": "fit", "local_moves": 0.5}, "unlike local_moves"),
        ({"control_variates": "always"}, "control_variates"),
    ],
)
def test_bad_input_is_refused_before_any_call(keywords, message):
    with pytest.raises(GHMCError, match=message):
        window(reacting.expensive(), **keywords)
    assert Springs.calls == 0


def test_check_counts_the_calls_and_a_job_names_its_surrogate(tmp_path):
    atoms = [
        f"HETATM{i + 1:5d}  C{i}  MOL A   1    {10 * x:8.3f}{10 * y:8.3f}{10 * z:8.3f}  1.00  0.00           C"
        for i, (x, y, z) in enumerate(reacting.START)
    ]
    (tmp_path / "three.pdb").write_text("\n".join(atoms))
    (tmp_path / "system.xml").write_text(openmm.XmlSerializer.serialize(reacting.in_openmm()[1]))
    (tmp_path / "cheap.xml").write_text(openmm.XmlSerializer.serialize(WRONG))
    tail = (
        '[sampling]\ntemperature = "300 K"\nsteps = 6000\nwalkers = 1\nsurrogate = "cheap.xml"\n'
        '[[coordinate]]\ndistance = [0, 2]\nvalues = ["0.29 nm"]'
    )
    call = job(tmp_path, 'structure = "three.pdb"\nsystem = "system.xml"', tail)
    assert "Surrogate: the given System, with a test every 93 steps" in preview(call, 1).lines

    lines = preview(call.with_keywords(system=reacting.expensive()[1], surrogate="auto"), 1).lines
    assert Springs.calls == 2 + GRADIENT
    assert "Calls of the potential: about 210, or 7,400 if the fit proves poor" in lines

    in_rounds = call.with_keywords(values=[[0.28, 0.29, 0.3]], steps=10**6, target_error=0.1)
    lines = preview(in_rounds.with_keywords(system=reacting.expensive()[1], surrogate="none"), 1).lines
    assert "Calls of the potential: at most about 3,000,000" in lines


def test_a_fit_that_leads_into_a_hole_is_given_up(monkeypatch):
    thermalise = surrogates.thermalise
    turns = iter([False, True])

    def fall_in(driver, *arguments):
        thermalise(driver, *arguments)
        if next(turns):
            driver.sampler.positions[1] += 0.3 * (driver.sampler.positions[0] - driver.sampler.positions[1])

    monkeypatch.setattr(surrogates, "thermalise", fall_in)
    assert "kT too high" in "".join(window(reacting.expensive(), steps=600).notes)


def test_a_fit_that_rounding_has_ruined_is_given_up(monkeypatch):
    def not_positive_definite(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(surrogates.Regression, "_append", not_positive_definite)
    assert "differed too much for one fit" in "".join(window(reacting.expensive(), steps=600).notes)


def test_a_replay_that_goes_another_way_is_not_interrupted_again(monkeypatch):
    simulation = simulate(reacting.expensive())
    reader = JournalReader(simulation.context, np.zeros((3, 3)))
    monkeypatch.setattr("omm_ghmc.support.contexts.journal.time", SimpleNamespace(monotonic=lambda: Springs.calls))

    def work(journal, scale):
        with reader.recording(journal, seconds=1.5):
            return [reader.evaluate(reacting.START * scale**power, True) for power in range(1, 6)]

    with pytest.raises(OutOfTime) as interrupted:
        work({}, 1.01)
    assert len(work(interrupted.value.journal, 1.02)) == 5


def test_a_given_surrogate_follows_the_global_parameters():
    def with_a_parameter():
        topology, system, positions = reacting.in_openmm(length="rest")
        system.getForce(0).addGlobalParameter("rest", 0.15)
        return topology, system, positions

    simulation = simulate(with_a_parameter(), (ENDS, 0.24), surrogate=with_a_parameter()[1])
    simulation.context.setParameter("rest", 0.16)
    simulation.step(4800)
    assert simulation.statistics.acceptance == 1


def test_a_bond_that_can_turn_is_named_where_nothing_turns_it():
    def notes(formula, held=()):
        atoms = molecule(formula)
        atoms.calc = EMT()
        topology, system, positions = from_ase(atoms)
        return conformer_notes(Model(topology, system), positions._value, held)

    assert "atoms 1 (C2" in notes("trans-butane")[0]
    assert notes("trans-butane", [[0, 1, 2, 3]]) == notes("cyclobutane") == notes("isobutane") == []
