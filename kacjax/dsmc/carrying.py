"""What variance reduction and derivatives share: particles that carry a :class:`Weight`.

The raw and the smoothed weight obey the same exact rules. So the smoothed one stays valid as it
travels, and need be made afresh only once collisions have had time to roughen it.
"""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core import random
from kacjax.core.groups import Groups
from kacjax.dsmc import cell_fits, moments, weights
from kacjax.dsmc.cell_fits import FEW, Frames, evaluate, product
from kacjax.dsmc.collisions import Attempts
from kacjax.dsmc.conservation import owed_by_cells
from kacjax.dsmc.gas import collision_rate
from kacjax.dsmc.inflow import Entrants
from kacjax.dsmc.particles import Particles, Reference
from kacjax.dsmc.scheme import Collided
from kacjax.dsmc.smoothing import Stabilisation, in_boxes, smooth
from kacjax.dsmc.walls import Reflection
from kacjax.dsmc.weighted_collisions import Balance, Molecule, Rules, collide_with_weights
from kacjax.dsmc.weights import Arithmetic, Weight

_REFITTED_SHARE = 0.3
"""A cell's Maxwellian moves this far towards each new fit, which averages out the fits' noise."""
_MEAN_OVER_MAJORANT = 0.35
"""Of the relative speed."""
_BOXES = 8 * random.SLOT_WIDTH


class Effort(NamedTuple):
    """How hard a scheme works to keep its weights smooth."""

    most_age: Any = 0.5
    """The collisions of a particle, in the busiest cell, after which the weights are stabilised."""
    virtual_bits: Any = 1
    """Each real attempt is followed by 2^bits - 1 virtual ones."""


UTMOST_EFFORT = Effort(most_age=0.15, virtual_bits=2)
_PLENTY = 190
"""In a cell of fewer particles, a fit keeps so much of the noise that the usual effort fails."""


class Memory(NamedTuple):
    """What is kept between two stabilisations. The last axis of most has an entry for each F."""

    age: Array
    """The collisions of a particle since the last one, in the busiest cell."""
    balance: Balance
    maxwellians: Array
    """As in :class:`Rules`."""
    signal: Array
    """The largest so far."""
    at_equilibrium: Any = None
    """For tangents: whether f has been the reference equilibrium all along."""
    lacks_score: Any = np.False_
    """For tangents: whether a force has needed a ∂ log f / ∂v that cannot be fitted."""


