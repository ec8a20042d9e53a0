"""Results as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from kacjax.core.status import Status
from kacjax.ensemble.runner import Seconds
from kacjax.ensemble.text import rounded
from kacjax.io.text import printable
from kacjax.results import Report, Result

_MOST_ROWS = 11
_MOST_POINTS, _ROWS_AT_A_POINT = 36, 3
_WIDEST = 400


def print_report(report: Report) -> None:
    """Print the parameters, a table of results, and the notes."""
    print_sweep(report.title(), [{}], [report.results], report.notes, report.status, report.seconds)


def print_sweep(
    title: str,
    points: Sequence[dict[str, Any]],
    results: Sequence[dict[str, Result]],
    notes: Sequence[str],
    status: Status,
    seconds: Seconds,
) -> None:
    """The same for the results at some points, each named by its parameters."""
    console = _verbatim()
    console.print(printable(title))
    shown = _spread(len(points), _MOST_POINTS)
    most = _MOST_ROWS if len(points) == 1 else _ROWS_AT_A_POINT
    listed = {k: x for n in shown for k, x in results[n].items() if _is_listed(x)}
    rows = [
        {"result": label} | {axis: _text(value) for axis, value in points[n].items()} | cells
        for name in listed
        for n in shown
        if name in results[n]
        for label, cells in _rows(name, results[n][name], most)
    ]
    headers = dict.fromkeys(header for row in rows for header in row)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for header in headers:
        table.add_column(printable(header), justify="left" if header == "result" else "right")
    for row in rows:
        table.add_row(*(printable(row.get(header, "")) for header in headers))
    # Never folded: a number split over two lines is worse than a wide table.
    _verbatim(_WIDEST).print(table)
    if axes := dict.fromkeys(", ".join(a.name for a in x.axes) for x in listed.values() if x.axes):
        console.print(f"In brackets: {' or '.join(axes)}.")
    if len(shown) < len(points):
        console.print(f"The table shows {len(shown)} of {len(points):,} points.")
    for note in notes:
        console.print(printable(note))
    console.print(
        f"status {status.name.lower()}; "
        f"{seconds.compile:.2f} s to compile, {seconds.run:.2f} s to run"
    )


def _is_listed(result: Result) -> bool:
    return result.in_table or not (result.axes or result.is_detail)


def _verbatim(width: int | None = None) -> Console:
    return Console(highlight=False, markup=False, emoji=False, width=width)


def _spread(size: int, most: int) -> np.ndarray:
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def _rows(name: str, result: Result, most: int) -> list[tuple[str, dict[str, str]]]:
    columns = result.columns()
    if not result.axes:
        return [(name, _cells(columns))]
    # With two axes, such as time and position, the profile at the last value of the first.
    *outer, along = result.axes
    last, at = (-1,) * len(outer), "".join(f"{axis.values[-1]:g}, " for axis in outer)
    return [
        (f"{name}[{at}{along.values[n]:g}]", _cells({k: x[*last, n] for k, x in columns.items()}))
        for n in _spread(len(along.values), most)
    ]


def _cells(columns: dict[str, np.ndarray]) -> dict[str, str]:
    error = float(columns.get("stderr", 0))
    return {name: rounded(float(value), error) for name, value in columns.items()}


def _text(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
