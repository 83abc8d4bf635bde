"""What all tables of settings have in common: keys in any spelling, quantities with units, and readable errors."""

import re
from collections.abc import Callable, Mapping
from typing import Annotated, TypeAlias

from openmm import unit
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError, suggestion

from .quantities import quantity_like

_MOST_PROBLEMS = 5  # that one error lists


def checked(convert: Callable[[object], object]) -> PlainValidator:
    """Return a validator that converts a value. pydantic adds the key's name to any GHMCError that this raises."""

    def validate(value: object) -> object:
        try:
            return convert(value)
        except GHMCError as error:
            raise ValueError(str(error)) from None

    return PlainValidator(validate)


def with_unit(value: object, example: str, *words: str) -> unit.Quantity | list[unit.Quantity] | str:
    """Return a quantity with the dimension of the example, a list of them, or one of the `words`."""
    if isinstance(value, str) and value.strip().lower() in words:
        return value.strip().lower()
    if isinstance(value, list):
        return [with_unit(item, example) for item in value]
    return quantity_like(value, example, repr(value) if isinstance(value, str) else str(value))


def quantities_like(example: str) -> PlainValidator:
    """Return the validator for a key that takes one quantity like the example, or a list of them."""
    return checked(lambda value: with_unit(value, example))


Length: TypeAlias = Annotated[unit.Quantity | None, quantities_like("1 nm")]
Count = Annotated[int, checked(lambda value: units.integer(value, "the value"))]
Strings = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


def bare_key(key: str) -> str:
    """Return a key in lower case and without separators, which is the same for all of its spellings."""
    return re.sub(r"[-_\s]", "", key.lower())


class Section(BaseModel):
    """A table of settings. In its keys, letter case, dashes and OpenMM's camelCase do not matter.

    The context of a validation may map the headings of a file to their Sections. An error then says where a key that
    stands in the wrong table belongs.
    """

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True)

    @classmethod
    def field_for(cls, key: str) -> str | None:
        """Return the name of the field that a key spells, if there is one."""
        fields = {bare_key(name): name for name in cls.model_fields}
        return fields.get(bare_key(key))

    @model_validator(mode="before")
    @classmethod
    def _respell_keys(cls, table: object, info: ValidationInfo) -> dict[str, object]:
        """Return the table with each key spelled as its field is."""
        if not isinstance(table, dict):
            raise ValueError(f"this must be a table with keys such as {', '.join(list(cls.model_fields)[:3])}.")
        respelled = {}
        for key, value in table.items():
            name = cls.field_for(key)
            if name is None:
                cls._check_further_key(key, info.context or {})
                name = key
            if name in respelled:
                raise ValueError(f"'{name}' is given twice, in two spellings. Keep one.")
            respelled[name] = value
        return respelled

    @classmethod
    def _check_further_key(cls, key: str, headings: Mapping[str, type["Section"]]) -> None:
        """Refuse a key that is no field, unless this table takes further keys and no other table owns it."""
        for heading, section in headings.items():
            if key.lower() in section.model_fields:
                raise ValueError(f"unknown key '{key}'. It belongs under {heading}.")
        if cls.model_config.get("extra") != "allow":
            raise ValueError(f"unknown key '{key}'. {suggestion(key, cls.model_fields)}")


def describe_problems(error: ValidationError) -> str:
    """Return a line for each of the first few problems, with its key. The items of a list are counted from 1."""
    lines = []
    for problem in error.errors()[:_MOST_PROBLEMS]:
        place = ".".join(str(part + 1) if isinstance(part, int) else part for part in problem["loc"])
        message = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "missing":
            lines.append(f"'{place}' is missing. Add it; omm-ghmc init writes an example.")
        elif place:
            lines.append(f"{place}: {message}")
        else:
            lines.append(message)
    return "\n  ".join(lines)
