"""The one place where users' text files are decoded."""

import codecs
import gzip
import re
from pathlib import Path

from omm_ghmc.support.errors import GHMCError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages put in place of a space, or between letters.
_WIDE_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\u200b\u2060\ufeff]")
_DOS_END_OF_FILE = "\x1a"


def with_plain_spaces(text: str) -> str:
    """Return the text with a plain space for each non-breaking or typographic one, and without those of no width."""
    if text.isascii():
        return text
    return _INVISIBLE.sub("", _WIDE_SPACE.sub(" ", text))


def read_text(path: Path, limit: int | None = None, lenient: bool = False) -> str:
    """Return the text of a file of at most `limit` bytes, with plain line ends.

    It may be UTF-8, -16 or -32, with or without a byte-order mark, and is gzipped if so named. A legacy code page
    cannot be told from another, so it is refused, unless `lenient` says that only ASCII matters. Then every kind of
    space also becomes a plain one.
    """
    content = _read_bytes(path, limit)
    encoding = _encoding_of(content)
    try:
        text = content.decode(encoding, "replace" if lenient else "strict")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise GHMCError(f"Line {line} of {path} is not valid {encoding.upper()}. Save the file as UTF-8.") from None
    if lenient:
        text = with_plain_spaces(text)
    text = text.lstrip("\ufeff").removesuffix(_DOS_END_OF_FILE)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path, limit: int | None) -> bytes:
    """Return a file's content, unpacked if it is gzipped. More than `limit` bytes of that are refused."""
    is_gzipped = path.suffix.lower() == ".gz"
    try:
        with gzip.open(path) if is_gzipped else open(path, "rb") as file:
            content = file.read(-1 if limit is None else limit + 1)
    except (OSError, EOFError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise GHMCError(f"Cannot read {path}: {reason}. Check the path.") from None
    if limit is not None and len(content) > limit:
        raise GHMCError(f"{path} is larger than the limit of {limit:,} bytes. Is it the right file?")
    return content


def _encoding_of(content: bytes) -> str:
    """Return the encoding that a byte-order mark names. Without one, a zero in the first character means UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    if b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8"
