"""The options that are combined, the keywords that they stand for, and the pairs that are refused.

A case is a frozenset with one option of each factor. To add an option, list it in FACTORS, and give it its keywords
here or its part in model.py and exact.py. The draws and the tests follow.
"""

import numpy as np

from omm_ghmc import Angle, Dihedral, Displacement, Distance, Funnel, Restraint

from . import model

WORKFLOWS = ("integration", "slow_growth", "simulation", "integrator", "integrator_engine")

# The first option of each factor is its default.
FACTORS = [
    WORKFLOWS,
    ("constant_volume", "pressure", "barostat"),
    ("box", "images", "vacuum"),
    ("nothing_held", "held_angle", "held_distance", "held_displacement"),
    ("no_restraint", "restraint", "funnel"),
    ("no_jumps", "jumps"),
    ("no_flatten", "flatten"),
    ("own_masses", "sampling_masses"),
    ("own_hydrogens", "sampling_hydrogen_mass"),
    ("no_mass_matrix", "mass_matrix"),
    ("one_friction", "particle_friction", "friction_matrix"),
    ("all_mobile", "frozen"),
    ("no_site", "virtual_site"),
    ("ghmc", "lie_trotter", "hmc", "unadjusted"),
    ("default_splitting", "three_stage"),
    ("fixed_timestep", "auto_timestep"),
    ("shifted_cutoff", "plain_cutoff"),
    ("openmm_forces", "quick_forces"),
    ("whole_box", "local_moves", "cheaper_system", "fitted"),
]

_NOT_ON_THE_INTEGRATOR = (
    "pressure barostat restraint jumps flatten sampling_masses sampling_hydrogen_mass mass_matrix particle_friction "
    "friction_matrix virtual_site unadjusted three_stage quick_forces local_moves cheaper_system fitted "
    "funnel held_displacement"  # it holds a Displacement only in vacuum
)
_REFUSALS = {
    "integration": "mass_matrix friction_matrix",
    "slow_growth": "mass_matrix friction_matrix cheaper_system fitted",
    "simulation": "sampling_masses flatten",
    "integrator": _NOT_ON_THE_INTEGRATOR,
    "integrator_engine": _NOT_ON_THE_INTEGRATOR,
    "vacuum": "pressure barostat quick_forces",
    "mass_matrix": "pressure barostat jumps sampling_hydrogen_mass unadjusted quick_forces local_moves",
    "friction_matrix": "unadjusted quick_forces local_moves",
    "particle_friction": "lie_trotter",
    "unadjusted": "auto_timestep quick_forces plain_cutoff local_moves",
    "cheaper_system": "mass_matrix friction_matrix unadjusted",
    "fitted": "mass_matrix friction_matrix unadjusted pressure barostat jumps flatten",
}
REFUSED = [frozenset({option, other}) for option, others in _REFUSALS.items() for other in others.split()]

# Beside the first option, the others have little or no effect, so such a case does not count for their other pairs.
OVERRIDES = {
    "sampling_masses": {"sampling_hydrogen_mass"},
    "hmc": {"particle_friction", "friction_matrix"},
    "auto_timestep": {"plain_cutoff"},  # see model.epsilon
}

# These take much longer, and more so together. A case gets them only where they bring new pairs.
COSTLY = {"slow_growth", "flatten", "quick_forces", "mass_matrix", "friction_matrix", "local_moves", "fitted"}

# Faults that needed more than two options to show. Every set of draws includes these.
ALWAYS_DRAWN = [
    {"pressure", "frozen", "held_distance", "images"},
]

TORSION = Dihedral(*model.CHAIN)
STEPS_PER_PROPOSAL = 6
TIMESTEP = 0.028
SHORT_TIMESTEP = 0.014


def keywords(case):
    """What the user would type for this case."""
    masses = model.masses(case)
    mixing = np.random.default_rng(0).normal(size=(3 * len(masses), 3 * len(masses)))
    by_option = {
        "pressure": {"pressure": model.PRESSURE},
        "held_angle": {"constraints": [(Angle(1, 2, 3), model.HELD_ANGLE)]},
        "held_distance": {"constraints": [(Distance(2, model.ANCHOR), model.HELD_DISTANCE)]},
        "held_displacement": {"constraints": [(Displacement(1, 3, (1, 2)), model.HELD_DISPLACEMENT)]},
        "funnel": {"restraints": [Funnel(Displacement(0, 3, (1, 2)), **model.FUNNEL)]},
        "restraint": {
            "restraints": [Restraint(Distance(0, 3), model.RESTRAINT_STIFFNESS, target=model.RESTRAINT_TARGET)]
        },
        "jumps": {"jumps": [TORSION]},
        "flatten": {"flatten": [TORSION]},
        "sampling_masses": {"sampling_masses": np.where(masses > 0, 9.0, 0.0)},
        "sampling_hydrogen_mass": {"sampling_hydrogen_mass": 10},
        "mass_matrix": {"mass_matrix": np.kron(model.coupled_masses(case), np.eye(3))},
        "one_friction": {"friction": 5},
        "particle_friction": {"friction": np.linspace(2, 9, len(masses))},
        "friction_matrix": {"friction_matrix": 20 * np.eye(len(mixing)) + mixing @ mixing.T},
        "lie_trotter": {"scheme": "lie-trotter"},
        "hmc": {"scheme": "hmc"},
        # These two have no Metropolis test. At the shorter step, pulls seldom fail and the scheme's bias is small.
        "slow_growth": {"timestep": SHORT_TIMESTEP},
        "unadjusted": {
            "scheme": "unadjusted",
            "timestep": SHORT_TIMESTEP,
            "steps_per_proposal": 2 * STEPS_PER_PROPOSAL,
        },
        "three_stage": {"splitting": "three-stage"},
        "auto_timestep": {"timestep": "auto"},
        "plain_cutoff": {"cutoff_energy": "plain"},
        "quick_forces": {"proposal_forces": "quick"},
        "local_moves": {"local_moves": 0.35},  # the pair's anchor is often in the region, and often not
        "cheaper_system": {"surrogate": model.surrogate(case)},
        "fitted": {"surrogate": "fit"},
    }
    chosen = {"temperature": 300, "timestep": TIMESTEP, "steps_per_proposal": STEPS_PER_PROPOSAL}
    for option, own in by_option.items():
        if option in case:
            chosen |= own
    return chosen


def name_of(options):
    """The workflow and the options that are not defaults, in the order of FACTORS."""
    named = [option for factor in FACTORS for option in factor[1:] if option in options]
    if WORKFLOWS[0] in options:
        named.insert(0, WORKFLOWS[0])
    return "-".join(named)
