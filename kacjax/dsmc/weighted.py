"""Variance-reduced DSMC.

A moment is its value in equilibrium, plus a sum over particles that each count 1 - W.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import linear
from kacjax.core import random
from kacjax.core.groups import Groups
from kacjax.dsmc import cll, moments
from kacjax.dsmc.collisions import Molecule, collide_in_cells
from kacjax.dsmc.conservation import conserving
from kacjax.dsmc.flow import Profiles
from kacjax.dsmc.local_maxwellian import LocalMaxwellian
from kacjax.dsmc.particles import Particles, Reference
from kacjax.dsmc.scheme import Collided
from kacjax.dsmc.smoothing import restore, smooth
from kacjax.dsmc.walls import Reflection
from kacjax.dsmc.weights import (
    Weight,
    WeightedAcceptance,
    acceleration_ratio,
    emission_ratio,
    entry_weight,
)

MOST_SPREAD = 2.0
"""Weights whose standard deviation passes this are worse than none."""
_MOST_SIGNAL = 0.5
"""The largest :func:`_signal` that is trusted. A drift of 0.45 c0 gives it."""
_LEAST_REGRESSED = 5000
_SMOOTHING = 8 * random.SLOT_WIDTH


class Stabilisation(NamedTuple):
    """What is done to the weights before they collide."""

    smoothing: bool = True
    entropy: bool = True


class WeightedSums(NamedTuple):
    """Each cell's sums of the moment functions."""

    deviations: Array
    """Of 1 - W times each."""
    products: Array | None
    """Of W times each product of two, in a time average."""


