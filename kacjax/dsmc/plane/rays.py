"""Where a straight flight first meets a body, at the same cost for any number of segments."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core.loops import floor_index, lane_max, take
from kacjax.dsmc.plane.outline import Edges, Outline

NO_SEGMENT = -1


class Ray(NamedTuple):
    """Where particles start, and their velocities in the plane."""

    x: Array
    y: Array
    vx: Array
    vy: Array

    def at(self, time: Any) -> "Ray":
        """The same flights, this much later."""
        return self._replace(x=self.x + self.vx * time, y=self.y + self.vy * time)


class Hit(NamedTuple):
    """The first segment that each ray meets, or ``NO_SEGMENT`` and the end of its flight."""

    segment: Array
    time: Array


def may_meet(outline: Outline, ray: Ray, time: Array) -> Array:
    """Whether a flight is long enough to reach a body. It is false for most, and cheap."""
    nearby, middle = outline.nearby, ray.at(time / 2)
    (i, _, beyond_x), (j, _, beyond_y) = _bins(outline, middle)
    clearance = take(jnp.asarray(nearby.clearance**2, ray.x.dtype), i * nearby.shape[1] + j)
    return (ray.vx**2 + ray.vy**2) * (time / 2) ** 2 > clearance + beyond_x**2 + beyond_y**2


def first_hit(outline: Outline, ray: Ray, horizon: Array, real: Array) -> Hit:
    """Follow the ``real`` rays up to the time ``horizon``, in stages.

    A stage tries the few segments that its leaf names, and runs as far as no other can be met: to
    the rim of the leaf's disc or, if that is farther, to the line of the nearest segment. On a
    smooth body the second rule closes in as Newton's method does.
    """
    nearby, dtype = outline.nearby, ray.x.dtype
    enters, leaves = _within_grid(outline, ray)

    def going(state: tuple[Array, Hit]) -> Array:
        reached, hit = state
        return real & (reached < jnp.minimum(hit.time, leaves))

    def stage(state: tuple[Array, Hit]) -> tuple[Array, Hit]:
        (reached, hit), live = state, going(state)
        here = ray.at(reached)
        leaf = _leaf(outline, here)
        named, disc = take(jnp.asarray(nearby.segments), leaf), _rows(nearby.discs, leaf, dtype)
        edges = [_edges(outline, segment, dtype) for segment in named.T]
        for segment, edge in zip(named.T, edges, strict=True):
            time = _time_to_skin(edge, outline.skin, ray)
            sooner = live & (time < hit.time)
            hit = Hit(jnp.where(sooner, segment, hit.segment), jnp.where(sooner, time, hit.time))
        free = jnp.maximum(_time_in_disc(here, *disc), _time_in_front(edges[0], outline.skin, here))
        # Rounding aside, `free` is positive. The least step makes sure that the loop ends.
        further = jnp.maximum(reached + free, jnp.nextafter(reached, np.inf))
        return jnp.where(live, jnp.where(free > 0, further, np.inf), reached), hit

    start = enters, Hit(jnp.full(horizon.shape, NO_SEGMENT, np.int32), horizon)
    return lax.while_loop(lambda state: lane_max(going(state).any()), stage, start)[1]


def set_down(outline: Outline, segment: Array, ray: Ray) -> tuple[Array, Array]:
    """The x and y from which particles leave the segments that they have just reached."""
    edge = _edges(outline, segment, ray.x.dtype)
    along = jnp.clip(_in_frame(edge, ray).y, edge.lowest, edge.highest)
    height = 2 * outline.skin
    return (
        edge.middle_x + (height * edge.normal_x - along * edge.normal_y),
        edge.middle_y + (height * edge.normal_y + along * edge.normal_x),
    )


def _time_to_skin(edge: Edges, skin: float, ray: Ray) -> Array:
    """When a ray from in front of a segment enters its skin, which also overhangs its ends."""
    height, along, rising, sliding = _in_frame(edge, ray)
    arrives, passes = (height - skin) / -rising, (height + skin) / -rising
    over, past = _between(along, sliding, -edge.half_length - skin, edge.half_length + skin)
    time = jnp.maximum(jnp.maximum(arrives, over), 0)
    meets = (height >= 0) & (rising < 0) & (time <= jnp.minimum(passes, past))
    # One that glides along a segment can sink by a rounding in each step.
    sunk = (height >= 0) & (height < skin / 2) & (abs(along) <= edge.half_length)
    return jnp.where(sunk, 0, jnp.where(meets, time, np.inf))


def _time_in_front(edge: Edges, skin: float, ray: Ray) -> Array:
    """How long a ray stays in front of a segment's line, where nothing else stands."""
    height, _, rising, _ = _in_frame(edge, ray)
    to_line = jnp.where(rising < 0, (height - skin) / -rising, np.inf)
    in_the_open = _time_in_disc(ray, edge.middle_x, edge.middle_y, edge.open_radius)
    return jnp.where(height > skin, jnp.minimum(to_line, in_the_open), 0)


