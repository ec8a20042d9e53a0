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

_MOST_AGE = 0.5
"""The collisions of a particle, in the busiest cell, after which the weights are stabilised."""
_MEAN_OVER_MAJORANT = 0.35
"""Of the relative speed."""
_BOXES = 8 * random.SLOT_WIDTH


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


@dataclasses.dataclass(frozen=True)
class Carrying(abc.ABC):
    """The shared part of a :class:`Scheme` with weights. Its abstract methods say what F is."""

    reference: Reference
    stabilisation: Stabilisation
    arithmetic: ClassVar[Arithmetic]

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

    @abc.abstractmethod
    def refitted(self, memory: Memory, mean: Array, fit: Array) -> Array:
        """The cells' Maxwellians, from the mean and the fit of the weights' departures."""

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
        )
        carried = after.weight._replace(collisionless=collisionless)
        density = reference.over_openness(cells.counts.astype(dt.dtype)) * reference.share
        collided = collision_rate(reference.gas, density * dt, _MEAN_OVER_MAJORANT * majorants)
        age = memory.age + jnp.where(cells.counts >= FEW, collided, 0).max()
        particles = particles._replace(velocities=after.velocity, weights=carried)
        return Collided(particles, tally, memory._replace(age=age, balance=balance))

    def is_due(self, memory: Memory) -> Array:
        """Whether the weights should be stabilised before they collide again."""
        return memory.age >= _MOST_AGE

    def stabilised(
        self, seed: random.Seed, particles: Particles, memory: Memory, cells: Groups
    ) -> tuple[Weight, Memory, Array]:
        """The weights and the memory afterwards, and whether the weights are unstable."""
        reference, (one, times, exp, least) = self.reference, self.arithmetic
        c, (raw, _, collisionless) = particles.velocities / reference.speed, particles.weights
        frames, able = Frames.of(cells, c), cells.counts >= FEW
        peculiar = frames.peculiar(cells, c)
        # Against its cell's own Maxwellian a weight is flatter, and smoothing changes it less.
        maxwellian = evaluate(cells, memory.maxwellians, moments.invariants(c))
        maxwellian = lax.optimization_barrier(maxwellian)
        local = lax.optimization_barrier(times(raw, exp(-maxwellian)) - one)
        sums = cell_fits.normal_sums(cells, peculiar, local)
        owed = owed_by_cells(memory.balance.lost, reference.shape, able)
        fit, repayment = _on_invariants(frames, sums, owed)

        smoothed = raw
        if self.stabilisation.smoothing:
            boxes = in_boxes(random.bits(seed, _BOXES, 0), cells, reference.per_cell, peculiar)
            kept = sums if self.stabilisation.entropy else None
            fitted = smooth(cells, boxes, peculiar, local, kept)
            smoothed = times(jnp.maximum(one + fitted, least), exp(maxwellian))
        repaid = lax.optimization_barrier(evaluate(cells, repayment, moments.invariants(c)))
        raw, smoothed = (self._plus(part, repaid) for part in (raw, smoothed))
        present = None if particles.present is None else particles.present[:, None]
        if present is None:
            factor = self.mass_factor(raw)[None]
            raw, smoothed = times(raw, factor), times(smoothed, factor)
        else:
            raw, smoothed = jnp.where(present, raw, 1), jnp.where(present, smoothed, 1)

        carried = Weight(raw, smoothed, collisionless)
        signal, unstable = self.judged(carried, present, local, memory.signal)
        mean = sums[1][:, :1] / jnp.maximum(sums[0][:, :1, :1], 1)
        memory = memory._replace(
            age=jnp.zeros_like(memory.age),
            balance=memory.balance._replace(lost=jnp.zeros_like(owed)),
            maxwellians=jnp.where(able[:, None, None], self.refitted(memory, mean, fit), 0),
            signal=signal,
        )
        return carried, memory, unstable

    def _plus(self, weight: Array, change: Array) -> Array:
        """The sum, kept from turning a ratio negative."""
        arithmetic = self.arithmetic
        return jnp.maximum(weight + change, arithmetic.times(weight, jnp.asarray(arithmetic.least)))


def _on_invariants(frames: Frames, sums: tuple[Array, Array], owed: Array) -> tuple[Array, Array]:
    """Two combinations of 1, c and c^2 in each cell: the values' fit, and one worth ``owed``."""
    (matrices, right_sides), of_functions = sums, moments.INVARIANTS.astype(owed.dtype)
    to_peculiar = frames.invariants()
    wanted = [product(of_functions, right_sides), product(to_peculiar, owed)]
    matrices = product(product(of_functions, matrices), of_functions.T)
    found = cell_fits.solve(matrices, jnp.concatenate(wanted, axis=2))
    fit, repayment = jnp.split(product(to_peculiar.swapaxes(1, 2), found), 2, axis=2)
    return fit, repayment
