"""Derivatives of a flow. Each particle carries s = ∂ log f / ∂θ for each parameter θ.

The derivative of the mean of φ is then the mean of s φ. Each rule is that of a weight between the
flows at θ + ε and at θ, and JAX differentiates the laws that it compares.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core.groups import Groups
from kacjax.core.loops import when
from kacjax.dsmc import cell_fits, cll, moments, scores
from kacjax.dsmc.carrying import Carrying, Memory
from kacjax.dsmc.checked import AnyFlow
from kacjax.dsmc.directions import Directions, reals, with_reals
from kacjax.dsmc.flow import Profiles
from kacjax.dsmc.gas import collision_rate, speed_exponent
from kacjax.dsmc.inflow import Entrants
from kacjax.dsmc.particles import Particles
from kacjax.dsmc.plain import Plain
from kacjax.dsmc.region import mean_start_density
from kacjax.dsmc.scheme import InAFlow, Push
from kacjax.dsmc.walls import Reflection, log_emitted
from kacjax.dsmc.weights import TANGENTS, Weight

_MOST_SPREAD = 20.0
"""The largest root mean square of s that is trusted, in signals."""


class Rates(NamedTuple):
    """The derivative of log(σ g) is ``level + slope`` log g^2."""

    level: Array
    slope: Array


@dataclasses.dataclass(frozen=True)
class Tangents(Carrying):
    """The :class:`Scheme` of tangent weights. Its sums have a last axis: a value, then changes."""

    flow: AnyFlow
    directions: Directions
    arithmetic = TANGENTS
    terms = staticmethod(moments.terms_to_kurtosis)
    """Without c^4, derivatives in the collision rate are up to 15% off in a strong flow."""
    uncounted_pressure = 0.0

    def __post_init__(self) -> None:
        self._rates  # noqa: B018 (made once, outside every loop)

    def derivative(self, values_in: InAFlow) -> Array:
        """Of some values, with a last axis over the parameters."""

        def along(change: list[Array]) -> Array:
            at = reals(self.flow)
            return jax.jvp(lambda x: values_in(with_reals(self.flow, x)), (at,), (change,))[1]

        return jax.vmap(along, out_axes=-1)(self.directions.changes)

    @functools.cached_property
    def _rates(self) -> Rates:
        c0, unit = self.reference.speed, self.reference.density
        at_c0 = self.derivative(lambda flow: jnp.log(collision_rate(flow.gas, unit, c0)))
        at_c0 = jnp.where(self.flow.gas.diameter > 0, at_c0, 0)
        slope = self.derivative(lambda flow: speed_exponent(flow.gas) / 2)
        return Rates(at_c0 - slope * 2 * jnp.log(c0), slope)

    def _mass_change(self) -> Array:
        return self.derivative(lambda flow: jnp.log(mean_start_density(flow)))

    def first_weights(self, particles: Particles) -> Array:
        x, v = particles.positions, particles.velocities
        if self.directions.from_start and self.directions.of_start:
            return self.derivative(lambda flow: scores.log_start(flow, self.flow, x, v))
        # The particles of a closed flow stand for the mass of its start.
        change = self._mass_change() * (not self.reference.is_open)
        return jnp.broadcast_to(change, (len(x), change.size))

    def begin(self, particles: Particles) -> tuple[Particles, Memory]:
        particles, memory = super().begin(particles)
        signal = abs(self.log_rate_ratio(2 * jnp.log(self.reference.speed)))
        at_equilibrium = scores.starts_at_equilibrium(self.flow) & self.directions.from_start
        signal += abs(self._rates.slope)
        return particles, memory._replace(signal=signal, at_equilibrium=at_equilibrium)

    def accelerated(
        self, particles: Particles, memory: Memory, cells: Groups, push: Push
    ) -> tuple[Particles, Memory]:
        """f is constant along a path. A further kick δv changes log f by -δv . ∂ log f / ∂v."""
        at_equilibrium = memory.at_equilibrium & ~push.kick.any()
        memory = memory._replace(at_equilibrium=at_equilibrium)
        moved = particles._replace(
            velocities=lax.optimization_barrier(particles.velocities + push.kick)
        )
        if not self.directions.of_force:
            return moved, memory
        c0 = self.reference.speed
        c, kicks = particles.velocities / c0, self.derivative(push.kick_in) / c0
        kicks = lax.optimization_barrier(kicks)

        def fitted(exact: Array) -> Array:
            return jnp.where(at_equilibrium, exact, scores.velocity_score(cells, c))

        is_gap = len(self.reference.shape) == 1
        score = when(~at_equilibrium, fitted, -2 * c) if is_gap else -2 * c
        lacks_score = ~at_equilibrium & (kicks[:, 0] if is_gap else kicks).any()
        change = -sum(score[:, axis, None] * kicks[:, axis] for axis in range(3))
        change = lax.optimization_barrier(change)
        # A force can go on speeding the gas up, so all that it has given counts as signal.
        signal = memory.signal + abs(kicks).max(axis=(0, 1))
        weights = TANGENTS.scaled(particles.weights, change)
        memory = memory._replace(signal=signal, lacks_score=memory.lacks_score | lacks_score)
        return moved._replace(weights=weights), memory

    def log_rate_ratio(self, log_speed_squared: Array) -> Array:
        return self._rates.level + self._rates.slope * log_speed_squared

    def log_wall_ratio(self, reflection: Reflection) -> Array:
        def log_law(flow: AnyFlow) -> Array:
            wall, v = reflection.surface_in(flow), reflection.velocity
            emitted = jnp.log(wall.accommodation) + log_emitted(
                wall.velocity, wall.thermal_speed, v
            )
            maxwell = jnp.where(reflection.diffuse, emitted, jnp.log1p(-wall.accommodation))
            if wall.cll_accommodations is None:
                return maxwell
            both = reflection.incident - wall.velocity, v - wall.velocity
            scattered = cll.log_law(*both, wall.thermal_speed, *wall.cll_accommodations)
            return jnp.where(reflection.on_cll_wall, scattered, maxwell)  # type: ignore[arg-type]

        return self.derivative(log_law)

    def log_entry_ratio(self, entrants: Entrants) -> Array:
        v = entrants.velocity
        return self.derivative(lambda flow: entrants.inlet_in(flow).log_maxwellian(v))

    def logarithms(self, local: Array) -> None:
        return None

    def admissible(self, memory: Memory, maxwellians: Array) -> Array:
        """Only about an equilibrium is a change of Maxwellian left alone by collisions."""
        return jnp.where(memory.at_equilibrium, maxwellians, 0)

    def response(self, cells: Groups, peculiar: Array, raw: Array, matrices: Array) -> Array:
        return cell_fits.of_invariants(matrices)

    def mass_factor(self, raw: Array) -> Array:
        return self._mass_change() - raw.mean(axis=0)

    def judged(
        self, weights: Weight, present: Any, local: Array, signal: Array
    ) -> tuple[Array, Array]:
        raw, collisionless = (
            jnp.sqrt(jnp.square(part).mean(axis=0, where=present))  # type: ignore[arg-type]
            for part in (weights.raw, weights.collisionless)
        )
        signal = jnp.maximum(signal, collisionless)
        # An empty box has no mean, and passes.
        return jnp.nan_to_num(signal), (raw > _MOST_SPREAD * signal).any()

    def counted(self, weights: Weight, values: Array, values_in: InAFlow | None = None) -> Array:
        changes = values[:, :, None] * weights.raw[:, None]
        if values_in is not None:
            changes += self.derivative(values_in)
        return jnp.concatenate([values[:, :, None], changes], axis=2)

    def sums(self, particles: Particles, cells: Groups, averaged: bool) -> Array:
        def factors(v: Array, s: Array) -> tuple[Array, Array]:
            one = jnp.ones_like(s[:, :1])
            return moments.functions(v / self.reference.speed), jnp.hstack([one, s])

        return cells.products_of(factors, particles.velocities, particles.weights.raw)

    def profiles(self, sums: Array, samples: Array) -> Profiles:
        """With a last axis as the sums have."""
        plain = functools.partial(Plain(self.reference).profiles, samples=samples)
        values, n = sums[..., 0], moments.named(sums[..., 0]).zeroth

        def unbiased(order: int, change: Array) -> Array:
            """A sample's covariance of s with a central moment is low by order / n."""
            return jax.vmap(jnp.multiply)(jnp.where(n > order, n / (n - order), 0), change)

        def derivative(change: Array) -> Profiles:
            mean = moments.named(change).zeroth / jnp.maximum(n, 1)
            found, shape = jax.jvp(plain, (values,), (change - mean[:, None] * values,))
            denser = jax.tree.map(lambda x: jax.vmap(jnp.multiply)(mean, x), found)
            return Profiles(
                density=denser.density,
                velocity=unbiased(1, shape.velocity),
                temperature=unbiased(2, shape.temperature),
                stress=denser.stress + unbiased(2, shape.stress),
                heat_flux=denser.heat_flux + unbiased(3, shape.heat_flux),
            )

        changes = jax.vmap(derivative, -1, -1)(sums[..., 1:])
        return jax.tree.map(
            lambda value, change: jnp.concatenate([value[..., None], change], axis=-1),
            plain(values),
            changes,
        )

    def sparse_cells(self, sums: Array) -> Array:
        return Plain(self.reference).sparse_cells(sums[..., 0])

    def spread(self, particles: Particles) -> Array:
        present = None if particles.present is None else particles.present[:, None]
        return jnp.nan_to_num(particles.weights.raw.std(axis=0, where=present), posinf=np.inf)
