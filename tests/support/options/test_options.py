"""One declaration gives the keyword, its help, the job key, the template's line and the stored value."""

import inspect
import re
import subprocess
import sys
import tomllib

import pytest
from models import SYSTEMS, integrate, pair, simulate

from omm_ghmc import Distance, GHMCError, GHMCIntegrator, GHMCSimulation, thermodynamic_integration
from omm_ghmc.campaign.call import CampaignCall
from omm_ghmc.engines.integrator.call import IntegratorCall
from omm_ghmc.engines.simulation.call import SimulationCall
from omm_ghmc.jobs.schema import SAMPLING_KEYS, SamplingSection
from omm_ghmc.jobs.template import write_template
from omm_ghmc.sampling.settings import ChainSettings
from omm_ghmc.support.options.declaration import Option, option
from omm_ghmc.support.options.parsers import count

SAMPLER = (
    "temperature timestep friction steps_per_proposal scheme splitting newton_tolerance max_newton_iterations "
    "reverse_tolerance proposal_force_groups max_kinetic_energy inequalities seed "
)
CALLS = {GHMCSimulation: SimulationCall, GHMCIntegrator: IntegratorCall, thermodynamic_integration: CampaignCall}
RELEASED = {
    GHMCSimulation: ("topology system", SAMPLER + "constraints platform platform_properties"),
    GHMCIntegrator: ("system", SAMPLER + "constraints"),
    thermodynamic_integration: (
        "topology system positions coordinate values",
        SAMPLER + "steps output workers executor gpus window progress walkers equilibration_steps allocation engine "
        "trajectory_interval sampling_masses platform platform_properties",
    ),
}


@pytest.mark.parametrize("public", RELEASED)
def test_released_parameters_are_accepted_and_have_help_unless_they_are_refused(public):
    positional, keywords = RELEASED[public]
    parameters = inspect.signature(public).parameters
    assert [name for name, p in parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD] == positional.split()
    refused = set() if public is GHMCSimulation else {"inequalities", "proposal_force_groups", "max_kinetic_energy"}
    if public is GHMCIntegrator:
        refused.add("splitting")
    assert set(keywords.split()) - parameters.keys() == refused
    for name in parameters:
        assert f"\n{name} : " in public.__doc__
    arguments = dict.fromkeys([*positional.split(), *keywords.split()]) | {"temperature": 300, "timestep": 0.002}
    if "steps" in arguments:
        arguments["steps"] = 100
    assert CALLS[public](**arguments).given <= {*positional.split(), "temperature", "timestep", "steps"}


def test_an_unknown_keyword_is_named_and_a_missing_one_is_a_type_error():
    with pytest.raises(GHMCError, match="Did you mean 'friction'"):
        simulate(pair(), frictoin=2)
    with pytest.raises(TypeError, match="timestep"):
        GHMCSimulation(*pair()[:2], temperature=300)


def test_mypy_sees_the_keywords_and_their_types(tmp_path):
    (tmp_path / "script.py").write_text(
        "from omm_ghmc import Distance, GHMCSimulation, thermodynamic_integration as ti\n"
        "ti(None, None, positions=None, coordinate=Distance(0, 1), values=[0.3], temperature=300, steps=10).error\n"
        "GHMCSimulation(None, None, temperature=300, timestep='auto', friction=[1, 2], seed=None)\n"
        "ti(None, None, None, Distance(0, 1), [0.3], temperature=300, steps=10, walker=2)\n"
        "GHMCSimulation(None, None, temperature=300, timestep='auto', steps_per_proposal='many')\n"
    )
    command = [sys.executable, "-m", "mypy", tmp_path / "script.py"]
    output = subprocess.run(command, capture_output=True, text=True, cwd=SYSTEMS.parent).stdout
    assert re.findall(r"script.py:(\d): error", output) == ["4", "5"], output


def test_every_line_of_the_template_is_a_valid_key(tmp_path):
    write_template(SYSTEMS / "alanine-dipeptide/alanine-dipeptide.pdb", tmp_path / "job.toml")
    table = re.search(r"(?s)\[sampling\]\n(.*?)\n\n", (tmp_path / "job.toml").read_text())[1]
    keys = tomllib.loads(re.sub(r"(?m)^# ", "", table))
    assert SamplingSection.model_validate(keys).model_fields_set == SAMPLING_KEYS.keys()


def test_a_run_older_than_an_option_gets_its_former_value():
    class Later(ChainSettings):
        novelty: Option[int, int] = option(count(), "Something new", default=3, formerly=0)

    assert Later(temperature=300, timestep=0.002).novelty == 3
    assert Later.restored(ChainSettings(temperature=300, timestep=0.002).by_name()).novelty == 0


def test_a_keyword_that_is_left_out_keeps_its_stored_value(tmp_path):
    arguments = pair(), Distance(0, 1), [0.35]
    integrate(*arguments, steps=2000, timestep=0.01, friction=4, output=tmp_path / "a")
    resumed = integrate(*arguments, steps=4000, output=tmp_path / "a")
    assert resumed.mean_force == integrate(*arguments, steps=4000, timestep=0.01, friction=4).mean_force
