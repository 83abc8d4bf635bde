"""The one place where users' text files are decoded."""

import codecs
import gzip
import re
from pathlib import Path

from omm_ghmc.support.errors import GHMCError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages put in place of a space, or between letters.
_WIDE_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\u200b\u2060\ufeff]")


def with_plain_spaces(text: str) -> str:
    """Return the text with a plain space for each non-breaking or typographic one, and without those of no width."""
    if text.isascii():
        return text
    return _INVISIBLE.sub("", _WIDE_SPACE.sub(" ", text))


def read_text(path: Path, limit: int | None = None, lenient: bool = False) -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark, any line ends, and gzipped if so named.

    A legacy code page cannot be told from another, so it is refused, unless `lenient` says that only ASCII matters.
    Then every kind of space also becomes a plain one.
    """
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else open(path, "rb") as file:
            content = file.read(-1 if limit is None else limit + 1)
    except (OSError, EOFError, ValueError) as error:
        raise GHMCError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. Check the path.") from None
    if limit is not None and len(content) > limit:
        raise GHMCError(f"{path} is larger than the limit of {limit:,} bytes. Is it the right file?")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding, "replace" if lenient else "strict")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise GHMCError(f"Line {line} of {path} is not valid {encoding.upper()}. Save the file as UTF-8.") from None
    if lenient:
        text = with_plain_spaces(text)
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
