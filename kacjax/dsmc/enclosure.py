"""The parts of a flight in a box: coasting, arriving at a boundary, and leaving it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core import random
from kacjax.core.groups import add_by_group
from kacjax.core.loops import take
from kacjax.dsmc import surfaces
from kacjax.dsmc.particles import Particles, Reference
from kacjax.dsmc.patches import Patches
from kacjax.dsmc.plane import rays
from kacjax.dsmc.plane.boundaries import Boundary, Periodic, Reservoir, Vacuum
from kacjax.dsmc.plane.outline import Outline
from kacjax.dsmc.plane.rays import NO_SEGMENT, Ray
from kacjax.dsmc.region import Region
from kacjax.dsmc.scheme import Scheme, counted_by_wall
from kacjax.dsmc.surfaces import Axes, Impact
from kacjax.dsmc.weights import Arrivals, Weight


class Flying(NamedTuple):
    """Particles in the course of a step. Positions have a column for each dimension."""

    particles: Particles
    time_left: Array
    segment: Array
    """The one that each has just reached."""
    patch: Array | None
    """Likewise, for particles with weights."""


@dataclasses.dataclass(frozen=True)
class Enclosure:
    """What a particle can meet. Each method that moves particles is one pass of a worklist."""

    region: Region
    boundaries: tuple[Boundary, ...]
    outline: Outline | None
    reference: Reference

    def _coast(self, flying: Flying, real: Array, near_a_body: Any) -> tuple[Flying, Array]:
        """Finish the ``real`` flights that surely meet nothing, and flag the others."""
        (x, v, _, _), time = flying.particles, flying.time_left
        hindered = near_a_body
        for axis, size in enumerate(self.region.size):
            end = x[:, axis] + v[:, axis] * time
            hindered |= (end < 0) | (end > size)
        hindered = lax.optimization_barrier(hindered & real)
        time = lax.optimization_barrier(jnp.where(real & ~hindered, time, 0))
        x = x + v[:, : x.shape[1]] * time[:, None]
        return flying._replace(particles=flying.particles._replace(positions=x)), hindered

    def set_out(self, items: tuple[Flying, Array], real: Array) -> tuple[Any, Array]:
        """:meth:`_coast` from the start of a step, when each particle's cell is known."""
        flying, cell = items
        near_a_body: Any = False
        if self.outline is not None:
            v, clearances = flying.particles.velocities, self.outline.cell_clearances
            clearance = lax.optimization_barrier(take(jnp.asarray(clearances, v.dtype), cell))
            near_a_body = (v[:, 0] ** 2 + v[:, 1] ** 2) * flying.time_left**2 > clearance**2
        flying, hindered = self._coast(flying, real, near_a_body)
        return (flying, cell), hindered

    def arrive(
        self, _index: Array, flying: Flying, real: Array, arrivals: Arrivals
    ) -> tuple[Flying, Array, Arrivals]:
        """Fly to the next boundary, or to the end of the step."""
        region, (x, v, weights, _) = self.region, flying.particles
        time, side = flying.time_left, jnp.full(len(x), NO_SEGMENT, np.int32)
        for axis, size in enumerate(region.size):
            speed, far = v[:, axis], v[:, axis] > 0
            to_side = jnp.maximum((jnp.where(far, size, 0) - x[:, axis]) / speed, 0)
            sooner = (speed != 0) & (to_side < time)
            time = jnp.where(sooner, to_side, time)
            side = jnp.where(sooner, 2 * axis + far.astype(np.int32), side)
        time, side = lax.optimization_barrier((time, side))
        if self.outline is not None:
            hit = rays.first_hit(self.outline, _ray(x, v), time, real)
            time, side = hit.time, jnp.where(hit.segment == NO_SEGMENT, side, NO_SEGMENT)
        place = [
            self.onto(side, axis, jnp.clip(x[:, axis] + v[:, axis] * time, 0, size))
            for axis, size in enumerate(region.size)
        ]
        along = jnp.where(side < 2, place[-1], place[0])
        segment = jnp.where(side == NO_SEGMENT, NO_SEGMENT, region.segment_at(side, along))
        if self.outline is not None:
            on_body = hit.segment != NO_SEGMENT
            down = rays.set_down(self.outline, hit.segment, _ray(x, v).at(time))
            place = [jnp.where(on_body, *both) for both in zip(down, place, strict=True)]
            segment = jnp.where(on_body, hit.segment + region.side_segments, segment)
        positions, segment = lax.optimization_barrier((jnp.stack(place, axis=1), segment))
        arrived = real & (segment != NO_SEGMENT)
        patch = None
        if weights is not None:
            patch = lax.optimization_barrier(Patches.of(region).at(segment, positions))
            arrivals = arrivals.plus(patch, weights, arrived)
        particles = flying.particles._replace(positions=positions)
        return Flying(particles, flying.time_left - time, segment, patch), arrived, arrivals

    def leave(
        self,
        seed: random.Seed,
        scheme: Scheme,
        arriving: Weight | None,
        end: Array,
        index: Array,
        flying: Flying,
        real: Array,
        tally: Array,
    ) -> tuple[Flying, Array, Array]:
        """Leave the boundary that has been reached: back into the gas, across the box, or out."""
        (x, v, weights, present), segment = flying.particles, flying.segment
        boundary, axes = take(jnp.asarray(self.region.boundary), segment), self.axes(segment)
        # One that has sunk into a skin may be moving outwards, by a rounding.
        incident = axes.to_wall(v)
        incident = jnp.where(np.array([[True, False, False]]), -abs(incident), incident)
        incident, boundary = lax.optimization_barrier((incident, boundary))
        position = x if x.shape[1] > 1 else x[:, 0]
        patch = segment if flying.patch is None else flying.patch
        impact = Impact(patch, boundary, position, end - flying.time_left, incident)
        reflection = surfaces.scattered(seed, index, self.reference.gas, self.boundaries, impact)
        after = Particles(
            x,
            axes.to_box(reflection.velocity),
            scheme.reflected(weights, arriving, reflection),
            present,
        )
        brought = counted_by_wall(scheme, weights, reflection, incident)
        taken = counted_by_wall(scheme, after.weights, reflection, reflection.velocity)
        if present is not None:
            gone = surfaces.is_of(self.boundaries, boundary, Reservoir | Vacuum)
            after, taken = after.without(gone), jax.vmap(jnp.where, (0, None, 0))(gone, 0, taken)
        if any(isinstance(own, Periodic) for own in self.boundaries):
            wraps = surfaces.is_of(self.boundaries, boundary, Periodic)[:, None]
            sizes = jnp.array([self.region.size], x.dtype)
            across = jnp.where(wraps, x + axes.normal[:, : x.shape[1]] * sizes, x)
            after = after._replace(
                positions=across, velocities=jnp.where(wraps, v, after.velocities)
            )
            real_wall = real & ~wraps[:, 0]
        else:
            real_wall = real
        tally = add_by_group(tally, segment, brought - taken, real_wall)
        near_a_body = (
            False
            if self.outline is None
            else rays.may_meet(self.outline, _ray(*after[:2]), flying.time_left)
        )
        going = real if present is None else real & after.present
        return *self._coast(flying._replace(particles=after), going, near_a_body), tally

    def onto(self, side: Array, axis: int, x: Array) -> Array:
        """A coordinate, made exact for the particles that are on a side across this axis."""
        far = jnp.where(side == 2 * axis + 1, self.region.size[axis], x)
        return jnp.where(side == 2 * axis, 0, far)

    def axes(self, segment: Array) -> Axes:
        units = self.region.normal, self.region.tangent
        return Axes(
            *(take(jnp.asarray(unit, self.reference.share.dtype), segment) for unit in units)
        )


def _ray(x: Array, v: Array) -> Ray:
    return Ray(x[:, 0], x[:, 1], v[:, 0], v[:, 1])
