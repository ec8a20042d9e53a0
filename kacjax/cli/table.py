"""A report as text."""

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from kacjax.ensemble.text import rounded
from kacjax.studies.base import Report, Result

_MOST_ROWS = 11
_WIDEST = 400


def print_report(report: Report) -> None:
    """Print the parameters, a table of results, and the notes."""
    console = Console(highlight=False, markup=False)
    console.print(report.title())
    rows = [row for name, result in report.results.items() for row in _rows(name, result)]
    headers = dict.fromkeys(header for row in rows for header in row)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for header in headers:
        table.add_column(header, justify="left" if header == "result" else "right")
    for row in rows:
        table.add_row(*(row.get(header, "") for header in headers))
    # Never folded: a number split over two lines is worse than a wide table.
    Console(highlight=False, markup=False, width=_WIDEST).print(table)
    axes = dict.fromkeys(
        r.axes[0].name for r in report.results.values() if len(r.axes) == 1 and r.in_table
    )
    if axes:
        console.print(f"In brackets: {' or '.join(axes)}.")
    for note in report.notes:
        console.print(note)
    seconds = report.seconds
    console.print(
        f"status {report.status.name.lower()}; "
        f"{seconds.compile:.2f} s to compile, {seconds.run:.2f} s to run"
    )


def _rows(name: str, result: Result) -> list[dict[str, str]]:
    columns = result.columns()
    if not result.axes:
        return [{"result": name} | _cells(columns)]
    if not result.in_table or len(result.axes) > 1:
        return []
    points = result.axes[0].values
    shown = np.linspace(0, len(points) - 1, min(len(points), _MOST_ROWS)).round().astype(int)
    return [
        {"result": f"{name}[{points[n]:g}]"}
        | _cells({column: values[n] for column, values in columns.items()})
        for n in shown
    ]


def _cells(columns: dict[str, np.ndarray]) -> dict[str, str]:
    error = float(columns.get("stderr", 0))
    return {name: rounded(float(value), error) for name, value in columns.items()}
