"""Reading what a command printed with ``--json``, as the dataset that ``--out`` would hold."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kacjax.io.dataset import RESERVED, variable_name
from kacjax.io.results import (
    FORMAT_VERSION,
    as_attributes,
    require_readable,
    sweep_axes,
    with_infinities,
)
from kacjax.io.text import read_text

if TYPE_CHECKING:
    import xarray

_MAX_BYTES = 2**31
_COLUMNS = (
    *("value", "stderr", "exact", "floor", "ci95", "std", "reference", "kinetic"),
    *("derivative", "derivative_stderr"),
)
"""A single command's other keys are its result's axes."""
_ROW_NUMBERS = ("value", "stderr", "exact", "published", "published_stderr")
_DATA = ("results", "coordinates", "points")
Variables = dict[str, tuple[Any, np.ndarray]]


def read_json(path: Path) -> "xarray.Dataset":
    """The results, with the other keys as attributes. A message is to follow the file's name."""
    import xarray

    text = read_text(path, min(path.stat().st_size, _MAX_BYTES))
    try:
        whole = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"is not the JSON object that --json prints: {error}") from error
    if not (isinstance(whole, dict) and {"format_version", "command", "versions"} <= whole.keys()):
        raise ValueError("is JSON, but not a kacjax result")
    require_readable("result", whole["format_version"], FORMAT_VERSION)
    try:
        about = {name: x for name, x in whole.items() if name not in _DATA}
        if whole["command"] == "reproduce":
            about["sections"] = _sections(whole["results"])
        read = {"run": _of_sweep, "reproduce": _of_papers}.get(whole["command"], _of_command)
        return xarray.Dataset(*read(whole), as_attributes(about))
    except KeyError as error:
        raise ValueError(f"is damaged: it lacks the key {error}") from error
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError(f"is damaged: {error}") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise ValueError(f"the key {name!r:.40} is given twice")
        found[name] = value
    return found


def _numbers(values: Any) -> np.ndarray:
    """NumPy reads null as NaN, and "inf" as infinity."""
    return np.array(values, float)


def _of_command(whole: dict[str, Any]) -> tuple[Variables, Variables]:
    coordinates: Variables = {}
    dims = {}
    for name, result in whole["results"].items():
        # A tool may have reordered the keys. A path comes before a time, and that before a place.
        dims[name] = sorted(
            result.keys() - set(_COLUMNS), key=lambda x: (x != "path", x != "time", x)
        )
        if len(dims[name]) != _numbers(result["value"]).ndim:
            raise ValueError(f"the value of {name} does not lie along {dims[name]}")
        for axis in dims[name]:
            values = _coordinate(result[axis])
            _, first = coordinates.setdefault(axis, (axis, values))
            if not np.array_equal(first, values):
                raise ValueError(f"two results have different axes named {axis}")
    variables = {
        variable_name(name, column, coordinates): (dims[name], _numbers(result[column]))
        for name, result in whole["results"].items()
        for column in _COLUMNS
        if column in result
    }
    return variables, coordinates


def _of_sweep(whole: dict[str, Any]) -> tuple[Variables, Variables]:
    swept = tuple(sweep_axes(whole["parameters"]))
    used = {dim for result in whole["results"].values() for dim in result["dims"]}
    coordinates: Variables = {}
    for name, values in whole["coordinates"].items():
        if name in swept:
            coordinates[name] = name, np.array(with_infinities(values))
        elif name in used:
            coordinates[name] = name, _coordinate(values)
        else:
            # An axis that differs between points, or a default that follows the swept axes.
            own = (f"{name}:index",) if f"{name}:index" in used else ()
            coordinates[name] = (*swept, *own), _coordinate(values)
    variables = {
        variable_name(name, column, coordinates): (result["dims"], _numbers(values))
        for name, result in whole["results"].items()
        for column, values in result.items()
        if column != "dims"
    }
    return variables | {k: (swept, np.array(whole["points"][k])) for k in RESERVED}, coordinates


def _coordinate(values: Any) -> np.ndarray:
    """Whole numbers stay whole."""
    as_written = np.array(values)
    return as_written if as_written.dtype.kind == "i" else _numbers(values)


def _of_papers(whole: dict[str, Any]) -> tuple[Variables, Variables]:
    rows = [
        row | {"paper": paper, "section": section["title"]}
        for paper, sections in whole["results"].items()
        for section in sections
        for row in section["rows"]
    ]

    def words(*names: str) -> Variables:
        return {name: ("row", np.array([row[name] for row in rows], str)) for name in names}

    def numbers(*names: str) -> Variables:
        return {name: ("row", _numbers([row[name] for row in rows])) for name in names}

    variables = numbers(*_ROW_NUMBERS) | words("verdict", "explanation")
    if rows and "comparisons" in rows[0]:  # Files of kacjax 0.1.0 have no bounds.
        texts = np.array([json.dumps(row["comparisons"]) for row in rows], str)
        variables |= numbers("sigmas", "widest_window") | {"comparisons": ("row", texts)}
    return variables, words("paper", "section", "label")


def _sections(papers: dict[str, Any]) -> list[dict[str, Any]]:
    """All but the rows. A section that failed may have none."""
    return [
        {"paper": paper} | {name: x for name, x in section.items() if name != "rows"}
        for paper, sections in papers.items()
        for section in sections
    ]
