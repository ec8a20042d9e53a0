"""What SPARTA's files share: rows of words, comments after #, and errors that name the line."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from kacjax.io.text import read_text

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][-+]?[0-9]+)?")
_PASTED = str.maketrans({"\u2212": "-", "\ufeff": " ", "\u200b": " ", "\x1a": " "})
_LONGEST_LINE = 10_000


class Row(NamedTuple):
    """A line that is not blank, without its comment."""

    line: int
    words: list[str]

    def error(self, cause: str) -> ValueError:
        """What to raise about this line."""
        return ValueError(f"line {self.line}: {cause}")

    def is_number(self, column: int) -> bool:
        """Whether there is a number in this column, counted from 0."""
        return column < len(self.words) and bool(_NUMBER.fullmatch(self.words[column]))

    def number(self, column: int, name: str) -> float:
        """A finite number, as C or Fortran writes it."""
        word = self.words[column]
        value = float(word.lower().replace("d", "e")) if self.is_number(column) else math.nan
        if not math.isfinite(value):
            hint = "; write a decimal point, and put spaces between columns" * ("," in word)
            raise self.error(f"{name} must be a finite number, got {word[:40]!r}{hint}")
        return value

    def whole(self, column: int, name: str, least: int, most: int) -> int:
        """A whole number in range."""
        value = self.number(column, name)
        if value % 1 or not least <= value <= most:
            raise self.error(
                f"{name} must be a whole number from {least} to {most:,}, got {value:g}"
            )
        return int(value)

    @property
    def text(self) -> str:
        """Its start, in quotes."""
        return repr(" ".join(self.words)[:60])


def read_rows(path: Path, most_bytes: int) -> Iterator[Row]:
    """The file's rows. A comment may be in any code page, since it is never read."""
    text = read_text(path, most_bytes, errors="replace").translate(_PASTED)
    line, counted = 1, 0
    for found in re.finditer(r"(?m)^[^\S\n]*([^\s#][^#\n]*)", text):
        line, counted = line + text.count("\n", counted, found.start()), found.start()
        if len(found[1]) > _LONGEST_LINE:
            raise ValueError(f"line {line}: longer than the limit of {_LONGEST_LINE:,} characters")
        yield Row(line, found[1].split())


@contextmanager
def reading(argument: str, path: str | os.PathLike[str]) -> Iterator[Path]:
    """Put the file's name before any complaint about it."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"{argument} must name a file, got {path!r:.60}")
    try:
        yield Path(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