def _time_in_disc(ray: Ray, x: Any, y: Any, radius: Any) -> Array:
    """0 for a ray that starts outside it."""
    dx, dy, speed_squared = ray.x - x, ray.y - y, ray.vx**2 + ray.vy**2
    outward, room = dx * ray.vx + dy * ray.vy, radius**2 - (dx**2 + dy**2)
    time = (jnp.sqrt(outward**2 + speed_squared * room) - outward) / speed_squared
    return jnp.where(room > 0, time, 0)


def _in_frame(edge: Edges, ray: Ray) -> Ray:
    """With x along the segment's normal and y along its tangent, from its middle."""
    dx, dy, nx, ny = ray.x - edge.middle_x, ray.y - edge.middle_y, edge.normal_x, edge.normal_y
    return Ray(
        dx * nx + dy * ny, dy * nx - dx * ny, ray.vx * nx + ray.vy * ny, ray.vy * nx - ray.vx * ny
    )


def _between(x: Array, v: Array, low: Any, high: Any) -> tuple[Array, Array]:
    """The first and the last time at which x + v t is from ``low`` to ``high``."""
    one, other = (low - x) / v, (high - x) / v
    ever = jnp.where((x >= low) & (x <= high), np.inf, -np.inf).astype(x.dtype)
    return (
        jnp.where(v == 0, -ever, jnp.minimum(one, other)),
        jnp.where(v == 0, ever, jnp.maximum(one, other)),
    )


def _within_grid(outline: Outline, ray: Ray) -> tuple[Array, Array]:
    nearby = outline.nearby
    low, high = nearby.corner, nearby.corner + nearby.width * np.array(nearby.shape)
    first_x, last_x = _between(ray.x, ray.vx, float(low[0]), float(high[0]))
    first_y, last_y = _between(ray.y, ray.vy, float(low[1]), float(high[1]))
    return jnp.maximum(jnp.maximum(first_x, first_y), 0), jnp.minimum(last_x, last_y)


def _bins(outline: Outline, ray: Ray) -> list[tuple[Array, Array, Array]]:
    """Along each axis: the nearest bin, the place in it from 0 to 1, and the distance to it."""
    nearby, found = outline.nearby, []
    for x, corner, bins in zip(ray[:2], nearby.corner.tolist(), nearby.shape, strict=True):
        place = (x - corner) * (1 / nearby.width)
        on_grid = jnp.clip(place, 0, bins)
        number = jnp.minimum(floor_index(on_grid), bins - 1)
        found.append((number, on_grid - number.astype(x.dtype), (place - on_grid) * nearby.width))
    return found


def _leaf(outline: Outline, ray: Ray) -> Array:
    nearby = outline.nearby
    (i, x, _), (j, y, _) = _bins(outline, ray)
    first, cuts = _rows(np.stack([nearby.first_leaf, nearby.cuts], 1), i * nearby.shape[1] + j)
    column, row = (
        jnp.minimum((u * cuts.astype(u.dtype)).astype(np.int32), cuts - 1) for u in (x, y)
    )
    return first + column * cuts + row


def _edges(outline: Outline, segment: Array, dtype: Any) -> Edges:
    return Edges(*(take(jnp.asarray(field, dtype), segment) for field in outline.edges))


def _rows(table: np.ndarray, index: Array, dtype: Any = None) -> list[Array]:
    return list(take(jnp.asarray(table, dtype), index).T)
