"""What a run on an expensive potential has to say of its calls, its surrogates and its control variates."""

from collections.abc import Sequence

import numpy as np

from omm_ghmc.support.files.storage import Json


def notes_on_calls(chains: Sequence[Json], surveys: Sequence[Json]) -> list[str]:
    """Return the notes, from what each walker's sampler saved and from each walker's survey."""
    calls = sum(chain.get("evaluations", 0) for chain in chains)
    notes = [f"The walkers called the potential {calls:,} times, their preparation included."]
    surrogates = [chain.get("surrogate", {}) for chain in chains]
    lengths = [surrogate["steps"] for surrogate in surrogates if "steps" in surrogate]
    if lengths:
        notes.append(
            f"{len(lengths)} of {len(chains)} walkers ran on a surrogate, with a test every {np.median(lengths):,.0f} "
            "steps."
        )
    failures = [surrogate["failure"] for surrogate in surrogates if "failure" in surrogate]
    if failures:
        notes.append(
            f"{len(failures)} of {len(chains)} walkers gave up their fitted surrogate, the first because "
            f"{failures[0]}. Each of their steps is a call."
        )
    gains = [survey["control_variates"]["gain"] for survey in surveys if survey.get("control_variates")]
    if gains:
        notes.append(
            f"{len(gains)} of {len(chains)} walkers kept control variates, which on data set aside cut the variance "
            f"of the mean force by a factor of {np.median(gains):.3g}."
        )
    return notes
