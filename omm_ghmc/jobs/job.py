"""A job file as the arguments of thermodynamic_integration or slow_growth."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import openmm
from openmm import unit

from omm_ghmc.campaign.call import CampaignCall, GrowthCall
from omm_ghmc.campaign.runs.directory import RunDirectory
from omm_ghmc.estimators.core.grid import check_window_count
from omm_ghmc.model.readers.files import locate, read_xml
from omm_ghmc.model.readers.findings import Findings
from omm_ghmc.model.readers.loading import Loaded, freeze, make_selector, read_system
from omm_ghmc.model.readers.names.selections import Selector
from omm_ghmc.model.readers.structures.frames import read_frames
from omm_ghmc.support.errors import GHMCError, warn

from .coordinates import CoordinateReader, funnel_of, reaction_keywords, window_values
from .counts import COUNTS_OF_STEPS, steps_in
from .parsing import read_job_file
from .schema import LISTS_OF_COORDINATES, SLOW_GROWTH, JobFile, names_a_file

_FIRST_WINDOWS = 10  # with a target error, which adds more where they are needed


def load_job(path: Path, run: RunDirectory | None = None) -> CampaignCall:
    """Read a job file and the files that it names, and return the call that it stands for.

    `run` is where the job is to run. If that holds its beginning, the files are read as they were then.
    """
    file = read_job_file(path)
    folder = path.parent
    sampling = dict(file.sampling)
    if not 1 <= len(file.coordinate) <= 2:
        raise GHMCError(f"{path} has {len(file.coordinate)} [[coordinate]] tables. Give one, or two for a surface.")
    check_window_count(math.prod(table.windows.count or 1 for table in file.coordinate if table.windows))

    stored = run.read_manifest() if run and run.exists else None
    findings = Findings(stored.options.conventions) if stored else Findings()
    loaded = read_system(file.system, folder, sampling["temperature"], findings)
    if loaded.doubt and not stored:
        raise GHMCError(loaded.doubt)
    selector = make_selector(loaded, file.system, folder, findings.wording)
    if stored and stored.options.conventions == 1:
        selector = _selector_for_first_release(file, folder, loaded, selector, stored.coordinates)
    freeze(loaded.system, file.system, selector)

    reader = CoordinateReader(selector, folder)
    coordinates = [reader.coordinate(table) for table in file.coordinate]
    usual_count = _FIRST_WINDOWS if sampling["target_error"] else None
    values = []
    for table, coordinate in zip(file.coordinate, coordinates, strict=True):
        values.append(window_values(table, coordinate, usual_count))
    check_window_count(math.prod(len(grid) for grid in values))

    keywords = _keywords(file, reader)
    for table, coordinate in zip(file.coordinate, coordinates, strict=True):
        keywords |= reaction_keywords(table, coordinate)
        keywords["restraints"] += funnel_of(table, coordinate)
    call = GrowthCall if "pulls" in keywords else CampaignCall
    start = loaded.start.positions if loaded.start.state is None else loaded.start.state
    return call(selector.topology, loaded.system, start, coordinates, values, **keywords)


def _keywords(file: JobFile, reader: CoordinateReader) -> dict[str, Any]:
    """Return the keywords of the call that the job file gives."""
    keywords = dict(file.sampling)
    is_slow_growth = keywords.pop("method") == SLOW_GROWTH
    has_pulls = keywords["pulls"] is not None
    if is_slow_growth != has_pulls:
        raise GHMCError('In [sampling], method = "slow-growth" and pulls go together. Give both, or neither.')
    for name in COUNTS_OF_STEPS:
        if unit.is_quantity(keywords[name]):
            keywords[name] = steps_in(keywords[name], keywords["timestep"], name)
    for name in LISTS_OF_COORDINATES:
        if isinstance(keywords[name], list):
            keywords[name] = [reader.listed_coordinate(item, name) for item in keywords[name]]
    if names_a_file("surrogate", keywords["surrogate"]):
        keywords["surrogate"] = read_xml(locate(reader.folder, keywords["surrogate"]), openmm.System)
    starts = []
    for pattern in keywords["starts"]:
        starts += read_frames(reader.folder, pattern, reader.selector.topology, reader.selector.count)
    keywords["starts"] = starts or None
    keywords["bound"] = file.coordinate[0].bound
    keywords["constraints"] = [reader.constraint(table) for table in file.constraint]
    keywords["restraints"] = [reader.restraint(table) for table in file.restraint]
    return {name: value for name, value in keywords.items() if value is not None}


def _selector_for_first_release(
    file: JobFile, folder: Path, loaded: Loaded, present: Selector, stored_coordinates: Sequence[object]
) -> Selector:
    """Return the Selector that gives a run of the first release the atoms that it was begun with.

    That release knew only OpenMM's names and numbers. If those do not give the stored coordinates, the job has been
    edited since, and the `present` Selector is returned.
    """
    earlier = Selector(loaded.topology, loaded.masses, spellings=[], groups={})
    coordinates, frozen = _selected(file, folder, earlier)
    if coordinates != stored_coordinates:
        return present
    if (coordinates, frozen) != _selected(file, folder, present):
        warn(
            "This run keeps the atoms that it was begun with, which OpenMM's names and residue numbers gave. By those "
            "of your files, the job's selections mean other atoms. omm-ghmc check shows them; to use them, run the "
            "job in a new folder."
        )
    return earlier


def _selected(file: JobFile, folder: Path, selector: Selector) -> tuple[Sequence[object] | None, object]:
    """Return the coordinates as a run stores them and the frozen atoms, or twice None if a selection fails."""
    reader = CoordinateReader(selector, folder)
    try:
        coordinates = [reader.coordinate(table)._definition() for table in file.coordinate]
        return coordinates, selector.point(file.system.frozen)
    except GHMCError:
        return None, None
