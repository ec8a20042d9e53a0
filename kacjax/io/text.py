"""Reading a text file however it was saved, and showing text that came from one."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from kacjax.core import checks

MAX_BYTES = 64_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, most_bytes: int = MAX_BYTES, errors: str = "strict") -> str:
    """Decode by the byte-order mark, else the XML declaration, else as UTF-8.

    A file whose name ends in .gz is unpacked first, and the limit is on what it holds.
    """
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"cannot be unpacked: {error}") from error
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from error
    if len(data) > most_bytes:
        raise ValueError(f"is larger than the limit of {checks.size_text(most_bytes)}")
    encoding = _encoding(data)
    try:
        return re.sub("\r\n?", "\n", data.decode(encoding, errors))
    except LookupError as error:
        raise ValueError(f"line 1: unknown encoding {encoding}; save it as UTF-8") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line}: not valid {encoding} text; save it as UTF-8") from error


def printable(text: str) -> str:
    """With each control character spelt out, so that a terminal shows it and does not obey it."""
    return "".join(c if c.isprintable() or c in "\n\N{NBSP}" else ascii(c)[1:-1] for c in text)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    declared = re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", data)
    # A declaration that can be read as single bytes is not in UTF-16, whatever it says.
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return "utf-8"
