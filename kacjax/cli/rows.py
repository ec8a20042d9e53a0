"""The rows of a table, as text by column.

Every companion of a result becomes a column under its own name. One named ``x_stderr`` is the error
of ``x``, and joins it after a ±.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kacjax.ensemble.text import rounded
from kacjax.results import Axis, Result

Row = dict[str, str]
NAME, PLACE, VALUE, UNIT = "quantity", "at", "value", "unit"
_HEADINGS = {"std": "std of a replica", "kinetic": "kinetic equation", "samples": "in the samples"}
_MOST_ROWS, _ROWS_AT_A_POINT = 11, 3


def spread(size: int, most: int) -> np.ndarray:
    """At most so many evenly spaced indices, with the first and the last."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def rows_of(
    points: Sequence[dict[str, Any]], results: Sequence[dict[str, Result]], by_label: bool
) -> list[Row]:
    """Each result at each point, called by its label or else by its name in a result file."""
    most = _MOST_ROWS if len(points) == 1 else _ROWS_AT_A_POINT
    rows = []
    for name in dict.fromkeys(name for found in results for name in found):
        for point, found in zip(points, results, strict=True):
            if (result := found.get(name)) is None:
                continue
            # A swept parameter may be named like a column, and the space keeps them apart.
            swept = {f"{axis} ": _text(value) for axis, value in point.items()}
            start = {NAME: (by_label and result.label) or name} | swept
            rows += [start | cells for cells in _along_axes(result, most)]
    return rows


def _along_axes(result: Result, most: int) -> Iterator[Row]:
    columns = result.columns()
    if not result.axes:
        yield {PLACE: ""} | _cells(columns, result.unit)
        return
    # With two axes, such as time and position, the profile at the last value of the first.
    *outer, along = result.axes
    last = (-1,) * len(outer)
    for n in spread(len(along.values), most):
        place = ", ".join([*(_place(axis, -1) for axis in outer), _place(along, n)])
        yield {PLACE: place} | _cells({k: x[*last, n] for k, x in columns.items()}, result.unit)


def _place(axis: Axis, index: int) -> str:
    return f"{axis.name} = {axis.values[index]:g}"


def _cells(columns: dict[str, np.ndarray], unit: str) -> Row:
    numbers = {name: float(x) for name, x in columns.items()}
    errors = {name: numbers.get(f"{name}_stderr") for name in numbers}
    errors[VALUE] = numbers.pop("stderr", None)
    cells = {}
    for name, number in numbers.items():
        if name.endswith("_stderr") and name.removesuffix("_stderr") in numbers:
            continue
        heading, error = _HEADINGS.get(name, name.replace("_", " ")), errors[name]
        if error is None:
            # What a value is compared with gets its digits, but no more than it can have.
            cells[heading] = _compared(name, number, errors[VALUE] or 0)
        else:
            cells[heading] = f"{rounded(number, error)} ± {rounded(error, error)}"
        if name == VALUE:
            cells[UNIT] = unit
    return cells


def _compared(name: str, number: float, error: float) -> str:
    return (
        f"{number:.4g}" if name.startswith(("published", "reference")) else rounded(number, error)
    )


def _text(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
