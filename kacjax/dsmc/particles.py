"""The particles, and the gas that they stand for."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.dsmc.gas import Gas


class Particles(NamedTuple):
    """Arrays with the particle as their first axis."""

    positions: Array
    velocities: Array
    weights: Any
    """What the scheme has each one carry; None in plain DSMC."""
    present: Any = None
    """In an open flow, which places hold a particle. The others are at rest, with a weight of 1."""

    def without(self, gone: Array) -> "Particles":
        """With these places emptied."""
        return self._replace(
            velocities=jnp.where(gone[:, None], 0, self.velocities),
            weights=jax.tree.map(
                lambda w: jax.vmap(jnp.where, (0, None, 0))(gone, 1, w), self.weights
            ),
            present=self.present & ~gone,
        )


class Reference(NamedTuple):
    """The flow's reference equilibrium, which is at rest, and a particle's part in it."""

    gas: Gas
    density: Array
    temperature: Array
    share: Array
    """The density that one particle gives a whole cell."""
    shape: tuple[int, ...]
    """The cells along each axis."""
    per_cell: float
    """About how many particles a whole cell holds."""
    is_open: bool = False
    """Whether the number of particles varies."""
    openness: Any = None
    """The fraction of each cell that is gas. None if all are whole."""
    tally_axes: tuple[int, ...] = ()
    """The further axes of every tally: one for a value and its derivatives, if there are any."""

    def over_openness(self, values: Array) -> Array:
        """Each cell's value over its fraction of gas, or 0 where it has none."""
        if self.openness is None:
            return values
        inverse = np.divide(1, self.openness, np.zeros(len(values)), where=self.openness > 0)
        return values * inverse.astype(values.dtype)

    @property
    def speed(self) -> Array:
        """c0 = sqrt(2 k T0 / m)."""
        return self.gas.thermal_speed(self.temperature)

    @property
    def pressure(self) -> Array:
        """p0 = n0 k T0."""
        return self.density * self.gas.boltzmann * self.temperature


def squared(v: Array) -> Array:
    """|v|^2 of each row."""
    return v[..., 0] ** 2 + v[..., 1] ** 2 + v[..., 2] ** 2
