"""The lines of a topology after GROMACS's preprocessor: #include, #define, #ifdef, comments and continuations."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from omm_ghmc.model.readers.files import locate
from omm_ghmc.model.readers.findings import SERIALISED_ROUTE
from omm_ghmc.support.errors import GHMCError
from omm_ghmc.support.files.text import read_text

_DIRECTIVE = re.compile(r"\s*#\s*(\w*)\s*(.*?)\s*$")
_WORD = re.compile(r"\w+")
_DEEPEST_INCLUDE = 50


@dataclass(frozen=True)
class Line:
    """The words of a line, and its place, such as "topol.top, line 12"."""

    words: list[str]
    place: str

    def error(self, problem: str) -> GHMCError:
        """Return an error that quotes this line. `problem` is one or more whole sentences."""
        return GHMCError(f"{self.place} ('{' '.join(self.words[:12])}'): {problem}")

    def unsupported(self, what: str) -> GHMCError:
        """Return the error for something that GROMACS has and this reader does not."""
        return self.error(f"{what} is not supported. {SERIALISED_ROUTE}")

    def word(self, column: int) -> str:
        if column >= len(self.words):
            raise self.error("The line has too few columns. Complete it.")
        return self.words[column]

    def number(self, column: int) -> float:
        word = self.word(column)
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"'{word}' is not a number. Correct it, or include the file with its #define.")
        return value

    def numbers(self, first: int, count: int) -> tuple[float, ...]:
        return tuple(self.number(column) for column in range(first, first + count))

    def integer(self, column: int) -> int:
        value = self.number(column)
        if not value.is_integer():
            raise self.error(f"'{self.words[column]}' must be a whole number. Check for a missing column.")
        return int(value)


class Preprocessor:
    """Reads lazily, so `defines` and `assumed` always belong to the line that was last handed out.

    An included file is sought beside the file that names it, and then in `folders`. The names in `assumed` count as
    defined in #ifdef and #ifndef.
    """

    def __init__(self, folders: list[Path], defines: dict[str, str]) -> None:
        self.defines = dict(defines)
        self.assumed: set[str] = set()
        self._folders = folders

    def lines(self, path: Path, depth: int = 0) -> Iterator[Line]:
        """Yield the lines that hold a section's name or data."""
        conditions: list[bool] = []
        unfinished = ""
        for number, text in enumerate([*read_text(path, lenient=True).split("\n"), ""], 1):
            place = f"{path.name}, line {number}"
            if directive := _DIRECTIVE.match(text):
                name, argument = directive.groups()
                line = Line(text.split(), place)
                if name in ("ifdef", "ifndef", "else", "endif"):
                    self._branch(name, argument, conditions, line)
                elif all(conditions) and name == "include":
                    yield from self.lines(self._included(argument, path, line, depth), depth + 1)
                elif all(conditions):
                    self._define(name, argument, line)
            elif all(conditions):
                text = unfinished + self._expanded(text).rstrip()
                if text.endswith("\\"):
                    unfinished = text[:-1] + " "
                    continue
                unfinished = ""
                if words := text.partition(";")[0].split():
                    yield Line(words, place)

    def _branch(self, name: str, argument: str, conditions: list[bool], line: Line) -> None:
        """Apply an #ifdef, #ifndef, #else or #endif to `conditions`, which says whether each open branch holds."""
        if name in ("ifdef", "ifndef"):
            # GROMACS takes the whole rest of the line for the name, a comment included.
            defined = argument in self.defines or argument in self.assumed
            conditions.append(defined == (name == "ifdef"))
        elif not conditions:
            raise line.error("No #ifdef is open here. Remove the line, or add the #ifdef.")
        elif name == "else":
            conditions[-1] = not conditions[-1]
        else:
            conditions.pop()

    def _define(self, name: str, argument: str, line: Line) -> None:
        if name not in ("define", "undef") or not argument:
            raise line.error("GROMACS knows only #include, #define, #undef, #ifdef and #ifndef, each with a name.")
        macro = argument.split()[0]
        if name == "define":
            self.defines[macro] = argument[len(macro) :].strip()
        else:
            self.defines.pop(macro, None)

    def _included(self, argument: str, includer: Path, line: Line, depth: int) -> Path:
        """Return the file that an #include names. It is sought beside `includer`, and then in the other folders."""
        quoted = re.match(r'["<]([^">]+)', argument)
        if not quoted:
            raise line.error("Put the name of the file in double quotes.")
        if depth > _DEEPEST_INCLUDE:
            raise line.error("The files include each other without end. Remove this line.")
        name = quoted[1]
        if "martini" in name.lower():
            raise line.unsupported("The Martini force field, with its own cutoffs and dielectric constant,")
        for folder in (includer.parent, *self._folders):
            if (path := locate(folder, name)).is_file():
                return path
        remedy = "Put it beside the topology, or set include_directory."
        if re.match(r"/|[A-Za-z]:", name):
            remedy = f"Make that path relative, such as amber99.ff/forcefield.itp. {remedy}"
        raise line.error(f"Could not locate #include file {name}. {remedy}")

    def _expanded(self, text: str) -> str:
        """Replace the macros that have a value, once each and in the order of their definition."""
        if self.defines.keys().isdisjoint(words := set(_WORD.findall(text))):
            return text
        for macro, value in self.defines.items():
            if value and macro in words:
                text = value.join(re.split(rf"\b{macro}\b", text))
                words = set(_WORD.findall(text))
        return text
