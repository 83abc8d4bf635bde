"""Non-breaking and other typographic spaces in a job file, which come with text pasted from a page or a document."""

import glob
import os
import re
from pathlib import Path

from omm_ghmc.support.files.text import with_plain_spaces

# TOML's four kinds of string, a comment, or else a character outside ASCII.
_TOKEN = re.compile(
    r'''"""(?:\\.|[^\\])*?"""|\'\'\'.*?\'\'\'|"(?:\\.|[^\\"\n])*"|'[^'\n]*'|#[^\n]*|([^\x00-\x7f])''', re.DOTALL
)
_STORED_AS_TYPED = ("name", "expression")  # a run recognises its coordinates by these


def plain_between_strings(text: str) -> str:
    """Return the text of a job file with plain spaces outside its strings, where TOML allows no others."""
    if text.isascii():
        return text
    return _TOKEN.sub(lambda token: with_plain_spaces(token[1]) if token[1] else token[0], text)


def plain_within_strings(value: object, folder: Path) -> object:
    """Return a parsed value with plain spaces in its strings, except in those that name files in `folder`."""
    if isinstance(value, dict):
        table = dict(value)
        for key, item in value.items():
            if key.lower() not in _STORED_AS_TYPED:
                table[key] = plain_within_strings(item, folder)
        return table
    if isinstance(value, list):
        return [plain_within_strings(item, folder) for item in value]
    if isinstance(value, str) and with_plain_spaces(value) != value and not _names_files(value, folder):
        return with_plain_spaces(value)
    return value


def _names_files(name: str, folder: Path) -> bool:
    """Say whether a text, as it was typed, is the name of a file or a pattern that matches some."""
    path = os.path.expanduser(name.replace("\\", "/"))
    return os.path.exists(folder / path) or bool(glob.glob(path, root_dir=folder))
