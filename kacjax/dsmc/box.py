"""The geometry of a box in one or two dimensions, with any boundaries, and bodies inside it.

Most particles meet nothing in a step, and coast in one vector pass. The rest go on a worklist.
In each round these fly to the next boundary and leave it, until none has any time left.
"""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core import random
from kacjax.core.groups import Groups, add_by_group
from kacjax.core.loops import floor_index, repeat, take
from kacjax.core.worklists import Worklist, with_worklists
from kacjax.dsmc import inflow, surfaces
from kacjax.dsmc.geometry import MOST_BOUNCES, Flight, WallFluxes
from kacjax.dsmc.particles import Particles, Reference, squared
from kacjax.dsmc.plane import rays
from kacjax.dsmc.plane.boundaries import Boundary, Periodic, Reservoir, Vacuum
from kacjax.dsmc.plane.outline import Outline
from kacjax.dsmc.plane.rays import NO_SEGMENT, Ray
from kacjax.dsmc.region import Region
from kacjax.dsmc.scheme import Scheme
from kacjax.dsmc.surfaces import Axes, Impact
from kacjax.dsmc.walls import Received

_INFLOW, _BOUNCES = range(2)
_IN_A_WEDGE = 100
"""Near the tip of a narrow wedge a particle bounces this many times more often than elsewhere."""


class _Flying(NamedTuple):
    """Particles in the course of a step. Positions have a column for each dimension."""

    particles: Particles
    time_left: Array
    segment: Array
    """The one that each has just reached."""


