"""Results at the points of a grid, as one xarray dataset. docs/sweeps.md describes it."""

from collections.abc import Container, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kacjax.results import Axis, Result

if TYPE_CHECKING:
    import xarray

RESERVED = ("replicas", "failed", "status")


def to_dataset(
    grid: Sequence[Axis],
    points: Sequence[Mapping[str, Result]],
    counts: Mapping[str, Sequence[Any]] | None = None,
) -> "xarray.Dataset":
    """Lay out each point's results, in row-major order, with NaN where a point has none.

    Args:
        counts: Further variables that have one value at each point.
    """
    import xarray

    dims, shape = tuple(axis.name for axis in grid), tuple(len(axis.values) for axis in grid)
    coordinates: dict[str, Any] = {a.name: (a.name, list(a.values), _units(a.unit)) for a in grid}
    dim_of, lengths = {}, {}
    for name, found in _axes(points).items():
        longest = max(filter(None, found), key=lambda axis: len(axis.values))
        label, unit = f"{name}:result" if name in dims else name, _units(longest.unit)
        lengths[name] = len(longest.values)
        if all(np.array_equal(axis.values, longest.values) for axis in found if axis):
            dim_of[name] = label
            coordinates[label] = (label, np.asarray(longest.values), unit)
        else:
            dim_of[name] = f"{label}:index"
            padded = _stack([axis and axis.values for axis in found], shape, [lengths[name]])
            coordinates[label] = ((*dims, dim_of[name]), padded, unit)

    variables: dict[str, Any] = {}
    for name, result in {k: x for point in points for k, x in point.items()}.items():
        own = tuple(dim_of[axis.name] for axis in result.axes)
        size = [lengths[axis.name] for axis in result.axes]
        columns = [point[name].columns() if name in point else {} for point in points]
        for column in dict.fromkeys(column for found in columns for column in found):
            values = _stack([x.get(column) for x in columns], shape, size)
            label = (result.label or name) if column == "value" else f"{column} of {name}"
            attributes = {"long_name": label} | _units(result.unit)
            variables[variable_name(name, column, coordinates)] = (dims + own, values, attributes)
    variables |= {name: (dims, np.reshape(x, shape)) for name, x in (counts or {}).items()}
    return xarray.Dataset(variables, coordinates)


def as_one_run(point: "xarray.Dataset") -> "xarray.Dataset":
    """One point of a sweep, laid out as a single command's result is.

    Its own axes lose their padding. A swept ``density`` becomes ``density:swept``, and gives its
    name back to the field.
    """
    for name in [str(name) for name in point.coords if f"{name}:value" in point]:
        point = point.rename({name: f"{name}:swept"}).rename({f"{name}:value": name})
    for index in [str(dim) for dim in point.dims if str(dim).endswith(":index")]:
        axis = index.removesuffix(":index")
        point = point.isel({index: np.isfinite(point[axis].values)}).swap_dims({index: axis})
    return point


def variable_name(result: str, column: str, coordinates: Container[str]) -> str:
    """``x:stderr`` for a companion, and ``x`` for the value unless that name is taken."""
    plain = column == "value" and result not in coordinates and result not in RESERVED
    return result if plain else f"{result}:{column}"


def _axes(points: Sequence[Mapping[str, Result]]) -> dict[str, list[Axis | None]]:
    """Each of the results' own axes, at every point."""
    found: dict[str, list[Axis | None]] = {}
    for n, point in enumerate(points):
        for axis in (axis for result in point.values() for axis in result.axes):
            if axis.name not in found:
                found[axis.name] = [None] * len(points)
            other = found[axis.name][n]
            may_be_nan = np.asarray(axis.values).dtype.kind == "f"
            if other and not np.array_equal(other.values, axis.values, equal_nan=may_be_nan):
                raise ValueError(f"two results have different axes named {axis.name}")
            found[axis.name][n] = axis
    return found


def _stack(parts: list[Any], shape: tuple[int, ...], own: list[int]) -> np.ndarray:
    """One array from each point, padded with NaN to the shape ``own``."""
    whole = np.full((len(parts), *own), np.nan)
    for n, part in enumerate(parts):
        if part is not None:
            whole[n, ...][tuple(map(slice, np.shape(part)))] = part
    return whole.reshape((*shape, *own))


def _units(unit: str) -> dict[str, str]:
    return {"units": unit or "1"}
