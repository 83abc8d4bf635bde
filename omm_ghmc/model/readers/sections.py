"""What the tables of a job file have in common: keys in any spelling, and quantities with units."""

import re
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError, suggestion

from .quantities import parse_quantity


def checked(convert: Any) -> BeforeValidator:
    def validate(value: Any) -> Any:
        try:
            return convert(value)
        except GHMCError as error:
            raise ValueError(str(error)) from None

    return BeforeValidator(validate)


def with_unit(value: Any, example: str, *words: str) -> Any:
    """A quantity with the dimension of the example, a list of them, or one of the `words`."""
    if isinstance(value, str) and value.strip().lower() in words:
        return value.strip().lower()
    if isinstance(value, list):
        return [with_unit(item, example) for item in value]
    quantity = parse_quantity(value, example)
    units.to_float(quantity, parse_quantity(example, example).unit, repr(value))
    return quantity


def quantity_like(example: str) -> BeforeValidator:
    return checked(lambda value: with_unit(value, example))


Length = Annotated[Any, quantity_like("1 nm")]
Count = Annotated[int, checked(lambda value: units.integer(value, "the value"))]
Files = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class Section(BaseModel):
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
                homes = [f"[{home}]" for home, section in HOMES.items() if key.lower() in section.model_fields]
                hint = f"It belongs under {homes[0]}." if homes else suggestion(key, cls.model_fields)
                if homes or cls.model_config.get("extra") != "allow":
                    raise ValueError(f"unknown key '{key}'. {hint}")
                name = key
            if name in spelled:
                raise ValueError(f"'{name}' is given twice, in two spellings. Keep one.")
            spelled[name] = value
        return spelled


# By table, where a key that was put in the wrong one belongs. The schema of the job file fills it.
HOMES: dict[str, type[Section]] = {}
