"""The figure of one two-dimensional flow: three fields, and what the gas gives its surfaces."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kacjax.plot.curves import band, with_unit
from kacjax.plot.fields import body_segments, ends, flow

if TYPE_CHECKING:
    import xarray

_FIELDS = ("speed", "density", "temperature")
_DERIVATIVES = ("velocity_x:derivative", "density:derivative", "temperature:derivative")
_FLUXES = ("wall_pressure", "wall_shear_stress", "wall_heat_flux")
_WIDTH, _CURVE_HEIGHT = 13, 2.8
_WIDE = 2.5
"""A box at least this many times as wide as it is high has each field on a row of its own."""
_SIDES = {(0, False): "bottom", (0, True): "top", (1, False): "left", (1, True): "right"}
_MOST_BODIES = 8


def flow_figure(dataset: "xarray.Dataset") -> Figure:
    """Of snapshots, the last is drawn."""
    if "time" in dataset.dims:
        dataset = dataset.isel(time=-1)
    wide, high = ends(dataset).max(axis=(0, 1))
    stacked = wide >= _WIDE * high
    height = 3 * np.clip(11 * high / wide, 1, 2.4) + 1.6 if stacked else min(3 * high / wide, 6) + 1
    has_derivatives = "density:derivative" in dataset
    heights = (height, _CURVE_HEIGHT, *[height] * has_derivatives)
    figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    rows = figure.add_gridspec(len(heights), height_ratios=heights)
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    layout = (3, 1) if stacked else (1, 3)
    maps = above.subplots(*layout)
    for ax, name in zip(maps, _FIELDS, strict=True):
        flow(dataset, name, ax=ax, streamlines=name == "speed" and not _is_noise(dataset))
    if _is_noise(dataset):
        maps[0].set_title("no streamlines: the velocity is within its noise", fontsize="small")
    for ax, name in zip(below.subplots(1, 3), _FLUXES, strict=True):
        _draw_fluxes(ax, dataset, name)
    if has_derivatives:
        more = figure.add_subfigure(rows[2]).subplots(*layout)
        for ax, name in zip(more, _DERIVATIVES, strict=True):
            slope = dataset[name].assign_attrs(units="1")  # The parameter's unit is not known here.
            flow(dataset.assign({name: slope}), name, ax=ax, streamlines=False)
    return figure


def _is_noise(dataset: "xarray.Dataset") -> bool:
    """Whether noise makes up over half of the velocity's mean square."""
    measured, noise = (
        sum(float((dataset[f"velocity_{axis}{column}"] ** 2).sum()) for axis in "xy")
        for column in ("", ":stderr")
    )
    return noise > measured / 2


def _draw_fluxes(ax: Axes, dataset: "xarray.Dataset", name: str) -> None:
    """Along each body from its first vertex; without bodies, along each side."""
    points, bodies = ends(dataset), body_segments(dataset)[:_MOST_BODIES]
    lengths = np.hypot(*(points[:, 1] - points[:, 0]).T)
    chains = {f"body {n}": own for n, own in enumerate(bodies)} or _sides(points)
    for label, own in chains.items():
        mean, stderr = dataset[name].values[own], dataset[f"{name}:stderr"].values[own]
        # Each segment is level along its length, since a body may have only a few.
        reached = np.cumsum(lengths[own])
        along = np.ravel([reached - 0.999 * lengths[own], reached], "F")
        replicas, steps = int(dataset["replicas"]), (np.repeat(x, 2) for x in (mean, stderr))
        band(along, *steps, replicas=replicas, ax=ax, label=label if len(chains) > 1 else None)
    where = "from the body's first vertex" if bodies else "along the side"
    ax.set_xlabel(with_unit(f"distance {where}", dataset["x"]))
    ax.set_ylabel(with_unit(dataset[name].attrs["long_name"], dataset[name]))


def _sides(points: np.ndarray) -> dict[str, np.ndarray]:
    def on(along: int, far: bool) -> np.ndarray:
        across = points[:, :, 1 - along]
        return np.flatnonzero((across == (across.max() if far else 0)).all(axis=1))

    return {name: on(*place) for place, name in _SIDES.items()}