class Weighted(NamedTuple):
    """The :class:`Scheme` of equilibrium weights."""

    reference: Reference
    stabilisation: Stabilisation

    def accelerated(self, particles: Particles, velocities: Array) -> Particles:
        ratio = acceleration_ratio(self.reference.speed, particles.velocities, velocities)
        return particles._replace(velocities=velocities, weights=particles.weights * ratio)

    def collide(
        self, seed: random.Seed, particles: Particles, cells: Groups, majorants: Array, dt: Array
    ) -> Collided:
        reference, c = self.reference, particles.velocities / self.reference.speed
        local = LocalMaxwellian.fit(cells, c, particles.weights)
        raw = particles.weights * local.ratio(c)
        smoothed, failed = self._stabilised(seed, cells, local.peculiar(c), raw)
        acceptance = WeightedAcceptance.for_weights(reference.gas, cells, smoothed)
        before = Molecule(particles.velocities, Weight(raw, smoothed))
        after, tally = collide_in_cells(seed, reference, acceptance, before, cells, majorants, dt)
        scattered = after.velocity / reference.speed
        weights = after.weight.raw / local.ratio(scattered)
        weights = conserving(reference.shape, cells, c, particles.weights, scattered, weights)
        if not reference.is_open:
            # The equilibrium's mass is known. The walls and a force keep it only on average.
            whole = cells.counts.size if reference.openness is None else reference.openness.sum()
            weights *= reference.density * float(whole) / (reference.share * weights.sum())
        spread, present = self.spread(particles._replace(weights=weights)), particles.present
        unstable = ~((spread <= MOST_SPREAD) & (_signal(weights, present) <= _MOST_SIGNAL))
        # A lane that has finished steps on with dt = 0, and must not change.
        live = dt > 0
        weights = jnp.where(live if present is None else live & present, weights, particles.weights)
        particles = particles._replace(velocities=after.velocity, weights=weights)
        return Collided(particles, tally, failed * live, unstable & live)

    def _stabilised(
        self, seed: random.Seed, cells: Groups, peculiar: Array, raw: Array
    ) -> tuple[Array, Array | int]:
        """The weights that partners see, and the number of cells whose solve failed."""
        if not self.stabilisation.smoothing:
            return raw, 0
        peculiar = lax.optimization_barrier(peculiar)
        per_cell = self.reference.per_cell
        smoothed = smooth(random.bits(seed, _SMOOTHING, 0), cells, per_cell, peculiar, raw)
        if not self.stabilisation.entropy:
            return smoothed, 0
        return restore(cells, per_cell, peculiar, raw, smoothed)

    def arriving(self, weights: Array, at_wall: Array) -> Array:
        """The mean weight at each wall."""
        return jnp.sum(at_wall * weights[None], axis=1) / at_wall.sum(axis=1).astype(weights.dtype)

    def reflected(self, weights: Array, arriving: Array, reflection: Reflection) -> Array:
        c0, wall = self.reference.speed, reflection.surface
        if reflection.remembered is not None:
            both = (v - wall.velocity for v in (reflection.incident, reflection.velocity))
            ratio = cll.weight_ratio(c0, wall.thermal_speed, wall.velocity, *both)
            weights = jnp.where(reflection.remembered, weights * ratio, weights)
        ratio = emission_ratio(c0, reflection)
        return jnp.where(reflection.diffuse, arriving[wall.wall] * ratio, weights)

    def entering(self, density: Array, drift: Array, thermal_speed: Array, v: Array) -> Array:
        relative = density / self.reference.density
        return entry_weight(self.reference.speed, relative, drift, thermal_speed, v)

    def counted(self, weights: Array, values: Array) -> Array:
        return jax.vmap(jnp.multiply)(1 - weights, values)

    @property
    def uncounted_pressure(self) -> Array:
        return self.reference.pressure

    def sums(self, particles: Particles, cells: Groups, averaged: bool) -> WeightedSums:
        def functions(v: Array) -> Array:
            return lax.optimization_barrier(moments.functions(v / self.reference.speed))

        def products(v: Array, weights: Array) -> Array:
            rows = functions(v)
            return (weights[:, None, None] * rows[:, :, None] * rows[:, None]).reshape(len(v), -1)

        own = particles.velocities, particles.weights
        deviations = cells.sums_of(lambda v, weights: self.counted(weights, functions(v)), *own)
        if not averaged:
            return WeightedSums(deviations, None)
        size = deviations.shape[1]
        return WeightedSums(deviations, cells.sums_of(products, *own).reshape(-1, size, size))

    def profiles(self, sums: WeightedSums, samples: Array) -> Profiles:
        reference = self.reference
        openness = (
            np.ones(len(sums.deviations)) if reference.openness is None else reference.openness
        )
        has_gas = openness > 0
        at_equilibrium = (
            samples * reference.density / reference.share * np.where(has_gas, openness, 1)
        )
        deviations = _regressed(sums, at_equilibrium) / at_equilibrium[:, None]
        relative = moments.EQUILIBRIUM_MEANS.astype(deviations.dtype)[None] + deviations
        density = moments.named(relative).zeroth
        found = moments.profiles(
            reference, reference.density * density, relative / density[:, None]
        )
        return jax.tree.map(lambda x: jax.vmap(jnp.where, (0, 0, None))(has_gas, x, 0), found)

    def sparse_cells(self, sums: WeightedSums) -> Array:
        """None: where there are no particles, the equilibrium stands."""
        return jnp.int32(0)

    def spread(self, particles: Particles) -> Array:
        _, _, weights, present = particles
        return weights.std(where=present) / weights.mean(where=present)


def _signal(weights: Array, present: Any) -> Array:
    """The integral of |f - f_eq| over that of f. Unlike the spread, no single weight moves it."""
    return jnp.abs(weights / weights.mean(where=present) - 1).mean(where=present)


def _regressed(sums: WeightedSums, particles: Array) -> Array:
    """The deviations, less the noise that shows in the products, whose means are known.

    This fits f / f_eq - 1 to the moment functions, and integrates the fit. Its bias is about ten
    over the number of ``particles`` sampled in a cell, so it is kept for long averages.
    """
    if sums.products is None:
        return sums.deviations

    def fitted(products: Array, deviations: Array, particles: Array) -> Array:
        known = moments.equilibrium_products() * particles
        regressed = linear.apply(known, linear.solve(products, deviations))
        enough = (particles >= _LEAST_REGRESSED) & (products[0, 0] > 0)
        return jnp.where(enough, regressed, deviations)

    return jax.vmap(fitted)(sums.products, sums.deviations, particles)
