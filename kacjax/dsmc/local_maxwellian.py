"""The Maxwellian that the equilibrium weights of each cell are referred to in collisions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core.groups import Groups
from kacjax.dsmc.invariants import FEW, invariants, solve_in_cells, sums_in_cells
from kacjax.dsmc.particles import squared

_LOWEST, _HIGHEST = np.array([[-4, -4, -4, -4, -0.8]]), np.array([[4, 4, 4, 4, 4.0]])
"""Any Maxwellian is right; these limits only keep a noisy fit from being a bad one."""


class LocalMaxwellian(NamedTuple):
    """Each cell's own equilibrium. Weights relative to it are nearer 1, so less noisy.

    It is the least-squares fit log W = level + slope . c + curvature c^2, with c = v / c0, which is
    exact for any sample of a Maxwellian. One made from the sample's moments would share their
    noise, and collisions would then drain momentum and heat at a rate of about the collision rate
    over the particles in a cell. The fields hold each particle's own cell's values.
    """

    level: Array
    slope: Array
    curvature: Array

    @classmethod
    def fit(cls, cells: Groups, c: Array, weights: Array) -> "LocalMaxwellian":
        """Solve each cell's normal equations."""
        log_weights = lax.optimization_barrier(jnp.log(weights))
        sums = sums_in_cells(
            cells, c, None, lambda c, _, logs: [logs * term for term in invariants(c)], log_weights
        )
        fit = jnp.clip(solve_in_cells(*sums), _LOWEST, _HIGHEST)
        fit = jnp.where(cells.counts[:, None] < FEW, 0, fit)
        level, *slope, curvature = lax.optimization_barrier(fit)[cells.of].T
        return cls(level, jnp.stack(slope, axis=1), curvature)

    def peculiar(self, c: Array) -> Array:
        """Velocities from the cell's mean, in its thermal speed."""
        root = jnp.sqrt(1 + self.curvature)[:, None]
        return c * root + self.slope / (2 * root)

    def ratio(self, c: Array) -> Array:
        """This Maxwellian over the reference one."""
        exponent = sum((self.slope[:, axis] * c[:, axis] for axis in range(3)), self.level)
        return jnp.exp(-(exponent + self.curvature * squared(c)))
