"""Every pair of options gives the exact profile, or is refused before any sampling."""

import numpy as np
import pytest

from combinations.draws import all_pairs, draw, is_allowed, pairs_in, pairs_tested_by, with_defaults
from combinations.exact import exact_rises
from combinations.options import FACTORS, REFUSED, WORKFLOWS, name_of
from combinations.workflows import compare, run
from omm_ghmc import GHMCError

# A further constraint makes the Fixman term noisy, so this pair, which has had a small fault there, also runs alone.
CASES = [*draw(seed=1), with_defaults({"friction_matrix", "sampling_hydrogen_mass"})]
LARGEST_ERRORS = {"free energy": 1.5, "Fixman term": 0.25}  # kJ/mol; most cases have far less
LIMIT = 5  # standard errors, since there are over fifty comparisons, with error bars from short runs


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_a_case_gives_the_exact_profile(case, monkeypatch):
    monkeypatch.setattr("omm_ghmc.campaign.defaults._SHORTEST_SWEEP", 800)  # any bias must leave the profile exact
    monkeypatch.setattr("omm_ghmc.engines.driver.expensive.control_variates._STEPS_ON_A_SURROGATE", 1000)  # and any fit
    monkeypatch.setattr("omm_ghmc.engines.simulation.call._SURROGATE_STEPS", 24)  # for samples enough in so few steps
    for comparison in compare(case, seed=CASES.index(case)):
        assert comparison.deviation < LIMIT, str(comparison)
        assert comparison.error < LARGEST_ERRORS[comparison.quantity], str(comparison)


@pytest.mark.parametrize("pair", REFUSED, ids=name_of)
def test_a_pair_is_refused_before_any_sampling(pair):
    def started():
        pytest.fail("This pair was accepted. If it is meant to run, take it off the refusals, and it will be drawn.")

    with pytest.raises(GHMCError):
        run(with_defaults(pair), seed=1, steps=1000, on_start=started)


def test_every_pair_is_run_or_else_refused_in_every_workflow():
    for case in CASES:
        assert len(case) == len(FACTORS)
        assert is_allowed(case)
    tested = set().union(*map(pairs_tested_by, CASES))
    for pair in set(all_pairs()) - tested:
        for workflow in pair.intersection(WORKFLOWS) or WORKFLOWS:
            assert pairs_in(pair | {workflow}).intersection(REFUSED), (sorted(pair), workflow)


@pytest.mark.parametrize("option", ["pressure", "held_angle", "restraint", "funnel", "virtual_site", "plain_cutoff"])
def test_an_option_that_was_ignored_would_show(option):
    change = np.subtract(exact_rises(with_defaults({option})), exact_rises(with_defaults(set())))
    assert abs(change[0]) > 1  # kJ/mol