@dataclasses.dataclass(frozen=True)
class Box:
    """The :class:`Geometry` of a :class:`Region`."""

    region: Region
    boundaries: tuple[Boundary, ...]
    outline: Outline | None
    reference: Reference

    @property
    def cells(self) -> int:
        return math.prod(self.region.shape)

    @property
    def cell_width(self) -> Any:
        return min(size / n for size, n in zip(self.region.size, self.region.shape, strict=True))

    def cell_of(self, positions: Array) -> Array:
        cell: Any = 0
        columns = positions.reshape(len(positions), -1).T
        for x, size, cells in zip(columns, self.region.size, self.region.shape, strict=True):
            cell = cell * cells + jnp.clip(jnp.floor(x * (cells / size)), 0, cells - 1)
        return jnp.minimum(floor_index(cell), self.cells - 1)

    def nothing_received(self) -> Received:
        return _received(self._no_tally())

    def wall_fluxes(self, received: Any, scale: Array, pressure: Array | float) -> WallFluxes:
        region = self.region
        scale = scale * region.cell_volume / region.length.astype(scale.dtype)
        bounding = ~np.array([isinstance(own, Periodic) for own in self.boundaries])
        normal = pressure * bounding[region.boundary] - received.momentum[:, 0] * scale
        return WallFluxes(
            normal, received.momentum[:, 1:] * scale[:, None], received.energy * scale
        )

    def fly(
        self,
        seed: random.Seed,
        scheme: Scheme,
        particles: Particles,
        cells: Groups,
        time: Array,
        dt: Array,
    ) -> Flight:
        shape = particles.positions.shape
        particles = particles._replace(positions=particles.positions.reshape(shape[0], -1))
        flight = with_worklists(partial(self._fly, seed, scheme, time, dt), particles, cells)
        positions = flight.particles.positions.reshape(shape)
        return flight._replace(particles=flight.particles._replace(positions=positions))

    def _fly(
        self,
        seed: random.Seed,
        scheme: Scheme,
        time: Array,
        dt: Array,
        kind: type[Worklist],
        particles: Particles,
        cells: Groups,
    ) -> Flight:
        size = len(particles.positions)
        flying = _Flying(particles, jnp.full(size, dt), jnp.zeros(size, np.int32))
        own = random.bits(seed, _INFLOW, 0)
        flying, tally, full = self._admit(own, scheme, kind.block(size), cells, dt, flying)
        pending, (flying, _) = kind.sifted(
            self._set_out, (flying, cells.of), flying.particles.present
        )

        def bounce(state: tuple[Array, Worklist, _Flying, Array]) -> Any:
            turn, pending, flying, tally = state
            arrived, flying, weights = pending.each(self._arrive, flying, self._no_weights(flying))
            arriving = None if weights is None else weights[:, 0] / weights[:, 1]
            own = random.bits(seed, _BOUNCES, turn)
            leave = partial(self._leave, own, scheme, arriving, time + dt)
            return turn + 1, *arrived.each(leave, flying, tally)

        most = MOST_BOUNCES * (1 if self.outline is None else _IN_A_WEDGE)
        start = jnp.int32(0), pending, flying, tally
        _, pending, flying, tally = lax.while_loop(
            lambda state: state[1].any_lane() & (state[0] < most), bounce, start
        )
        return Flight(flying.particles, _received(tally), pending.any(), full)

    def _coast(self, flying: _Flying, real: Array, near_a_body: Any) -> tuple[_Flying, Array]:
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

    def _set_out(self, items: tuple[_Flying, Array], real: Array) -> tuple[Any, Array]:
        """:meth:`_coast` from the start of a step, when each particle's cell is known."""
        flying, cell = items
        near_a_body: Any = False
        if self.outline is not None:
            v, clearances = flying.particles.velocities, self.outline.cell_clearances
            clearance = lax.optimization_barrier(take(jnp.asarray(clearances, v.dtype), cell))
            near_a_body = (v[:, 0] ** 2 + v[:, 1] ** 2) * flying.time_left**2 > clearance**2
        flying, hindered = self._coast(flying, real, near_a_body)
        return (flying, cell), hindered

    def _arrive(
        self, _index: Array, flying: _Flying, real: Array, weights: Array | None
    ) -> tuple[_Flying, Array, Array | None]:
        """Fly to the next boundary, or to the end of the step. ``weights`` sums what arrives."""
        region, (x, v, own_weights, _) = self.region, flying.particles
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
            self._onto(side, axis, jnp.clip(x[:, axis] + v[:, axis] * time, 0, size))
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
        if weights is not None:
            rows = jnp.stack([own_weights, jnp.ones_like(own_weights)], axis=1)
            weights = add_by_group(weights, segment, rows, arrived)
        particles = flying.particles._replace(positions=positions)
        return _Flying(particles, flying.time_left - time, segment), arrived, weights

    def _leave(
        self,
        seed: random.Seed,
        scheme: Scheme,
        arriving: Array | None,
        end: Array,
        index: Array,
        flying: _Flying,
        real: Array,
        tally: Array,
    ) -> tuple[_Flying, Array, Array]:
        """Leave the boundary that has been reached: back into the gas, across the box, or out."""
        (x, v, weights, present), segment = flying.particles, flying.segment
        boundary, axes = take(jnp.asarray(self.region.boundary), segment), self._axes(segment)
        # One that has sunk into a skin may be moving outwards, by a rounding.
        incident = axes.to_wall(v)
        incident = jnp.where(np.array([[True, False, False]]), -abs(incident), incident)
        incident, boundary = lax.optimization_barrier((incident, boundary))
        position = x if x.shape[1] > 1 else x[:, 0]
        impact = Impact(segment, boundary, position, end - flying.time_left, incident)
        reflection = surfaces.scattered(seed, index, self.reference.gas, self.boundaries, impact)
        after = Particles(
            x,
            axes.to_box(reflection.velocity),
            scheme.reflected(weights, arriving, reflection),
            present,
        )
        frame = reflection.surface.velocity
        brought = scheme.counted(weights, _carried(incident - frame))
        taken = scheme.counted(after.weights, _carried(reflection.velocity - frame))
        if present is not None:
            gone = surfaces.is_of(self.boundaries, boundary, Reservoir | Vacuum)
            after, taken = after.without(gone), jnp.where(gone[:, None], 0, taken)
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

    def _admit(
        self,
        seed: random.Seed,
        scheme: Scheme,
        block: int,
        cells: Groups,
        dt: Array,
        flying: _Flying,
    ) -> tuple[_Flying, Array, Array]:
        """Put this step's entrants in empty places. Also their tally, and whether room ran out."""
        region, reference, size = self.region, self.reference, len(flying.time_left)
        inlets = inflow.inlets_of(reference.gas, self.boundaries, region.sides, dt.dtype)
        if inlets is None:
            return flying, self._no_tally(), jnp.bool_(False)
        per_particle = reference.share * region.cell_volume
        queue = inflow.Queue.drawn(seed, inlets.candidate_rate / per_particle * dt)
        taken = cells.counts.sum(dtype=np.int32)
        full = queue.ends[-1] > size - taken
        queue = inflow.Queue(jnp.where(full, 0, queue.ends))

        def admit_block(number: Array, state: tuple[_Flying, Array]) -> tuple[_Flying, Array]:
            flying, tally = state
            n = number * block + jnp.arange(block, dtype=np.int32)
            new = inflow.entrants(seed, inlets, queue, n)
            side = new.inlet.side
            segment = lax.optimization_barrier(region.segment_at(side, new.place))
            place = [self._onto(side, axis, new.place) for axis in range(len(region.size))]
            drift = jnp.stack([new.inlet.inward, new.inlet.along, new.inlet.z], axis=1)
            weights = scheme.entering(
                new.inlet.density, drift, new.inlet.thermal_speed, new.velocity
            )
            velocities = self._axes(segment).to_box(new.velocity)
            particles = Particles(jnp.stack(place, axis=1), velocities, weights, new.enters)
            # The index by cell lists the empty places last.
            slot = jnp.where(new.enters, take(cells.order, taken + n), size)
            particles, time_left = jax.tree.map(
                lambda old, x: old.at[slot].set(x, mode="drop", wrap_negative_indices=False),
                (flying.particles, flying.time_left),
                (particles, new.part_of_step * dt),
            )
            given = scheme.counted(weights, _carried(new.velocity))
            tally = add_by_group(tally, segment, -given, new.enters)
            return _Flying(particles, time_left, flying.segment), tally

        return *repeat(-(-queue.ends[-1] // block), admit_block, (flying, self._no_tally())), full

    def _onto(self, side: Array, axis: int, x: Array) -> Array:
        """A coordinate, made exact for the particles that are on a side across this axis."""
        far = jnp.where(side == 2 * axis + 1, self.region.size[axis], x)
        return jnp.where(side == 2 * axis, 0, far)

    def _axes(self, segment: Array) -> Axes:
        units = self.region.normal, self.region.tangent
        return Axes(
            *(take(jnp.asarray(unit, self.reference.share.dtype), segment) for unit in units)
        )

    def _no_tally(self) -> Array:
        return jnp.zeros((len(self.region.length), 5), self.reference.share.dtype)

    def _no_weights(self, flying: _Flying) -> Array | None:
        return None if flying.particles.weights is None else self._no_tally()[:, :2]


def _ray(x: Array, v: Array) -> Ray:
    return Ray(x[:, 0], x[:, 1], v[:, 0], v[:, 1])


def _carried(v: Array) -> Array:
    """Each particle's momentum, energy and mass, as a row of a tally."""
    return jnp.stack([*v.T, squared(v) / 2, jnp.ones_like(v[:, 0])], axis=1)


def _received(tally: Array) -> Received:
    return Received(momentum=tally[:, :3], energy=tally[:, 3], mass=tally[:, 4])
