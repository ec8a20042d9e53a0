"""Means with their 95% limits."""

import itertools
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.special import stdtrit

from kacjax.core.types import AnyArray, Real
from kacjax.io.text import printable

if TYPE_CHECKING:
    import xarray

_Z95 = 1.96
_FEW_POINTS = 12
_MOST_CURVES = 10
_LONGEST_LABEL = 80
_COMPARED = {"exact": "exact", "floor": "floor", "kinetic": "kinetic equation"}


def band(
    x: Sequence[float] | Sequence[str] | AnyArray,
    mean: Sequence[float] | AnyArray,
    stderr: Sequence[float] | Real,
    *,
    replicas: int | None = None,
    ax: Axes | None = None,
    label: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """Draw ``mean`` against ``x``, in a band of its 95% limits.

    Args:
        x: Numbers, or names. Names and a lone point get error bars.
        replicas: How many were averaged, for Student's t. Without, the band is 1.96 errors wide.
        ax: Where to draw; by default on a new pyplot figure.
        label: The curve's entry in the legend.
    """
    x, mean, stderr = np.asarray(x), np.asarray(mean, float), np.asarray(stderr, float)
    if x.ndim != 1 or mean.shape != x.shape or stderr.shape not in (x.shape, ()):
        raise ValueError(
            "x, mean and stderr must be vectors of one length, got shapes "
            f"{x.shape}, {mean.shape} and {stderr.shape}"
        )
    ax = ax or new_axes()
    _curve(ax, x, mean, _width(replicas) * stderr, label=label)
    if xlabel is not None:
        ax.set_xlabel(xlabel)
    if ylabel is not None:
        ax.set_ylabel(ylabel)
    if label is not None:
        ax.legend(fontsize="small")
    return ax


def sweep(
    dataset: "xarray.Dataset", name: str, *, ax: Axes | None = None, x: str | None = None
) -> Axes:
    """Draw one result of a sweep or a result file, with its 95% limits and any exact values.

    Each combination of the other dimensions gets a curve. Of more than ten, ten evenly spaced ones
    are drawn; choose your own with ``dataset.sel``.

    Args:
        ax: Where to draw; by default on a new pyplot figure.
        x: The dimension to draw along; by default the longest.
    """
    variable = f"{name}:value" if f"{name}:value" in dataset else name
    numeric = [str(known) for known, values in dataset.items() if values.dtype.kind in "iuf"]
    if variable not in numeric:
        names = dict.fromkeys(known.partition(":")[0] for known in numeric)
        raise ValueError(f"name must be one of {', '.join(names)}; got {name!r}")
    sizes = {str(dim): size for dim, size in dataset[variable].sizes.items()}
    if x is None:
        x = max(reversed(sizes), key=sizes.__getitem__, default=None)
    elif x not in sizes:
        raise ValueError(f"x must be a dimension of {name} ({', '.join(sizes)}), got {x!r}")
    others = [dim for dim in sizes if dim != x]
    curves = list(itertools.product(*(range(sizes[dim]) for dim in others)))
    shown = np.linspace(0, len(curves) - 1, min(len(curves), _MOST_CURVES)).round().astype(int)
    # An axis whose values differ between points is a coordinate beside its index.
    along = x and (x.removesuffix(":index") if x.removesuffix(":index") in dataset.coords else x)

    ax = ax or new_axes()
    for n in shown:
        one = dataset.isel(dict(zip(others, curves[n], strict=True)))
        at = _positions(one[along].values) if along else np.array([""])
        errors = one.get(f"{name}:stderr")
        label = ", ".join(_setting(one, dim) for dim in others if dim in one.coords)
        solved = "moment equations" if f"{name}:kinetic" in one else "computed"
        style = {"label": label or (solved if errors is None else "estimate, 95% limits")}
        if len(curves) > _MOST_CURVES // 2:
            style["color"] = colormaps["viridis"](0.9 * n / (len(curves) - 1))
        margin = 0 if errors is None else _width(_replicas(one)) * np.ravel(errors)
        color = _curve(ax, at, np.ravel(one[variable]), margin, **style)
        for companion, meaning in _COMPARED.items():
            if (known := one.get(f"{name}:{companion}")) is not None:
                legend = meaning if n == shown[-1] else None
                _exact(ax, at, np.ravel(known), legend, color if others else "k")
    if along and _spans_decades(dataset[along].values):
        ax.set_xscale("log")
        # By default, a range of about one decade gets labels that overlap.
        if dataset[along].max() < 100 * dataset[along].min():
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlabel(with_unit(along, dataset[along]) if along else "")
    ax.set_ylabel(with_unit(dataset[variable].attrs.get("long_name", name), dataset[variable]))
    title = f"{len(shown)} of {len(curves)} curves" if len(shown) < len(curves) else None
    ax.legend(fontsize="small" if len(shown) < 5 else "x-small", title=title)
    return ax


def verbatim(text: str) -> str:
    """Text from a user's file, which matplotlib must not read as a formula."""
    return printable(text).replace("$", r"\$")


def new_axes() -> Axes:
    """On a new pyplot figure."""
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _positions(values: np.ndarray) -> np.ndarray:
    """The values, as names if they have no place on a line of numbers."""
    if values.dtype.kind in "iuf" and not np.isinf(values).any():
        return values
    return np.array([_text(value) for value in values.tolist()])


def _is_line(x: np.ndarray) -> bool:
    return x.dtype.kind in "iuf" and x.size > 1


def _spans_decades(x: np.ndarray) -> bool:
    """Whether positive values are spread more evenly in their logarithms, over a factor of 10."""
    if not (_is_line(x) and x.ndim == 1 and x.size > 2 and 0 < 10 * x.min() <= x.max() < np.inf):
        return False
    linear, logarithmic = (np.diff(np.sort(y)) / np.ptp(y) for y in (x, np.log(x)))
    return bool(logarithmic.std() < linear.std())


def _replicas(dataset: "xarray.Dataset") -> Any:
    """The fewest behind any of its means, if it says."""
    if "replicas" in dataset:
        return dataset["replicas"].values.min()
    return json.loads(dataset.attrs.get("parameters", "{}")).get("replicas")


def _width(replicas: Any) -> float:
    """The 95% limits, in standard errors."""
    return _Z95 if replicas is None else float(stdtrit(max(replicas - 1, 1), 0.975))


def _curve(ax: Axes, x: np.ndarray, mean: np.ndarray, margin: Any, **style: Any) -> Any:
    """Draw a curve, and return its colour."""
    margin = np.broadcast_to(margin, mean.shape)
    if not _is_line(x):
        return ax.errorbar(x, mean, margin, fmt="o", capsize=3, **style).lines[0].get_color()
    x, mean, margin = (values[np.argsort(x)] for values in (x, mean, margin))
    marker = "o" if x.size <= _FEW_POINTS else ""
    (line,) = ax.plot(x, mean, marker=marker, markersize=4, **style)
    ax.fill_between(x, mean - margin, mean + margin, color=line.get_color(), alpha=0.3, linewidth=0)
    return line.get_color()


def _exact(ax: Axes, x: np.ndarray, values: np.ndarray, label: str | None, color: Any) -> None:
    if _is_line(x) and x.size > _FEW_POINTS:
        ax.plot(np.sort(x), values[np.argsort(x)], "k--", linewidth=0.9, label=label)
    else:
        ax.plot(x, values, "_", color=color, markersize=16, label=label)


def _setting(one: "xarray.Dataset", dim: str) -> str:
    unit = one[dim].attrs.get("units", "1")
    return f"{dim} = {_text(one[dim].values.item())}{'' if unit == '1' else f' {unit}'}"


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else verbatim(str(value))


def with_unit(label: str, variable: "xarray.DataArray") -> str:
    """The label of an axis."""
    unit = variable.attrs.get("units", "1")
    return _short(label) if unit == "1" else f"{_short(label)} [{unit}]"


def _short(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"
