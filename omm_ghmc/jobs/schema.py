"""The keys of a job file. docs/job-files.md describes them."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, StrictBool, ValidationError, create_model, model_validator

from .. import units
from ..campaign.call import Sampling
from ..errors import GHMCError, choice, suggestion
from ..files.text import read_text
from ..options.declaration import REQUIRED, Option
from .quantities import parse_quantity

MAX_BYTES = 10_000_000


def _checked(convert: Any) -> BeforeValidator:
    def validate(value: Any) -> Any:
        try:
            return convert(value)
        except GHMCError as error:
            raise ValueError(str(error)) from None

    return BeforeValidator(validate)


def _with_unit(value: Any, example: str, *words: str) -> Any:
    """A quantity with the dimension of the example, a list of them, or one of the `words`."""
    if isinstance(value, str) and value.strip().lower() in words:
        return value.strip().lower()
    if isinstance(value, list):
        return [_with_unit(item, example) for item in value]
    quantity = parse_quantity(value, example)
    units.to_float(quantity, parse_quantity(example, example).unit, repr(value))
    return quantity


def _quantity(example: str) -> BeforeValidator:
    return _checked(lambda value: _with_unit(value, example))


Length = Annotated[Any, _quantity("1 nm")]
Count = Annotated[int, _checked(lambda value: units.integer(value, "the value"))]
Files = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _spell_keys(cls, table: Any) -> Any:
        """Letter case, dashes and OpenMM's camelCase do not matter. An unknown key is an error."""
        if not isinstance(table, dict):
            raise ValueError(f"this must be a table with keys such as {', '.join(list(cls.model_fields)[:3])}.")
        known, spelled = {name.replace("_", ""): name for name in cls.model_fields}, {}
        for key, value in table.items():
            name = known.get(re.sub(r"[-_\s]", "", key.lower()))
            if name is None:
                homes = [f"[{home}]" for home, section in _HOMES.items() if key.lower() in section.model_fields]
                hint = f"It belongs under {homes[0]}." if homes else suggestion(key, cls.model_fields)
                if homes or cls.model_config.get("extra") != "allow":
                    raise ValueError(f"unknown key '{key}'. {hint}")
                name = key
            if name in spelled:
                raise ValueError(f"'{name}' is given twice, in two spellings. Keep one.")
            spelled[name] = value
        return spelled


def _box(value: Any) -> Any:
    """A file's name, or three lengths and perhaps three angles."""
    if isinstance(value, str) and re.search(r"\.[A-Za-z]{3}\s*$", value):
        return value
    if not isinstance(value, list) or len(value) not in (3, 6):
        raise GHMCError('give three lengths such as ["3 nm", "3 nm", "4 nm"], then perhaps three angles, or a file.')
    return _with_unit(value[:3], "1 nm") + _with_unit(value[3:], "90 deg")


class SystemSection(_Section):
    """Any further key is an option of createSystem."""

    model_config = ConfigDict(extra="allow")

    structure: str | None = None
    forcefield: Files = []
    topology: str | None = None
    system: str | None = None
    state: str | None = None
    include_directory: str | None = None
    defines: Files | dict[str, str | float | bool] = []
    index: str | None = None
    box: Annotated[Any, _checked(_box)] = None
    box_angles: Annotated[Any, _quantity("90 deg")] = None
    constraints: str | None = None
    rigid_water: StrictBool | None = None
    nonbonded_method: str | None = None
    nonbonded_cutoff: Length = None
    switch_distance: Length = None
    force_switch: StrictBool = False
    ewald_error_tolerance: float | None = None
    hydrogen_mass: Annotated[Any, _quantity("3 amu")] = None
    implicit_solvent: str | None = None
    frozen: Any = None


OF_COORDINATES = ("jumps", "flatten")  # their lists can be read only once the atoms are known


def _sampling_key(name: str, declared: Option[Any, Any]) -> tuple[Any, Any]:
    """A key takes what the keyword takes, but a quantity needs its unit."""

    def convert(value: Any) -> Any:
        if declared.unit:
            value = _with_unit(value, f"1 {declared.unit}", "auto", "none")
        if not (name in OF_COORDINATES and isinstance(value, list)):
            declared.parse(value, name)
        return value

    return Annotated[Any, _checked(convert)], ... if declared.default is REQUIRED else None


def _dashed(value: Any) -> str:
    return re.sub(r"[\s_]+", "-", str(value).strip())


METHODS = ("thermodynamic-integration", "slow-growth")
SAMPLING_KEYS = {name: declared for name, declared in Sampling.options.items() if declared.in_jobs}
_sampling_fields: Any = {name: _sampling_key(name, declared) for name, declared in SAMPLING_KEYS.items()}
_sampling_fields |= {
    "method": (Annotated[str, _checked(lambda value: choice(_dashed(value), METHODS, "method"))], METHODS[0]),
    "pulls": (Count | None, None),
    "starts": (Files, []),
}
SamplingSection: Any = create_model("SamplingSection", __base__=_Section, **_sampling_fields)


class Range(_Section):
    start: Any
    stop: Any
    count: Count | None = None


class Definition(_Section):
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


class ConstraintSection(Definition):
    target: Any = None


class RestraintSection(ConstraintSection):
    stiffness: Any
    lower: Any = None
    upper: Any = None


_One = BeforeValidator(lambda value: [value] if isinstance(value, dict) else value)


class JobFile(_Section):
    system: SystemSection
    sampling: SamplingSection
    coordinate: Annotated[list[CoordinateSection], _One]
    constraint: Annotated[list[ConstraintSection], _One] = []
    restraint: Annotated[list[RestraintSection], _One] = []


_HOMES: dict[str, type[_Section]] = {
    "system": SystemSection,
    "sampling": SamplingSection,
    "[coordinate]": CoordinateSection,
    "[restraint]": RestraintSection,
}


def _tidied(tables: dict[str, Any]) -> dict[str, Any]:
    """The method may also head the file."""
    if "method" in tables and isinstance(tables.get("sampling"), dict):
        tables["sampling"].setdefault("method", tables.pop("method"))
    return tables


def read_job_file(path: Path) -> JobFile:
    text = read_text(path, MAX_BYTES)
    try:
        return JobFile.model_validate(_tidied(tomllib.loads(text)))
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
        ("[“”‘’]", "Use straight quotes."),
        (r"\\", "Write paths with forward slashes."),
        ("\u00a0", "It has a non-breaking space; type a plain one."),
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
