"""Variance-reduced DSMC.

A moment is its value in equilibrium, plus a sum over particles that each count 1 - W.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import linear
from kacjax.core.groups import Groups
from kacjax.dsmc import cll, moments
from kacjax.dsmc.carrying import UTMOST_EFFORT, Carrying, Effort, Memory
from kacjax.dsmc.flow import Profiles
from kacjax.dsmc.inflow import Entrants, log_maxwellian
from kacjax.dsmc.particles import Particles, squared
from kacjax.dsmc.scheme import InAFlow, Push
from kacjax.dsmc.walls import Reflection, log_emitted
from kacjax.dsmc.weights import RATIOS, Weight

MOST_SPREAD = 2.0
"""Weights whose standard deviation passes this are worse than none."""
_MOST_DEPARTURE = 0.5
"""The largest :func:`_departure` that is trusted. A drift of 0.45 c0 gives it."""
_MOST_NOISE, _ROUNDING = 5.0, 1e-12
"""The largest spread about the cells' own Maxwellians, in signals."""
_STRONG_SIGNAL = 0.1
_LEAST_REGRESSED = 5000
_LOWEST, _HIGHEST = np.array([-4, -4, -4, -4, -0.8]), np.array([4, 4, 4, 4, 4.0])
"""Any Maxwellian is right; these limits only keep a noisy fit from being a bad one."""


class WeightedSums(NamedTuple):
    """Each cell's sums of the moment functions."""

    deviations: Array
    """Of 1 - W times each."""
    products: Array | None
    """Of W times each product of two, in a time average."""


@dataclasses.dataclass(frozen=True)
class Weighted(Carrying):
    """The :class:`Scheme` of equilibrium weights, W = f_eq / f."""

    arithmetic = RATIOS
    terms = staticmethod(moments.terms)

    def first_weights(self, particles: Particles) -> Array:
        return particles.weights[:, None]

    def accelerated(
        self, particles: Particles, memory: Memory, cells: Groups, push: Push
    ) -> tuple[Particles, Memory]:
        """f stays constant along a path, and f_eq does not."""
        before = particles.velocities
        after = lax.optimization_barrier(before + push.kick)
        log_ratio = (squared(before) - squared(after)) / self.reference.speed**2
        weights = RATIOS.scaled(particles.weights, log_ratio[:, None])
        return particles._replace(velocities=after, weights=weights), memory

    def log_rate_ratio(self, log_speed_squared: Array) -> float:
        return 0.0

    def log_wall_ratio(self, reflection: Reflection) -> Array:
        c0, wall, v = self.reference.speed, reflection.surface, reflection.velocity
        emitted = log_emitted(0.0, c0, v) - log_emitted(wall.velocity, wall.thermal_speed, v)
        log_ratio = jnp.where(reflection.diffuse, emitted, 0)
        if reflection.on_cll_wall is not None:
            both = reflection.incident - wall.velocity, v - wall.velocity
            scattered = cll.log_weight_ratio(c0, wall.thermal_speed, wall.velocity, *both)
            log_ratio = jnp.where(reflection.on_cll_wall, scattered, log_ratio)
        return log_ratio[:, None]

    def log_entry_ratio(self, entrants: Entrants) -> Array:
        reference, v = self.reference, entrants.velocity
        equilibrium = log_maxwellian(reference.density, 0.0, reference.speed, v)
        return (equilibrium - entrants.inlet.log_maxwellian(v))[:, None]

    def effort(self, memory: Memory) -> Effort:
        """The noise of a product of weights grows faster than their spread."""
        is_strong = memory.signal[0] > _STRONG_SIGNAL
        return jax.tree.map(partial(jnp.where, is_strong), UTMOST_EFFORT, super().effort(memory))

    def logarithms(self, local: Array) -> Array:
        """Cut off at a factor of two, so that no one weight moves a fit far."""
        return lax.optimization_barrier(jnp.log(jnp.clip(1 + local, 0.5, 2)))

    def admissible(self, memory: Memory, maxwellians: Array) -> Array:
        return jnp.clip(maxwellians, _LOWEST[None, :, None], _HIGHEST[None, :, None])

    def response(self, cells: Groups, peculiar: Array, raw: Array, matrices: Array) -> Array:
        def factors(peculiar: Array, raw: Array) -> tuple[Array, Array]:
            invariants = jnp.stack(moments.invariants(peculiar), axis=1)
            return raw * invariants, invariants

        return cells.products_of(factors, peculiar, raw)

    def mass_factor(self, raw: Array) -> Array:
        reference = self.reference
        whole = np.prod(reference.shape) if reference.openness is None else reference.openness.sum()
        return reference.density * float(whole) / (reference.share * raw.sum(axis=0))

    def judged(
        self, weights: Weight, present: Any, local: Array, signal: Array
    ) -> tuple[Array, Array]:
        signal = jnp.maximum(signal, weights.collisionless.std(axis=0, where=present))  # type: ignore[union-attr]
        is_noisy = local.std(axis=0, where=present) > _MOST_NOISE * signal + _ROUNDING
        relative = weights.raw / weights.raw.mean(where=present)
        is_near = relative.std(where=present) <= MOST_SPREAD
        is_near &= _departure(relative, present) <= _MOST_DEPARTURE
        return signal, is_noisy.any() | ~is_near

    def counted(self, weights: Weight, values: Array, values_in: InAFlow | None = None) -> Array:
        return (1 - weights.raw) * values

    @property
    def uncounted_pressure(self) -> Array:
        return self.reference.pressure

    def sums(self, particles: Particles, cells: Groups, averaged: bool) -> WeightedSums:
        def factors(v: Array, raw: Array) -> tuple[Array, Array]:
            functions = moments.functions(v / self.reference.speed)
            return jnp.hstack([1 - raw, raw * functions]) if averaged else 1 - raw, functions

        sums = cells.products_of(factors, particles.velocities, particles.weights.raw)
        return WeightedSums(sums[:, 0], sums[:, 1:] if averaged else None)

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
        raw = particles.weights.raw[:, 0]
        return raw.std(where=particles.present) / raw.mean(where=particles.present)


def _departure(relative: Array, present: Any) -> Array:
    """The integral of abs(f - f_eq) over that of f. Unlike the spread, no one weight moves it."""
    return jnp.abs(relative - 1).mean(where=present)


def _regressed(sums: WeightedSums, particles: Array) -> Array:
    """The deviations, less the noise that shows in the products, whose means are known.

    This fits f / f_eq - 1 to the moment functions, and integrates the fit. Its relative bias
    is about 10 / ``particles``, summed over a cell's samples, so it is kept for long averages.
    """
    if sums.products is None:
        return sums.deviations

    def fitted(products: Array, deviations: Array, particles: Array) -> Array:
        known = moments.equilibrium_products() * particles
        regressed = linear.apply(known, linear.solve(products, deviations))
        enough = (particles >= _LEAST_REGRESSED) & (products[0, 0] > 0)
        return jnp.where(enough, regressed, deviations)

    return jax.vmap(fitted)(sums.products, sums.deviations, particles)
