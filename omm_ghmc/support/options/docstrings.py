"""The parameter sections of a numpy-style docstring, written from declared options."""

import inspect
import re
import textwrap
from typing import Any

from .declaration import REQUIRED, Declared, Option

# The titles of the sections that follow "Parameters". Sphinx's napoleon must be told of each.
ENSEMBLE = "Ensemble Parameters"
SAMPLING = "Sampling Parameters"
EXECUTION = "Execution Parameters"
PROPOSALS = "Proposal Parameters"
SOLVER = "Solver Parameters"
PARAMETER_GROUPS = (ENSEMBLE, SAMPLING, EXECUTION, PROPOSALS, SOLVER)

_WIDTH = 100  # characters
_INDENT = "    "
_SECTION_TITLE = re.compile(r"^\w[\w ]*\n-{3,}$", re.MULTILINE)


def with_parameters(docstring: str | None, call: type[Declared]) -> str:
    """Return a docstring with the parameters of `call` put after its opening text, and before its own sections."""
    text = inspect.cleandoc(docstring or "")
    first_title = _SECTION_TITLE.search(text)
    split = first_title.start() if first_title else len(text)
    generated = [_section(title, names, call) for title, names in call.sections.items()]
    parts = [text[:split].rstrip(), *generated, text[split:]]
    return "\n\n".join(part for part in parts if part) + "\n"


def _section(title: str, names: list[str], call: type[Declared]) -> str:
    """Return one titled list of parameters."""
    lines = [title, "-" * len(title)]
    for name in names:
        declared = call.options[name]
        lines.append(f"{name} : {declared.kind}{_default(declared)}")
        lines.append(_description(declared))
    return "\n".join(lines)


def _default(declared: Option[Any, Any]) -> str:
    """Return the words after a parameter's type, which give its default."""
    default = declared.shown_default
    if default is REQUIRED:
        return ""
    if default is None or default == ():
        return ", optional"
    if isinstance(default, str):
        return f', default "{default}"'
    return f", default {default:g} {declared.unit.removeprefix('1')}".rstrip()


def _description(declared: Option[Any, Any]) -> str:
    """Return a parameter's help as indented paragraphs."""
    first_details, *further_paragraphs = declared.details.split("\n")
    opening = f"{declared.help}."
    if declared.unit:
        opening += f" A bare number is in {declared.unit}."
    paragraphs = [f"{opening} {first_details}", *further_paragraphs]
    return "\n\n".join(map(_wrapped, paragraphs))


def _wrapped(paragraph: str) -> str:
    """Return a paragraph or an item of a list, indented and broken into lines."""
    hanging = _INDENT + "  " if paragraph.startswith("- ") else _INDENT
    return textwrap.fill(paragraph, _WIDTH, initial_indent=_INDENT, subsequent_indent=hanging, break_on_hyphens=False)
