"""The geometry of a box in one or two dimensions, with any boundaries, and bodies inside it.

Most particles meet nothing in a step, and coast in one vector pass. The rest go on a worklist.
In each round these fly to the next boundary and leave it, until none has any time left.
"""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core import random
from kacjax.core.groups import Groups, add_by_group
from kacjax.core.loops import floor_index, repeat, take
from kacjax.core.worklists import Worklist, with_worklists
from kacjax.dsmc import inflow
from kacjax.dsmc.enclosure import Enclosure, Flying
from kacjax.dsmc.geometry import MOST_BOUNCES, Flight, WallFluxes
from kacjax.dsmc.particles import Particles
from kacjax.dsmc.patches import Patches
from kacjax.dsmc.plane.boundaries import Periodic
from kacjax.dsmc.scheme import Scheme
from kacjax.dsmc.walls import Received, tally_rows
from kacjax.dsmc.weights import Arrivals

_INFLOW, _BOUNCES = range(2)
_IN_A_WEDGE = 100
"""Near the tip of a narrow wedge a particle bounces this many times more often than elsewhere."""


@dataclasses.dataclass(frozen=True)
class Box(Enclosure):
    """The :class:`Geometry` of a :class:`Region`."""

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
        return Received.of(self._no_tally())

    def wall_fluxes(self, received: Any, scale: Array, pressure: Array | float) -> WallFluxes:
        region = self.region
        scale = scale * region.cell_volume / region.length.astype(scale.dtype)
        bounding = ~np.array([isinstance(own, Periodic) for own in self.boundaries])
        normal = (
            pressure * bounding[region.boundary].astype(scale.dtype)
            - received.momentum[:, 0] * scale
        )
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
        unset = jnp.zeros(size, np.int32)
        patch = None if particles.weights is None else unset
        flying = Flying(particles, jnp.full(size, dt), unset, patch)
        own = random.bits(seed, _INFLOW, 0)
        flying, tally, full = self._admit(own, scheme, kind.block(size), cells, dt, flying)
        pending, (flying, _) = kind.sifted(
            self.set_out, (flying, cells.of), flying.particles.present
        )

        def bounce(state: tuple[Array, Worklist, Flying, Array]) -> Any:
            turn, pending, flying, tally = state
            none = Arrivals.none(Patches.of(self.region).total, flying.particles.weights)
            arrived, flying, arrivals = pending.each(self.arrive, flying, none)
            own = random.bits(seed, _BOUNCES, turn)
            leave = partial(self.leave, own, scheme, arrivals.mean, time + dt)
            return turn + 1, *arrived.each(leave, flying, tally)

        most = MOST_BOUNCES * (1 if self.outline is None else _IN_A_WEDGE)
        start = jnp.int32(0), pending, flying, tally
        _, pending, flying, tally = lax.while_loop(
            lambda state: state[1].any_lane() & (state[0] < most), bounce, start
        )
        return Flight(flying.particles, Received.of(tally), pending.any(), full)

    def _admit(
        self,
        seed: random.Seed,
        scheme: Scheme,
        block: int,
        cells: Groups,
        dt: Array,
        flying: Flying,
    ) -> tuple[Flying, Array, Array]:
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

        def admit_block(number: Array, state: tuple[Flying, Array]) -> tuple[Flying, Array]:
            flying, tally = state
            n = number * block + jnp.arange(block, dtype=np.int32)
            new = inflow.entrants(seed, inlets, region.sides, queue, n)
            side = new.inlet.side
            segment = lax.optimization_barrier(region.segment_at(side, new.place))
            place = [self.onto(side, axis, new.place) for axis in range(len(region.size))]
            weights = scheme.entering(new)
            velocities = self.axes(segment).to_box(new.velocity)
            particles = Particles(jnp.stack(place, axis=1), velocities, weights, new.enters)
            # The index by cell lists the empty places last.
            slot = jnp.where(new.enters, take(cells.order, taken + n), size)
            particles, time_left = jax.tree.map(
                lambda old, x: old.at[slot].set(x, mode="drop", wrap_negative_indices=False),
                (flying.particles, flying.time_left),
                (particles, new.part_of_step * dt),
            )
            given = scheme.counted(weights, tally_rows(new.velocity))
            tally = add_by_group(tally, segment, -given, new.enters)
            return flying._replace(particles=particles, time_left=time_left), tally

        return *repeat(-(-queue.ends[-1] // block), admit_block, (flying, self._no_tally())), full

    def _no_tally(self) -> Array:
        reference = self.reference
        return jnp.zeros((len(self.region.length), 5, *reference.tally_axes), reference.share.dtype)
