"""From the text of a job file to its checked tables."""

import re
import tomllib
from pathlib import Path

from pydantic import ValidationError

from omm_ghmc.model.readers.settings.sections import describe_problems
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.text import read_text

from .schema import HEADINGS, JobFile
from .spaces import plain_between_strings, plain_within_strings

_MAX_BYTES = 10_000_000
_LONGEST_QUOTE = 200  # characters of a faulty line
# Common mistakes in a line of TOML, each with its remedy. The first that matches is shown.
_SYNTAX_HINTS = (
    ("^ *```", "Remove the code fences that were copied with the text."),
    ("[“”‘’]", "Use straight quotes."),
    (r"\\", "Write paths with forward slashes."),
    (r"= *\d+([ ,.']\d{3})+ *(#|$)", "Write a large number as 40000 or 40_000."),
    (r"= *(True|False|TRUE|FALSE)\b", "Write true and false in small letters."),
    (r"""= *[^"'\[{ ]""", 'Text and quantities go in quotes, such as "300 K".'),
)


def read_job_file(path: Path) -> JobFile:
    """Return the tables of a job file. The files that it names are not read yet."""
    text = plain_between_strings(read_text(path, _MAX_BYTES))
    try:
        tables = tomllib.loads(text)
        if "method" in tables and isinstance(tables.get("sampling"), dict):  # The method may also head the file.
            tables["sampling"].setdefault("method", tables.pop("method"))
        return JobFile.model_validate(plain_within_strings(tables, path.parent), context=HEADINGS)
    except tomllib.TOMLDecodeError as error:
        raise GHMCError(f"{path} is not valid TOML: {error}.{_syntax_hint(text, error)}") from None
    except ValidationError as error:
        raise GHMCError(f"In {path}: {describe_problems(error)}") from None
    except (RecursionError, ValueError):
        raise GHMCError(f"{path} nests brackets too deeply, or holds an absurdly long number.") from None


def _syntax_hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Return the line that an error names, with a remedy if the mistake is a common one."""
    number = re.search(r"line (\d+)", str(error))
    if number is None:
        return ""
    line = text.split("\n")[int(number[1]) - 1][:_LONGEST_QUOTE]
    if not line:
        return ""
    quote = f" The line is: {line.strip()}"
    for mistake, remedy in _SYNTAX_HINTS:
        if re.search(mistake, line):
            return f"{quote}  {remedy}"
    return quote
