"""The tables and keys of a job file. docs/job-files.md describes them. [system] belongs to the readers."""

import re
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, create_model, model_validator

from omm_ghmc.campaign.call import SamplingKeywords
from omm_ghmc.model.readers.settings import SystemSection
from omm_ghmc.model.readers.settings.sections import (
    Count,
    Length,
    Section,
    Strings,
    checked,
    quantities_like,
    with_unit,
)
from omm_ghmc.support.errors import choice
from omm_ghmc.support.options.declaration import REQUIRED, Option

from .counts import COUNTS_OF_STEPS, count_or_time

INTEGRATION = "thermodynamic-integration"
SLOW_GROWTH = "slow-growth"
LISTS_OF_COORDINATES = ("jumps", "flatten")  # their lists can be read only once the atoms are known
SAMPLING_KEYS = {name: declared for name, declared in SamplingKeywords.options.items() if declared.in_jobs}


def names_a_file(name: str, value: object) -> bool:
    """Return whether this value of a key of [sampling] is the file of a serialised System."""
    return name == "surrogate" and isinstance(value, str) and value.lower().endswith(".xml")


def _sampling_field(name: str, declared: Option[object, object]) -> tuple[object, object]:
    """Return pydantic's type and default for a key. It takes what the keyword takes, but a quantity needs its unit."""

    def convert(value: object) -> object:
        if declared.asks_for_default(value):
            return value
        if name in COUNTS_OF_STEPS and isinstance(value, str):
            value = count_or_time(value)
            if not isinstance(value, int):
                return value  # a time, which becomes a count once the time step is known
        if declared.unit:
            value = with_unit(value, f"1 {declared.unit}", "auto", "none")
        is_read_later = isinstance(value, list) if name in LISTS_OF_COORDINATES else names_a_file(name, value)
        if not is_read_later:
            declared.parse(value, name)
        return value

    default = ... if declared.default is REQUIRED else None  # `...` is pydantic's mark of a required field
    return Annotated[object, checked(convert)], default


def _method(value: object) -> str:
    dashed = re.sub(r"[\s_]+", "-", str(value).strip())
    return choice(dashed, (INTEGRATION, SLOW_GROWTH), "method")


def _sampling_section() -> type[Section]:
    """Return the class of [sampling], which has a field for each declared option, and three of its own."""
    fields: dict[str, Any] = {name: _sampling_field(name, declared) for name, declared in SAMPLING_KEYS.items()}
    fields["method"] = (Annotated[str, checked(_method)], INTEGRATION)
    fields["pulls"] = (Count | None, None)
    fields["starts"] = (Strings, [])
    return create_model("SamplingSection", __base__=Section, **fields)


if TYPE_CHECKING:  # A type checker cannot follow a class that is made at run time.
    SamplingSection = Section
else:
    SamplingSection = _sampling_section()


class Range(Section):
    """Evenly spaced windows. The values can be read only once the coordinate's unit is known."""

    start: object
    stop: object
    count: Count | None = None
    step: object = None


class Definition(Section):
    """The keys that define a coordinate. A point is an atom index, a list of them, or a selection."""

    name: str | None = None
    distance: list[object] | None = None
    displacement: list[object] | None = None
    axis: object = None  # a letter, or two points
    axes: str | None = None
    angle: list[object] | None = None
    dihedral: list[object] | None = None
    coordination: list[object] | None = None
    r0: Length = None
    n: Count | None = None
    m: Count | None = None
    expression: str | None = None
    points: list[object] | None = None
    force: str | None = None
    period: object = None


class FunnelSection(Section):
    """The funnel about a displacement. Its keys are the keywords of `Funnel`."""

    radius: Annotated[object, quantities_like("0.2 nm")]
    stiffness: Annotated[object, quantities_like("2000 kJ/mol/nm^2")]
    cone_end: Length = None
    angle: Annotated[object, quantities_like("30 deg")] = 0


class CoordinateSection(Definition):
    """A [[coordinate]] table: a coordinate of the profile, with its windows."""

    bound: Length = None
    barrier: object = None
    reactants: list[object] | None = None
    funnel: FunnelSection | None = None
    windows: Range | None = None
    values: list[object] | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_loose_keys_of_windows(cls, table: object) -> object:
        if not isinstance(table, dict):
            return table
        for key in table:
            if key.lower() in Range.model_fields:
                raise ValueError(
                    f"'{key}' belongs inside windows = {{ start = ..., stop = ..., count or step = ... }}."
                )
        return table


class ConstraintSection(Definition):
    """A [[constraint]] table: a further coordinate that is held, at its starting value if it has no target."""

    target: object = None


class RestraintSection(ConstraintSection):
    """A [[restraint]] table: a harmonic potential about a target, or beyond limits."""

    stiffness: object
    lower: object = None
    upper: object = None


# A single table may be headed [coordinate] in place of [[coordinate]].
_ONE_OR_SEVERAL = BeforeValidator(lambda value: [value] if isinstance(value, dict) else value)


class JobFile(Section):
    """All the tables of a job file."""

    system: SystemSection
    sampling: SamplingSection
    coordinate: Annotated[list[CoordinateSection], _ONE_OR_SEVERAL]
    constraint: Annotated[list[ConstraintSection], _ONE_OR_SEVERAL] = []
    restraint: Annotated[list[RestraintSection], _ONE_OR_SEVERAL] = []


# The tables in which a misplaced key is looked up, in this order.
HEADINGS: dict[str, type[Section]] = {
    "[system]": SystemSection,
    "[sampling]": SamplingSection,
    "[[coordinate]]": CoordinateSection,
    "[[restraint]]": RestraintSection,
}
