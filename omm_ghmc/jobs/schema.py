"""The keys of a job file. docs/job-files.md describes them."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, ValidationError, create_model, model_validator

from omm_ghmc.campaign.call import Sampling
from omm_ghmc.model.readers.sections import HOMES, Count, Files, Length, Section, checked, with_unit
from omm_ghmc.model.readers.settings import SystemSection
from omm_ghmc.support.errors import GHMCError, choice
from omm_ghmc.support.files.text import read_text
from omm_ghmc.support.options.declaration import REQUIRED, Option

from .counts import COUNTS_OF_STEPS, count_or_time
from .spaces import plain_between_strings, plain_within_strings

MAX_BYTES = 10_000_000


OF_COORDINATES = ("jumps", "flatten")  # their lists can be read only once the atoms are known


def _sampling_key(name: str, declared: Option[Any, Any]) -> tuple[Any, Any]:
    """A key takes what the keyword takes, but a quantity needs its unit."""

    def convert(value: Any) -> Any:
        if name in COUNTS_OF_STEPS and isinstance(value, str):
            value = count_or_time(value)
            if not isinstance(value, int):
                return value  # a time, which becomes a count once the time step is known
        if declared.unit:
            value = with_unit(value, f"1 {declared.unit}", "auto", "none")
        if not (name in OF_COORDINATES and isinstance(value, list)):
            declared.parse(value, name)
        return value

    return Annotated[Any, checked(convert)], ... if declared.default is REQUIRED else None


def _dashed(value: Any) -> str:
    return re.sub(r"[\s_]+", "-", str(value).strip())


METHODS = ("thermodynamic-integration", "slow-growth")
SAMPLING_KEYS = {name: declared for name, declared in Sampling.options.items() if declared.in_jobs}
_sampling_fields: Any = {name: _sampling_key(name, declared) for name, declared in SAMPLING_KEYS.items()}
_sampling_fields |= {
    "method": (Annotated[str, checked(lambda value: choice(_dashed(value), METHODS, "method"))], METHODS[0]),
    "pulls": (Count | None, None),
    "starts": (Files, []),
}
SamplingSection: Any = create_model("SamplingSection", __base__=Section, **_sampling_fields)


class Range(Section):
    start: Any
    stop: Any
    count: Count | None = None
    step: Any = None


class Definition(Section):
    """Of a coordinate."""

    name: str | None = None
    distance: list[Any] | None = None
    displacement: list[Any] | None = None
    axis: str | None = None
    axes: str | None = None
    angle: list[Any] | None = None
    dihedral: list[Any] | None = None
    expression: str | None = None
    points: list[Any] | None = None
    force: str | None = None
    period: Any = None


class CoordinateSection(Definition):
    bound: Length = None
    windows: Range | None = None
    values: list[Any] | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_loose_keys_of_windows(cls, table: object) -> object:
        for key in table if isinstance(table, dict) else ():
            if key.lower() in Range.model_fields:
                raise ValueError(
                    f"'{key}' belongs inside windows = {{ start = ..., stop = ..., count or step = ... }}."
                )
        return table


class ConstraintSection(Definition):
    target: Any = None


class RestraintSection(ConstraintSection):
    stiffness: Any
    lower: Any = None
    upper: Any = None


_One = BeforeValidator(lambda value: [value] if isinstance(value, dict) else value)


class JobFile(Section):
    system: SystemSection
    sampling: SamplingSection
    coordinate: Annotated[list[CoordinateSection], _One]
    constraint: Annotated[list[ConstraintSection], _One] = []
    restraint: Annotated[list[RestraintSection], _One] = []


HOMES.update(
    {
        "system": SystemSection,
        "sampling": SamplingSection,
        "[coordinate]": CoordinateSection,
        "[restraint]": RestraintSection,
    }
)


def _tidied(tables: dict[str, Any]) -> dict[str, Any]:
    """The method may also head the file."""
    if "method" in tables and isinstance(tables.get("sampling"), dict):
        tables["sampling"].setdefault("method", tables.pop("method"))
    return tables


def read_job_file(path: Path) -> JobFile:
    text = plain_between_strings(read_text(path, MAX_BYTES))
    try:
        return JobFile.model_validate(plain_within_strings(_tidied(tomllib.loads(text)), path.parent))
    except tomllib.TOMLDecodeError as error:
        raise GHMCError(f"{path} is not valid TOML: {error}.{_syntax_hint(text, str(error))}") from None
    except ValidationError as error:
        raise GHMCError(f"In {path}: " + "\n  ".join(map(_describe, error.errors()[:5]))) from None
    except (RecursionError, ValueError):
        raise GHMCError(f"{path} nests brackets too deeply, or holds an absurdly long number.") from None


def _syntax_hint(text: str, message: str) -> str:
    number = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(number[1]) - 1][:200] if number else ""
    for sign, hint in (
        ("^ *```", "Remove the code fences that were copied with the text."),
        ("[“”‘’]", "Use straight quotes."),
        (r"\\", "Write paths with forward slashes."),
        (r"= *\d+([ ,.']\d{3})+ *(#|$)", "Write a large number as 40000 or 40_000."),
        (r"= *(True|False|TRUE|FALSE)\b", "Write true and false in small letters."),
        (r"""= *[^"'\[{ ]""", 'Text and quantities go in quotes, such as "300 K".'),
    ):
        if re.search(sign, line):
            return f" The line is: {line.strip()}  {hint}"
    return f" The line is: {line.strip()}" if line else ""


def _describe(problem: Any) -> str:
    place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in problem["loc"])
    if problem["type"] == "missing":
        return f"'{place}' is missing. Add it; omm-ghmc init writes an example."
    return f"{place}{': ' if place else ''}{problem['msg'].removeprefix('Value error, ')}"
