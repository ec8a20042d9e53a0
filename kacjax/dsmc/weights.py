"""The rules of a weight W = F / f (Sadr's slides, section 1), and of its tangent.

The particles sample f, and F is any other solution of the Boltzmann equation. Variance reduction
takes the equilibrium for F. A derivative takes the flow at θ + ε, for which W = 1 + ε s.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core.groups import add_by_group
from kacjax.core.loops import take
from kacjax.dsmc.walls import Reflection


class Weight(NamedTuple):
    """What a particle carries. Each has a column for each F."""

    raw: Array
    """The one that is measured."""
    smoothed: Array
    """The one that partners see, so that the noise in the raw one does not breed."""
    collisionless: Array | None = None
    """What the start, the boundaries and the force alone have given: the size of the signal."""


class Arithmetic(NamedTuple):
    """How weights combine. To first order in ε a product is a sum, so one rule serves both."""

    one: float
    times: Callable[[Array, Array], Array]
    exp: Callable[[Array | float], Array]
    least: float
    """The least factor that a rule may apply."""
    most: float
    """The largest smoothed weight, relative to its cell's Maxwellian. Larger ones would breed."""

    def scaled(self, weight: Weight, log_factor: Array) -> Weight:
        """Each part of a weight, times the exponential of ``log_factor``."""
        factor = self.exp(log_factor)
        return jax.tree.map(lambda part: self.times(part, factor), weight)


RATIOS = Arithmetic(1.0, jnp.multiply, jnp.exp, 0.02, 2.5)
TANGENTS = Arithmetic(0.0, jnp.add, jnp.positive, -np.inf, np.inf)


def collision(
    arithmetic: Arithmetic, own: Weight, partner: Array, accepted: Array, chance: Array
) -> tuple[Weight, Array]:
    """A particle's weight after one event, and whether it had to be kept from turning negative.

    An accepted pair stands for W1 W2 collisions of F: the gain term. The particle's departure
    takes W1 from F, but F should lose W1 W2. A virtual pair, which would collide with this
    ``chance`` but never does, takes the rest. A real pair has ``chance`` 0.
    """
    one, times = arithmetic.one, arithmetic.times
    gained, kept = times(own.smoothed, partner), one - chance * (partner - one)
    cut, kept = (kept < arithmetic.least).any(), jnp.maximum(kept, arithmetic.least)
    raw, smoothed = (jnp.where(accepted, gained, times(part, kept)) for part in own[:2])
    return Weight(raw, smoothed), cut


def reflection(
    arithmetic: Arithmetic, own: Weight, arriving: Weight, how: Reflection, log_ratio: Array
) -> Weight:
    """The weights that leave walls, where ``log_ratio`` compares the walls' laws in F and in f.

    A diffuse wall forgets its particles, so it starts from their mean weight.
    """

    def taken_in(part: Array, means: Array) -> Array:
        return jnp.where(how.diffuse[:, None], take(means, how.surface.wall), part)

    return arithmetic.scaled(jax.tree.map(taken_in, own, arriving), log_ratio)


class Arrivals(NamedTuple):
    """The particles that reach each wall in one round of bounces. All None without weights."""

    sums: Weight | None
    counts: Array | None

    @classmethod
    def none(cls, walls: int, like: Weight | None) -> "Arrivals":
        """Before any has arrived."""
        if like is None:
            return cls(None, None)
        sums = jax.tree.map(lambda part: jnp.zeros((walls, part.shape[1]), part.dtype), like)
        return cls(sums, sums.raw[:, :1])

    def plus(self, wall: Array, weights: Weight, real: Array) -> "Arrivals":
        """With these particles added."""
        parts, structure = jax.tree.flatten(self)
        rows = [*jax.tree.leaves(weights), jnp.ones_like(weights.raw[:, :1])]
        totals = add_by_group(jnp.hstack(parts), wall, jnp.hstack(rows), real)
        ends = np.cumsum([part.shape[1] for part in parts[:-1]])
        return jax.tree.unflatten(structure, jnp.split(totals, ends, axis=1))

    @property
    def mean(self) -> Weight | None:
        """The mean weight at each wall."""
        return jax.tree.map(lambda part: part / self.counts, self.sums)
