"""Maps of a two-dimensional flow, with its streamlines and bodies."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.patches import Polygon

from kacjax import dsmc
from kacjax.core.types import AnyArray
from kacjax.io.dataset import as_one_run
from kacjax.plot.curves import new_axes, with_unit

if TYPE_CHECKING:
    import xarray

_SIGNED = 0.25
"""A field gets a scale centred on 0 if its lesser extreme is at least this share of its greater."""
_LONGEST_TRUE_ASPECT = 8
_STREAM_DENSITY = 1.1
_WELL_PAST = 0.02


class Scene(NamedTuple):
    """What a field is drawn in."""

    x: np.ndarray
    y: np.ndarray
    """The centres of the cells."""
    bodies: list[np.ndarray]
    velocity: tuple[np.ndarray, np.ndarray] | None


def field(
    plane: dsmc.Plane,
    values: AnyArray,
    velocity: AnyArray | None = None,
    *,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Draw a field of a two-dimensional run in colour, with the plane's bodies.

    Args:
        plane: What was simulated.
        values: One for each cell, shape (nx, ny), such as ``result.mean.profiles.temperature``.
        velocity: Shape (nx, ny, 2 or 3), for streamlines.
        ax: Where to draw; by default on a new pyplot figure.
        label: That of the colour bar.
    """
    values = np.asarray(values, float)
    if values.ndim != 2:
        raise ValueError(f"values must have shape (nx, ny), got {values.shape}")
    mesh = dsmc.mesh(plane, values.shape)
    in_gas = np.where(mesh.areas > 0, 1, np.nan)
    in_plane = None
    if velocity is not None:
        if np.shape(velocity) not in ((*values.shape, 2), (*values.shape, 3)):
            raise ValueError(
                f"velocity must have shape {(*values.shape, 3)}, got {np.shape(velocity)}"
            )
        in_plane = in_gas * np.asarray(velocity)[..., 0], in_gas * np.asarray(velocity)[..., 1]
    bodies = [mesh.segments.ends[mesh.on(name), 0] for name in mesh.bodies]
    return _draw(ax or new_axes(), Scene(*mesh.centres, bodies, in_plane), in_gas * values, label)


def flow(
    dataset: "xarray.Dataset",
    name: str = "speed",
    *,
    ax: Axes | None = None,
    streamlines: bool = True,
) -> Axes:
    """Draw a field of a two-dimensional result file in colour, with streamlines and the bodies.

    Of a sweep or of snapshots, first choose one with ``dataset.sel``.

    Args:
        name: ``"speed"``, or a variable along x and y, such as ``"density:stderr"``.
        ax: Where to draw; by default on a new pyplot figure.
    """
    if "segment_x0" not in dataset:
        raise ValueError("dataset must be the result of a two-dimensional flow")
    if others := ", ".join(map(str, dataset["density:stderr"].dims[:-2])):
        raise ValueError(f"dataset has a field for each value of {others}; choose one with sel")
    dataset = as_one_run(dataset)
    u, v = dataset["velocity_x"], dataset["velocity_y"]
    speed = ((u**2 + v**2) ** 0.5).assign_attrs(u.attrs, long_name="speed")
    fields = {"speed": speed} | {str(k): x for k, x in dataset.items() if x.dims == ("x", "y")}
    if name not in fields:
        names = ", ".join(known for known in fields if ":" not in known)
        raise ValueError(f"name must be one of {names}; got {name!r}")
    bodies = [ends(dataset)[own, 0] for own in body_segments(dataset)]
    velocity = (u.values, v.values) if streamlines else None
    scene = Scene(dataset["x"].values, dataset["y"].values, bodies, velocity)
    label = with_unit(fields[name].attrs.get("long_name", name), fields[name])
    ax = _draw(ax or new_axes(), scene, fields[name].values, label)
    ax.set(xlabel=with_unit("x", dataset["x"]), ylabel=with_unit("y", dataset["y"]))
    return ax


def ends(dataset: "xarray.Dataset") -> np.ndarray:
    """Of each segment, shape (segments, 2, 2)."""
    return np.array([[dataset[f"segment_{x}{n}"] for x in "xy"] for n in "01"]).transpose(2, 0, 1)


def body_segments(dataset: "xarray.Dataset") -> list[np.ndarray]:
    """The segments of each body, which is a boundary that ends where it starts."""
    points, boundary = ends(dataset), dataset["segment_boundary"].values
    chains = (np.flatnonzero(boundary == n) for n in np.unique(boundary))
    return [own for own in chains if (points[own[0], 0] == points[own[-1], 1]).all()]


def _draw(ax: Axes, scene: Scene, values: np.ndarray, label: str | None) -> Axes:
    wide, high = (centres[-1] + centres[0] for centres in (scene.x, scene.y))
    colours = ax.imshow(
        values.T,
        extent=(0, wide, 0, high),
        origin="lower",
        interpolation="nearest",
        aspect="equal" if max(wide / high, high / wide) <= _LONGEST_TRUE_ASPECT else "auto",
        **_scale(values),
    )
    bar = ax.inset_axes((1.03, 0, 0.04 * min(1, high / wide) + 0.01, 1))
    ax.figure.colorbar(colours, cax=bar, label=label, extend=_beyond(colours.norm(values)))
    if scene.velocity is not None and min(values.shape) > 1 and np.isfinite(values).any():
        u, v = (np.ma.masked_invalid(part.T) for part in scene.velocity)
        x, y = (np.linspace(own[0], own[-1], len(own)) for own in (scene.x, scene.y))
        density = _STREAM_DENSITY * np.clip(np.array([wide, high]) / max(wide, high), 0.4, 1)
        ink = "white" if colours.get_cmap().name == "viridis" else "0.2"
        style: Any = {"color": ink, "linewidth": 0.6, "arrowsize": 0.7, "density": tuple(density)}
        ax.streamplot(x, y, u, v, **style)
    for vertices in scene.bodies:
        ax.add_patch(Polygon(vertices, facecolor="0.8", edgecolor="0.1", linewidth=0.8, zorder=3))
    ax.set(xlim=(0, wide), ylim=(0, high))
    return ax


def _scale(values: np.ndarray) -> dict[str, Any]:
    """The range leaves out the most extreme cells, which may be slivers with few particles."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.001, 0.999]) if finite.size else (0, 1)
    if low < 0 < high and min(-low, high) >= _SIGNED * max(-low, high):
        return {"cmap": "RdBu_r", "norm": CenteredNorm(halfrange=max(-low, high))}
    return {"cmap": "viridis", "norm": Normalize(low, high)}


def _beyond(shades: Any) -> str:
    """The ends of a colour bar that some cell is well past. They are drawn pointed."""
    below, above = bool((shades < -_WELL_PAST).any()), bool((shades > 1 + _WELL_PAST).any())
    return ("neither", "min", "max", "both")[below + 2 * above]
