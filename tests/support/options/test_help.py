"""The help of the four entry points lists what each takes, with the defaults that a run really gets."""

import inspect
import re

import pytest
from models import alanine, pair

from omm_ghmc import Distance, GHMCError, GHMCIntegrator, GHMCSimulation, slow_growth, thermodynamic_integration
from omm_ghmc.campaign.call import CampaignCall, GrowthCall
from omm_ghmc.campaign.resolution import resolve
from omm_ghmc.engines.integrator.call import IntegratorCall
from omm_ghmc.engines.simulation.call import SimulationCall
from omm_ghmc.support.options.calls import method_takes
from omm_ghmc.support.options.declaration import Declared, Option, option
from omm_ghmc.support.options.parsers import count

CALLS = {
    thermodynamic_integration: CampaignCall,
    slow_growth: GrowthCall,
    GHMCSimulation: SimulationCall,
    GHMCIntegrator: IntegratorCall,
}
# The keywords that each help leaves out, with a value that is refused and the reason that is given.
WRONG_MEAN_FORCE = {
    "inequalities": ([(Distance(0, 1), None, 1)], "mean force would be wrong"),
    "proposal_force_groups": ([0], "mean force would be wrong"),
    "max_kinetic_energy": (50, "mean force would be wrong"),
}
REFUSED = {
    thermodynamic_integration: WRONG_MEAN_FORCE,
    slow_growth: WRONG_MEAN_FORCE
    | {
        "walkers": (2, "no meaning in slow growth"),
        "allocation": ("even", "no meaning in slow growth"),
        "trajectory_interval": (10, "no meaning in slow growth"),
        "target_error": (1, "no meaning in slow growth"),
        "starts": ([pair()[2]], "no meaning in slow growth"),
        "engine": ("integrator", "nor slow growth"),
        "surrogate": ("fit", "no Metropolis test in its pulls"),
    },
    GHMCSimulation: {},
    GHMCIntegrator: {
        "inequalities": ([(Distance(0, 1), None, 1)], "does not offer inequalities"),
        "proposal_force_groups": ([0], "does not offer proposal_force_groups"),
        "max_kinetic_energy": (50, "does not offer max_kinetic_energy"),
        "splitting": ("three-stage", "only splitting='verlet'"),
        "jumps": ("auto", "does not offer jumps"),
        "pressure": (1, "constant volume|periodic box"),
        "proposal_forces": ("quick", "only on OpenMM's forces"),
        "sampling_hydrogen_mass": (3, "physical masses"),
        "local_moves": (0.7, "does not offer local_moves"),
        "surrogate": ("fit", "does not offer a surrogate"),
    },
}


def required(public, model=None):
    topology, system, positions = model or pair()
    values = {"topology": topology, "system": system, "positions": positions, "temperature": 300, "timestep": 0.002}
    values |= {"coordinate": Distance(0, 1), "values": [0.3, 0.35], "steps": 200, "pulls": 2}
    return {name: values[name] for name, p in inspect.signature(public).parameters.items() if p.default is p.empty}


def entries(public):
    """The text after the colon of each parameter, by name."""
    parameters = re.split(r"(?m)^(?:Returns|Attributes|Examples|Notes|Raises)\n---", public.__doc__)[0]
    return dict(re.findall(r"(?m)^(\w+) : (.*)$", parameters))


@pytest.mark.parametrize("public", CALLS)
def test_the_help_lists_every_keyword_that_is_not_refused(public):
    settable = {name for name, declared in CALLS[public].options.items() if declared.settable}
    assert list(entries(public)) == list(inspect.signature(public).parameters)
    idle = {"control_variates"} if public is slow_growth else set()  # neither of its values does anything there
    assert entries(public).keys() == settable - REFUSED[public].keys() - idle
    assert not [name for name, entry in entries(public).items() if not re.match(r"[\w(]", entry)]


@pytest.mark.parametrize(("public", "name"), [(public, name) for public in CALLS for name in REFUSED[public]])
def test_a_keyword_that_is_not_listed_is_refused_with_its_reason_but_may_be_none(public, name):
    value, reason = REFUSED[public][name]
    with pytest.raises(GHMCError, match=reason):
        public(**required(public), **{name: value})
    assert name not in CALLS[public](**required(public), **{name: None}).given


def test_slow_growth_takes_a_campaigns_defaults_for_what_it_does_not_list():
    plain = slow_growth(**required(slow_growth), seed=1, equilibration_steps=100)
    unlisted = {"allocation": "auto", "engine": "driver", "walkers": None, "starts": None}
    assert (slow_growth(**required(slow_growth), seed=1, equilibration_steps=100, **unlisted).work == plain.work).all()


@pytest.mark.parametrize("public", CALLS)
def test_the_defaults_of_the_signature_can_be_given(public):
    arguments = required(public)
    bound = inspect.signature(public).bind(**arguments)
    bound.apply_defaults()
    spelled_out = CALLS[public](**bound.arguments)
    assert spelled_out.by_name() == CALLS[public](**arguments).by_name()
    assert not {"steps_per_proposal", "splitting", "reverse_tolerance", "platform"} & spelled_out.given


@pytest.mark.parametrize("public", [thermodynamic_integration, slow_growth])
def test_each_default_that_the_help_states_is_what_a_campaign_gets(public):
    arguments = required(public, alanine()) | {"coordinate": Distance(4, 14), "steps": 40_000}
    manifest = resolve(CALLS[public](**arguments)).manifest
    used = manifest.settings.by_name() | manifest.options.by_name()
    shown = {name: p.default for name, p in inspect.signature(public).parameters.items() if p.default is not p.empty}
    differing = {name for name in shown.keys() & used.keys() if shown[name] not in ("auto", used[name])}
    assert differing == {"seed", "platform_properties"}  # a new one, and an empty dict
    assert (used["steps_per_proposal"], used["splitting"]) == (48, "three-stage")
    for name in ("timestep", "steps_per_proposal", "splitting", "sampling_hydrogen_mass", "equilibration_steps"):
        assert shown[name] == "auto"
        assert entries(public)[name].endswith('default "auto"')
    assert (shown["friction"], used["friction"]) == ("auto", 1)
    assert entries(public)["newton_tolerance"].endswith("default 1e-08 nm")


def test_the_functions_own_sections_follow_the_parameters():
    titles = re.findall(r"(?m)^(.+)\n-{3,}$", thermodynamic_integration.__doc__)
    assert titles[0] == "Parameters"
    assert titles[-4:] == ["Solver Parameters", "Returns", "Raises", "Examples"]


def test_a_value_that_only_the_resolver_sets_is_no_keyword():
    with pytest.raises(GHMCError, match="Unknown keyword 'pulls'"):
        thermodynamic_integration(**required(thermodynamic_integration), pulls=4)


def test_a_constructors_parameters_go_into_the_docstring_of_its_class():
    class Call(Declared):
        laps: Option[int, int] = option(count(), "How many", default=3, kind="int", details="Or none.", unit="ps")
        sections = {"Parameters": ["laps"]}

    class Race:
        """A race.

        Attributes
        ----------
        laps : int
        """

        @method_takes(Call)
        def __init__(self, call):
            self.laps = call.laps

    assert Race(laps=5).laps == 5
    assert inspect.isfunction(vars(Race)["__init__"])
    assert Race.__doc__ == (
        "A race.\n\nParameters\n----------\nlaps : int, default 3 ps\n    How many. A bare number is in ps. Or none."
        "\n\nAttributes\n----------\nlaps : int\n"
    )
