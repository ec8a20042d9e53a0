"""What a run gives back."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core.status import Status, nan_unless_ok
from kacjax.dsmc.box import Box
from kacjax.dsmc.flow import Profiles
from kacjax.dsmc.geometry import WallFluxes
from kacjax.dsmc.plane.boundaries import Reservoir, Vacuum
from kacjax.dsmc.record import Record, Timetable
from kacjax.dsmc.region import Region
from kacjax.dsmc.simulation import Counts, Progress, Simulation
from kacjax.dsmc.state import AnyState, OpenState, with_failure


class Run(NamedTuple):
    """One replica's results. With snapshots, all but the counts and status lead with their axis."""

    profiles: Profiles
    """Averages over the run, or instants."""
    walls: WallFluxes | None
    """Averages over the run, or since the last snapshot. None with periodic ends."""
    time: Array
    """At the end, or of each snapshot."""
    weight_spread: Array | None
    """Under variance reduction, the weights' largest relative standard deviation."""
    sparse_cells: Array
    """Cells that met under three particles, too few for a temperature and a heat flux."""
    counts: Counts
    """Over the whole run, with the burn-in."""
    status: Array


class OpenRun(NamedTuple):
    """The :class:`Run` of a :class:`Flow` with a reservoir or a vacuum at an end."""

    profiles: Profiles
    walls: WallFluxes
    """At an open end, the momentum and energy that leave, less those that enter."""
    mass_flow: Array
    """The net mass that enters through each open end, in a unit area and time."""
    time: Array
    weight_spread: Array | None
    sparse_cells: Array
    counts: Counts
    status: Array


class PlaneRun(NamedTuple):
    """The :class:`Run` of a :class:`Plane`, for a unit depth. :func:`mesh` gives its places."""

    profiles: Profiles
    """With two leading axes, for x and y. A cell with no gas holds 0."""
    surfaces: WallFluxes
    """On each segment. On an open one, what leaves less what enters; on a periodic one, 0."""
    forces: Array
    """On each body, along x and y."""
    mass_flow: Array
    """The net mass that enters through each opening in a unit time."""
    time: Array
    weight_spread: Array | None
    sparse_cells: Array
    """Cells with gas that met under three particles, as a sliver beside a body may."""
    counts: Counts
    status: Array


AnyRun = Run | OpenRun | PlaneRun
_OF_THE_GAS = ("profiles", "walls", "surfaces", "forces", "mass_flow")


def results(
    simulation: Simulation, timetable: Timetable, start: AnyState, end: Progress, record: Record
) -> Any:
    """A :class:`Run`, an :class:`OpenRun` or a :class:`PlaneRun`.

    With tangent weights, each property of the gas has a last axis: its value, then its derivatives.
    """
    (reference, geometry, scheme, _), dtype = simulation, start.dt.dtype
    lost = ~jnp.isfinite(end.state.velocities).all()
    if reference.tally_axes:
        lost |= ~jnp.isfinite(end.state.weights.raw).all()  # type: ignore[union-attr]
    status = with_failure(end.state, (lost, Status.NON_FINITE)).status
    duration = jnp.maximum(timetable.span, 1).astype(dtype) * start.dt
    shape = start.majorants.shape
    kind: Any = PlaneRun if len(shape) > 1 else OpenRun if isinstance(start, OpenState) else Run

    scale = reference.share * reference.gas.mass / duration

    def at_boundaries(received: Any) -> dict[str, Any]:
        fluxes = geometry.wall_fluxes(received, scale, scheme.uncounted_pressure)
        found: dict[str, Any] = {"surfaces" if kind is PlaneRun else "walls": fluxes}
        if isinstance(geometry, Box) and fluxes is not None:
            if kind is not Run:
                found["mass_flow"] = _mass_flow(geometry, received.mass * scale)
            if kind is PlaneRun:
                found["forces"] = _forces(geometry.region, fluxes)
        return found

    def of_row(row: Record, number: Array) -> dict[str, Any]:
        received = row.received.value
        each = reference.tally_axes and received is not None
        found = (jax.vmap(at_boundaries, -1, -1) if each else at_boundaries)(received)
        profiles = scheme.profiles(row.sums.value, row.samples.astype(dtype))
        found["profiles"] = on_grid(shape, profiles)
        steps = start.steps + timetable.burn_in + timetable.span * (number + 1)
        return jax.tree.map(partial(nan_unless_ok, status), found) | {
            "time": steps.astype(dtype) * start.dt,
            "weight_spread": row.weight_spread,
            "sparse_cells": scheme.sparse_cells(row.sums.value),
        }

    rows = jax.vmap(of_row)(record, jnp.arange(timetable.rows, dtype=np.int32))
    if timetable.snapshots is None:
        rows = jax.tree.map(lambda x: x[0], rows)
    return kind(**rows, counts=end.counts.value, status=status)


def values_and_changes(both: Any, extra_collisions: Array) -> tuple[Any, Any]:
    """The :func:`results` of tangent weights as a plain run, and as its derivatives or None."""
    own = {name: x for name, x in both._asdict().items() if name in _OF_THE_GAS}
    run = both._replace(**jax.tree.map(lambda x: x[..., 0], own), weight_spread=None)
    nothing = type(both)(*[None] * len(both))
    counts = Counts(None, nan_unless_ok(both.status, extra_collisions), None, None)  # type: ignore[arg-type]
    return run, nothing._replace(**jax.tree.map(lambda x: x[..., 1:], own), counts=counts)


def on_grid(shape: tuple[int, ...], profiles: Profiles) -> Profiles:
    """The profiles with an axis for each dimension."""
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), profiles)


def _mass_flow(box: Box, leaving: Array) -> Array:
    numbers = [n for n, own in enumerate(box.boundaries) if isinstance(own, Reservoir | Vacuum)]
    return -_on_boundaries(box.region, numbers, leaving) * box.region.cell_volume


def _forces(region: Region, fluxes: WallFluxes) -> Array:
    tangent, normal = (
        (unit * region.length[:, None]).astype(fluxes.pressure.dtype)
        for unit in (region.tangent, region.normal)
    )
    each = fluxes.shear_stress[:, :1] * tangent - fluxes.pressure[:, None] * normal
    return _on_boundaries(region, range(len(region.sides), region.boundary[-1] + 1), each)


def _on_boundaries(region: Region, numbers: Any, values: Array) -> Array:
    """The sums of the segments' values over each of these boundaries."""
    ranges = (np.searchsorted(region.boundary, [n, n + 1]) for n in numbers)
    sums = [values[first:last].sum(axis=0) for first, last in ranges]
    return jnp.stack(sums) if sums else values[:0]