@dataclasses.dataclass(frozen=True)
class Carrying(abc.ABC):
    """The shared part of a :class:`Scheme` with weights. Its abstract methods say what F is."""

    reference: Reference
    stabilisation: Stabilisation
    arithmetic: ClassVar[Arithmetic]
    terms: ClassVar[staticmethod]
    """The :data:`Terms` whose moments smoothing keeps."""

    @abc.abstractmethod
    def first_weights(self, particles: Particles) -> Array:
        """Those of a state's particles, with a column for each F."""

    @abc.abstractmethod
    def log_rate_ratio(self, log_speed_squared: Array) -> Array | float:
        """Of the cross-sections of F and f."""

    @abc.abstractmethod
    def log_wall_ratio(self, reflection: Reflection) -> Array:
        """Of the chances that the walls of F and of f send each particle away so."""

    @abc.abstractmethod
    def log_entry_ratio(self, entrants: Entrants) -> Array:
        """Of the reservoirs' distributions in F and in f."""

    def effort(self, memory: Memory) -> Effort:
        """What the number of particles and the present signal call for."""
        return UTMOST_EFFORT if self.reference.per_cell < _PLENTY else Effort()

    @abc.abstractmethod
    def logarithms(self, local: Array) -> Array | None:
        """Of the weights ``one + local``. None for tangents, which are their own logarithms."""

    @abc.abstractmethod
    def admissible(self, memory: Memory, maxwellians: Array) -> Array:
        """These newly fitted Maxwellians, as far as collisions may use them."""

    @abc.abstractmethod
    def response(self, cells: Groups, peculiar: Array, raw: Array, matrices: Array) -> Array:
        """How each cell's weighted sums of the invariants change with a factor made of them.

        ``matrices`` are the unweighted sums of the products of the moment functions.
        """

    @abc.abstractmethod
    def mass_factor(self, raw: Array) -> Array:
        """What gives F its known mass in a closed flow. Walls and forces keep it on average."""

    @abc.abstractmethod
    def judged(
        self, weights: Weight, present: Any, local: Array, signal: Array
    ) -> tuple[Array, Array]:
        """The signal so far, and whether the weights have spread too far to trust."""

    def begin(self, particles: Particles) -> tuple[Particles, Memory]:
        first = self.first_weights(particles)
        nothing = jnp.zeros((math.prod(self.reference.shape), 5, first.shape[1]), first.dtype)
        zero, age = nothing[0, 0], jnp.full((), np.inf, first.dtype)
        memory = Memory(age, Balance(nothing, zero), nothing, zero)
        return particles._replace(weights=Weight(first, first, first)), memory

    def reflected(self, own: Weight, arriving: Weight, reflection: Reflection) -> Weight:
        log_ratio = self.log_wall_ratio(reflection)
        return weights.reflection(self.arithmetic, own, arriving, reflection, log_ratio)

    def entering(self, entrants: Entrants) -> Weight:
        return Weight(*[self.arithmetic.exp(self.log_entry_ratio(entrants))] * 3)

    def collide(
        self,
        seed: random.Seed,
        particles: Particles,
        memory: Memory,
        cells: Groups,
        majorants: Array,
        dt: Array,
    ) -> Collided:
        reference, (raw, smoothed, collisionless) = self.reference, particles.weights
        after, tally, balance = collide_with_weights(
            Attempts.of(seed, reference, cells, majorants, dt),
            Rules(self.arithmetic, reference.speed, memory.maxwellians, self.log_rate_ratio),
            Molecule(particles.velocities, Weight(raw, smoothed)),
            memory.balance,
            self.effort(memory).virtual_bits,
        )
        carried = after.weight._replace(collisionless=collisionless)
        density = reference.over_openness(cells.counts.astype(dt.dtype)) * reference.share
        collided = collision_rate(reference.gas, density * dt, _MEAN_OVER_MAJORANT * majorants)
        age = memory.age + jnp.where(cells.counts >= FEW, collided, 0).max()
        particles = particles._replace(velocities=after.velocity, weights=carried)
        return Collided(particles, tally, memory._replace(age=age, balance=balance))

    def is_due(self, memory: Memory) -> Array:
        """Whether the weights should be stabilised before they collide again."""
        return memory.age >= self.effort(memory).most_age

    def stabilised(
        self, seed: random.Seed, particles: Particles, memory: Memory, cells: Groups
    ) -> tuple[Weight, Memory, Array]:
        """The weights and the memory afterwards, and whether the weights are unstable."""
        reference, (one, times, exp, least, most) = self.reference, self.arithmetic
        c, (raw, _, collisionless) = particles.velocities / reference.speed, particles.weights
        frames, able = Frames.of(cells, c), cells.counts >= FEW
        peculiar = frames.peculiar(cells, c)
        # Against its cell's own Maxwellian a weight is flatter, and smoothing changes it less.
        maxwellian = evaluate(cells, memory.maxwellians, moments.invariants(c))
        maxwellian = lax.optimization_barrier(maxwellian)
        local = lax.optimization_barrier(times(raw, exp(-maxwellian)) - one)
        sums, fit = self._sums_and_maxwellians(cells, frames, peculiar, local)

        smoothed = raw
        if self.stabilisation.smoothing:
            boxes = in_boxes(random.bits(seed, _BOXES, 0), cells, reference.per_cell, peculiar)
            kept = sums if self.stabilisation.entropy else None
            fitted = smooth(cells, boxes, self.terms, peculiar, local, kept)
            smoothed = times(jnp.clip(one + fitted, least, most), exp(maxwellian))
        owed = owed_by_cells(memory.balance.lost, reference.shape, able)
        response = self.response(cells, peculiar, raw, sums[0])
        repaid = evaluate(cells, _repayment(frames, response, owed), moments.invariants(c))
        repaid = lax.optimization_barrier(jnp.maximum(one + repaid, least))
        raw, smoothed = times(raw, repaid), times(smoothed, repaid)
        present = None if particles.present is None else particles.present[:, None]
        if present is None:
            factor = self.mass_factor(raw)[None]
            raw, smoothed = times(raw, factor), times(smoothed, factor)
        else:
            raw, smoothed = jnp.where(present, raw, 1), jnp.where(present, smoothed, 1)

        carried = Weight(raw, smoothed, collisionless)
        signal, unstable = self.judged(carried, present, local, memory.signal)
        share = jnp.where(memory.age < np.inf, _REFITTED_SHARE, 1)
        maxwellians = self.admissible(memory, memory.maxwellians + share * fit)
        memory = memory._replace(
            age=jnp.zeros_like(memory.age),
            balance=memory.balance._replace(lost=jnp.zeros_like(owed)),
            maxwellians=jnp.where(able[:, None, None], maxwellians, 0),
            signal=signal,
        )
        return carried, memory, unstable

    def _sums_and_maxwellians(
        self, cells: Groups, frames: Frames, peculiar: Array, local: Array
    ) -> tuple[tuple[Array, Array], Array]:
        """The :func:`normal_sums` of ``local``, and the fit of its logarithm to 1, c and c^2."""
        count, logs = local.shape[1], self.logarithms(local)
        both = local if logs is None else jnp.hstack([local, logs])
        matrices, right_sides = cell_fits.normal_sums(cells, peculiar, both, self.terms)
        of_logs = right_sides[:, : moments.COUNT, -count:]
        of_logs = product(moments.INVARIANTS.astype(local.dtype), of_logs)
        fit = cell_fits.solve(cell_fits.of_invariants(matrices), of_logs)
        fit = product(frames.invariants().swapaxes(1, 2), fit)
        return (matrices, right_sides[..., :count]), fit


def _repayment(frames: Frames, response: Array, owed: Array) -> Array:
    """Each cell's combination of 1, c and c^2 that, as a factor, gives back what it is ``owed``."""
    to_peculiar = frames.invariants()
    found = cell_fits.solve(response, product(to_peculiar, owed))
    return product(to_peculiar.swapaxes(1, 2), found)
