"""Reads text files as editors really save them, and keeps text from becoming a formula."""

import codecs
import re
import unicodedata
from pathlib import Path

from mjfleet.errors import ConfigError, require

_MARKS = {  # UTF-32's begins like UTF-16's, so it comes first
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']((?!(?i:utf-?(16|32)))[\w.-]+)""")


def read_text(path: Path) -> str:
    """With Unix line ends, and accents composed. A code page is never guessed: only XML can declare one."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from error
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ConfigError(f"{path} declares the unknown encoding {encoding!r}. Save it as UTF-8.") from None
    except UnicodeDecodeError as error:
        line, byte = content.count(b"\n", 0, error.start) + 1, content[error.start]
        raise ConfigError(
            f"{path}, line {line}: the byte {byte:#x} is not {error.encoding.upper()}. Save the file as UTF-8."
        ) from None
    require("\0" not in text, f"{path} is not a text file")
    return unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a")))


def _encoding(content: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            return encoding
    if 0 in content[:2]:  # without a mark, UTF-16 shows by the zero half of its first, ASCII, character
        return "utf-16-le" if content[0] else "utf-16-be"
    declared = _DECLARED.match(content)
    return declared[1].decode() if declared else "utf-8"


def spreadsheet_text(text: str) -> str:
    """For a CSV file: what a spreadsheet would run as a formula starts with an apostrophe."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
