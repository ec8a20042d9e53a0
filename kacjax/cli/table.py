"""Results as text: what was asked for, and with ``--details`` all the rest."""

import re
import shutil
import sys
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

from kacjax.cli.rows import NAME, PLACE, UNIT, VALUE, Row, rows_of, spread
from kacjax.core.status import Status
from kacjax.ensemble.runner import Seconds
from kacjax.io.text import printable
from kacjax.results import Aside, Report, Result, settings_text

_MOST_POINTS = 36
_WIDEST_TEXT = 100
_SYMBOLS = {
    "p0": "p0 is the reference pressure",
    "n0": "n0 is the reference density",
    "rho0": "rho0 is the reference mass density",
    "T0": "T0 is the reference temperature",
    "c0": "c0 is the most probable speed, sqrt(2 R T0)",
    "Kn": "Kn is the mean free path over the flow's size L",
}


class Summary(NamedTuple):
    """What is printed of a run. A single run is a sweep of one point."""

    title: str
    parameters: dict[str, Any]
    points: Sequence[dict[str, Any]]
    """The swept parameters at each point."""
    tables: Sequence[dict[str, Result]]
    """What was asked for, at each point."""
    results: Sequence[dict[str, Result]]
    """All of them, at each point."""
    notes: Sequence[str]
    status: Status
    seconds: Seconds


def print_report(report: Report, details: bool = False) -> None:
    """Print a single run."""
    summary = Summary(
        report.title,
        report.parameters,
        points=[{}],
        tables=[report.table or {}],
        results=[report.results],
        notes=report.notes,
        status=report.status,
        seconds=report.seconds,
    )
    print_summary(summary, details)


def print_summary(run: Summary, details: bool = False) -> None:
    """Print the title, the table, and the notes that bear on it."""
    shown = spread(len(run.points), _MOST_POINTS)
    points, tables = [run.points[n] for n in shown], [run.tables[n] for n in shown]
    rows = rows_of(points, tables, by_label=True)
    lines = [*_wrapped(run.title), "", *_aligned(rows)]
    remarks = [*dict.fromkeys(x.source for table in tables for x in table.values() if x.source)]
    if len(shown) < len(run.points):
        remarks.append(f"The table shows {len(shown)} of {len(run.points):,} points.")
    remarks += [note for note in run.notes if not isinstance(note, Aside)]
    for remark in [*remarks, _key(run, rows)]:
        lines += _wrapped(remark)
    if details:
        listed = [{k: x for k, x in run.results[n].items() if _is_listed(x)} for n in shown]
        lines += ["", *_wrapped(f"Parameters: {settings_text(run.parameters)}."), ""]
        lines += _aligned(rows_of(points, listed, by_label=False))
        lines += [x for note in run.notes if isinstance(note, Aside) for x in _wrapped(note)]
    lines.append(
        f"status {run.status.name.lower()}; {run.seconds.compile:.2f} s to compile, "
        f"{run.seconds.run:.2f} s to run{'' if details else '; --details shows more'}"
    )
    print(_encodable("\n".join(lines)))


def _is_listed(result: Result) -> bool:
    return result.in_table or result.is_detail or not result.axes


def _key(run: Summary, rows: list[Row]) -> str:
    """What the ± and the symbols in the title and the units stand for."""
    sentences = []
    if (replicas := run.parameters.get("replicas")) and run.status == Status.OK:
        sentences.append(f"Each ± is one standard error, from {replicas:,} replicas")
    elif any("±" in cell for row in rows for cell in row.values()):
        sentences.append("Each ± is one standard error")
    used = set(re.findall(r"\w+", " ".join([run.title, *(row[UNIT] for row in rows)])))
    sentences += [meaning for symbol, meaning in _SYMBOLS.items() if symbol in used]
    return "; ".join(sentences) + "." * bool(sentences)


def _aligned(rows: list[Row]) -> list[str]:
    """Never folded, since a number split over two lines is worse than a wide table."""
    if not rows:
        return []
    headings = dict.fromkeys(heading for row in rows for heading in row)
    columns = [
        _column(heading, [printable(row.get(heading, "")) for row in rows])
        for heading in headings
        if any(row.get(heading) for row in rows)
    ]
    return [*("  " + "   ".join(line).rstrip() for line in zip(*columns, strict=True)), ""]


def _column(heading: str, cells: list[str]) -> list[str]:
    """A heading, a rule and the cells, all of one width. Errors stand under one another."""
    if heading == NAME:
        cells = [x if x != above else "" for x, above in zip(cells, ["", *cells], strict=False)]
    elif heading == VALUE:
        parts = [cell.partition(" ± ") for cell in cells]
        after = max(len(sign + error) for _, sign, error in parts)
        cells = [number + (sign + error).ljust(after) for number, sign, error in parts]
    title = printable(heading.strip())
    width = max(map(len, [title, *cells]))
    pad = str.ljust if heading in (NAME, PLACE, UNIT) else str.rjust
    return [pad(text, width) for text in (title, "-" * width, *cells)]


def _wrapped(text: str) -> list[str]:
    width = min(shutil.get_terminal_size((_WIDEST_TEXT, 0)).columns, _WIDEST_TEXT)
    return textwrap.wrap(printable(text), width, break_long_words=False, break_on_hyphens=False)


def _encodable(text: str) -> str:
    """A terminal that knows only ASCII must not cost the user the run."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "±".encode(encoding, "ignore"):
        text = text.replace("±", "+-")
    return text.encode(encoding, "backslashreplace").decode(encoding)
