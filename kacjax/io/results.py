"""A report as JSON and as NetCDF. docs/command-line.md describes both."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from kacjax.io.paths import atomically
from kacjax.studies.base import Report

FORMAT_VERSION = 1


def to_json(report: Report) -> str:
    """One object of strict JSON, in which NaN is null and infinity is "inf"."""
    results = {}
    for name, result in report.results.items():
        along = {result.axis.name: result.axis.values} if result.axis else {}
        results[name] = result.columns() | along
    whole = _header(report) | {"seconds": report.seconds._asdict(), "results": results}
    return json.dumps(_plain(whole), allow_nan=False)


def write_netcdf(report: Report, path: Path) -> None:
    """Write a file that ``xarray.open_dataset`` reads."""
    import xarray

    variables, coordinates = {}, {}
    for name, result in report.results.items():
        dims = (result.axis.name,) if result.axis else ()
        if result.axis:
            coordinates[result.axis.name] = (dims, result.axis.values, _units(result.axis.unit))
        for column, values in result.columns().items():
            label = result.label if column == "value" else f"{column} of {name}"
            attributes = {"long_name": label} | _units(result.unit)
            variables[name if column == "value" and name not in dims else f"{name}:{column}"] = (
                dims,
                values,
                attributes,
            )
    header = {
        name: value if isinstance(value, str | int) else json.dumps(_plain(value))
        for name, value in _header(report).items()
    }
    with atomically(path) as scratch:
        xarray.Dataset(variables, coordinates, header).to_netcdf(scratch, engine="h5netcdf")


def _header(report: Report) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "command": report.command,
        "status": report.status.name.lower(),
        "failed": report.failed,
        "notes": report.notes,
        "parameters": report.parameters,
        "versions": report.versions,
    }


def _units(unit: str) -> dict[str, str]:
    return {"units": unit or "1"}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return str(value) if isinstance(value, Path) else value
