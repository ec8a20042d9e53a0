"""A report as JSON and as NetCDF. docs/command-line.md describes both."""

import hashlib
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kacjax.core.status import Status
from kacjax.io.dataset import RESERVED, to_dataset
from kacjax.io.paths import atomically
from kacjax.results import Report, Result

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
_LONGEST_NAME = 240


def to_json(report: Report) -> str:
    """The report as one JSON object."""
    whole = {"seconds": report.seconds._asdict(), "results": _as_lists(report.results)}
    return strict_json(_header_of(report) | whole)


def strict_json(value: Any) -> str:
    """JSON in which NaN is null and infinity is "inf"."""
    return json.dumps(plain(value), allow_nan=False)


def _as_lists(results: dict[str, Result]) -> dict[str, Any]:
    return {
        name: result.columns() | {axis.name: axis.values for axis in result.axes}
        for name, result in results.items()
    }


def dataset_as_lists(dataset: "xarray.Dataset") -> dict[str, Any]:
    """A sweep's coordinates, counts and results. Each result lists its dimensions."""
    results: dict[str, dict[str, Any]] = {}
    for full, variable in dataset.drop_vars(RESERVED).items():
        name, _, column = str(full).partition(":")
        results.setdefault(name, {"dims": variable.dims})[column or "value"] = variable
    points = {name: dataset[name] for name in RESERVED}
    return {"coordinates": dict(dataset.coords), "points": points, "results": results}


def write_netcdf(report: Report, path: Path) -> None:
    """Write a file that ``xarray.open_dataset`` reads."""
    dataset = to_dataset((), [report.results])
    write_dataset(dataset.assign_attrs(as_attributes(_header_of(report))), path)


def write_dataset(dataset: "xarray.Dataset", path: Path) -> None:
    """Write NetCDF, whole or not at all."""
    names = {*map(str, dataset.variables), *map(str, dataset.dims)}
    dataset = dataset.rename({x: _storable(x) for x in names if _storable(x) != x})
    # Made in memory, since HDF5 does not fail cleanly on a full disk.
    content = bytes(dataset.to_netcdf(engine="h5netcdf"))
    with atomically(path) as scratch:
        scratch.write_bytes(content)


def _storable(name: str) -> str:
    """NetCDF's C library opens no file with a name over 256 bytes, so a long one ends in a hash."""
    stem, colon, companion = name.partition(":")
    if len(raw := stem.encode()) > _LONGEST_NAME:
        start = raw[: _LONGEST_NAME - 9].decode(errors="ignore")
        stem = f"{start}_{hashlib.sha256(raw).hexdigest()[:8]}"
    return stem + colon + companion


def header(
    command: str,
    status: Status,
    failed: int,
    notes: list[str],
    parameters: dict[str, Any],
    versions: dict[str, str],
) -> dict[str, Any]:
    """What every result file says of its run."""
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "status": status.name.lower(),
        "failed": failed,
        "notes": notes,
        "parameters": parameters,
        "versions": versions,
    }


def _header_of(r: Report) -> dict[str, Any]:
    return header(r.command, r.status, r.failed, r.notes, r.parameters, r.versions)


def as_attributes(values: dict[str, Any]) -> dict[str, Any]:
    """NetCDF attributes: words and whole numbers as they are, and the rest as JSON text."""
    return {k: x if isinstance(x, str | int) else strict_json(x) for k, x in values.items()}


def require_readable(kind: str, found: Any, newest: int) -> None:
    """Refuse a file whose format version is newer than this kacjax, or makes no sense."""
    # A JSON tool may write 1 as 1.0.
    if not (isinstance(found, int | float | np.integer) and found >= 1 and found % 1 == 0):
        raise ValueError(f"is damaged: its format_version is {found!r:.40}")
    if found > newest:
        raise ValueError(
            f"has {kind} format {found}, and this kacjax reads format {newest}; upgrade kacjax"
        )


def sweep_axes(parameters: dict[str, Any]) -> dict[str, list[Any]]:
    """The values of each swept axis among stored parameters."""
    return {name: with_infinities(values) for name, values in parameters["sweep"]}


def with_infinities(values: list[Any]) -> list[Any]:
    """Undo :func:`plain` for a list of numbers. A list of words is left as it is."""
    if any(isinstance(x, str) and x not in ("inf", "-inf") for x in values):
        return values
    return [float(x) if isinstance(x, str) else x for x in values]


def plain(value: Any) -> Any:
    """The value in the types that strict JSON has."""
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist())
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return str(value) if isinstance(value, Path) else value
