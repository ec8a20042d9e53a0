"""Polygons from a two-dimensional surface file, as SPARTA's ``read_surf`` takes it."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kacjax.io.sparta.outlines import Line, Point, outlines
from kacjax.io.sparta.rows import Row, read_rows, reading

MAX_BYTES = 32_000_000
MAX_LINES = 200_000
_MOST = {"points": 2 * MAX_LINES, "lines": MAX_LINES}
_REFUSED = {
    "triangles": "it has triangles, and only a two-dimensional surface is read",
    "files": "it is the base of a set of files; have SPARTA's write_surf write one file",
}


def read_sparta_surface(
    path: str | os.PathLike[str], *, invert: bool = False, typed: bool | None = None
) -> list[np.ndarray]:
    """The vertices of each polygon in a two-dimensional SPARTA surface file, for a ``Body``.

    Each has shape (n, 2), in the file's own coordinates. It starts at the line with the lowest ID
    and follows the lines from there. An outline that is open, crosses itself or has the gas inside
    it is refused with its line. The file may be up to 32 MB, with 200,000 lines.

    Args:
        invert: Reverse every line, as SPARTA's keyword does. SPARTA has the gas on a line's left,
            so a body's lines run clockwise.
        typed: Whether a column of types follows the lines' IDs. By default it is inferred. Types
            and custom columns are not used.
    """
    with reading("path", path) as file:
        sections = _sections(file)
        points = [_point(row) for row in sections["points"]] if "points" in sections else None
        rows = sections["lines"]
        spare = _spare_columns(rows, 2 if points else 4, bool(typed))
        readings = [bool(typed)] if typed is not None or not spare else [spare == 1, spare != 1]
        return _the_one_reading(rows, points, readings, bool(invert))


def _sections(path: Path) -> dict[str, list[Row]]:
    """The rows of Points and Lines, which must be as many as the header says."""
    header: dict[str, tuple[Row, int]] = {}
    sections: dict[str, list[Row]] = {}
    current = ""
    for row in _without_title(read_rows(path, MAX_BYTES)):
        keyword = row.words[-1].lower()
        if keyword in _REFUSED:
            raise row.error(_REFUSED[keyword])
        if keyword in _MOST and len(row.words) == 1:
            if keyword in sections:
                raise row.error(f"there is a second section {row.words[0]}")
            if keyword not in header:
                raise row.error(f'the header must first give the count, as in "4 {keyword}"')
            current, sections[keyword] = keyword, []
        elif current:
            if len(sections[current]) == (count := header[current][1]):
                raise row.error(f"the header gives {count:,} {current}, and {row.text} is one more")
            sections[current].append(row)
        elif keyword in _MOST and len(row.words) == 2:
            if keyword in header:
                raise row.error(f"the number of {keyword} is given twice")
            header[keyword] = row, row.whole(0, f"the number of {keyword}", 1, _MOST[keyword])
        else:
            raise row.error(f'expected "N points", "N lines", Points or Lines; got {row.text}')
    if "lines" not in header:
        raise ValueError('it is not a SPARTA surface: there is no header line such as "4 lines"')
    for name, (row, count) in header.items():
        if (found := len(sections.get(name, ()))) < count:
            raise row.error(f"the header gives {count:,} {name}, but the file has {found:,}")
    return sections


def _without_title(rows: Iterator[Row]) -> Iterator[Row]:
    """The first row is a title, unless it has been left out and the header starts at once."""
    first = next(rows, None)
    if first and len(first.words) == 2 and first.is_number(0):
        second = next(rows, None)
        repeated = second is not None and second.words[-1] == first.words[1]
        if first.words[1].lower() in (*_MOST, *_REFUSED) and not repeated:
            yield first
        yield from [second] if second else []
    yield from rows


def _point(row: Row) -> Point:
    if len(row.words) != 3:
        hint = "; only a two-dimensional surface is read" * (len(row.words) == 4)
        raise row.error(f"a point needs an index, x and y, with spaces between{hint}: {row.text}")
    row.number(0, "the index of a point")
    return row.number(1, "x"), row.number(2, "y")


def _spare_columns(rows: list[Row], for_ends: int, typed: bool) -> int:
    """How many columns there are besides the ID and the ends."""
    columns = len(rows[0].words)
    if columns < 1 + typed + for_ends:
        ends = "two points' numbers" if for_ends == 2 else "x and y at each end"
        raise rows[0].error(f"a line needs an ID{', a type' * typed} and {ends}: {rows[0].text}")
    for row in rows:
        if len(row.words) != columns:
            raise row.error(f"{len(row.words)} columns, where line {rows[0].line} has {columns}")
    return columns - 1 - for_ends


def _the_one_reading(
    rows: list[Row], points: list[Point] | None, readings: list[bool], invert: bool
) -> list[np.ndarray]:
    """A spare column is a type or a custom value. Only one of these is likely to make polygons."""
    found, errors, as_lines = [], {}, {}
    for typed in readings:
        try:
            lines = sorted((_line(row, points, typed) for row in rows), key=lambda line: line.id)
            as_lines[typed] = [line.reversed() for line in lines] if invert else lines
            found.append(outlines(as_lines[typed]))
        except ValueError as error:
            errors[typed] = error
    if len(found) > 1:
        raise rows[0].error("the second column may be a type or an end; set typed to true or false")
    if not found:
        # The reading that got furthest is the likelier.
        typed = next(iter(as_lines), readings[0])
        how = ["inverted"] * invert
        how += [f"with{'out' * (not typed)} a column of types"] * (len(readings) > 1)
        raise ValueError(f"{errors[typed]}" + (f" (read {', '.join(how)})" if how else ""))
    return found[0]


def _line(row: Row, points: list[Point] | None, typed: bool) -> Line:
    identity, first = row.whole(0, "the ID of a line", 0, 2**53), 1 + typed
    if typed:
        row.whole(1, "the type of a line", 1, 2**31)
    if points:
        start, end = (row.whole(n, "a point's number", 1, len(points)) for n in (first, first + 1))
        return Line(identity, points[start - 1], points[end - 1], row)
    x1, y1, x2, y2 = (row.number(n, "a coordinate") for n in range(first, first + 4))
    return Line(identity, (x1, y1), (x2, y2), row)
