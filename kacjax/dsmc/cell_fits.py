"""Least squares on moment functions, over the particles of each cell.

The functions are of the cell's peculiar velocity, so that float32 can fit a hypersonic stream.
Several columns of values share one matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from kacjax.core.groups import Groups
from kacjax.core.loops import take
from kacjax.dsmc import moments
from kacjax.dsmc.particles import squared

Terms = Callable[[Array], list[Array]]
"""The functions φ of a fit. The first are the thirteen of :func:`moments.terms`."""
FEW = 30
"""A cell with fewer particles, as one cut by a body may be, is too noisy for fits of its own."""
_RIDGE, _RELATIVE_RIDGE = 1e-3, 100
"""In particles, and in roundings. They give a cell with too few particles a solution."""


class Frames(NamedTuple):
    """Each cell's mean velocity and thermal speed, in units of c0."""

    velocity: Array
    speed: Array

    @classmethod
    def of(cls, cells: Groups, c: Array) -> "Frames":
        """From the particles' velocities c = v / c0."""
        sums = cells.sums_of(lambda c: jnp.stack(moments.invariants(c)[1:], axis=1), c)
        count = jnp.maximum(cells.counts, 1).astype(c.dtype)
        velocity = sums[:, :3] / count[:, None]
        scatter = jnp.maximum(sums[:, 3] - count * squared(velocity), 0)
        # The mean takes one particle's worth of scatter. One of the reference gas makes it up.
        return cls(velocity, jnp.sqrt((scatter * (2 / 3) + 1) / count))

    def peculiar(self, cells: Groups, c: Array) -> Array:
        """Each particle's velocity from its cell's mean, in that cell's thermal speed."""
        own = take(jnp.column_stack([self.velocity, 1 / self.speed]), cells.of)
        return lax.optimization_barrier((c - own[:, :3]) * own[:, 3:])

    def invariants(self) -> Array:
        """For each cell, the matrix that takes the invariants of c to those of the peculiar one."""

        def matrix(u: Array, speed: Array) -> Array:
            first = jnp.eye(1, 5, dtype=u.dtype)
            middle = jnp.column_stack([-u, jnp.eye(3, 4, dtype=u.dtype)]) / speed
            last = jnp.hstack([squared(u), -2 * u, jnp.ones_like(speed)]) / speed**2
            return jnp.vstack([first, middle, last])

        return jax.vmap(matrix)(*self)


def normal_sums(
    cells: Groups, peculiar: Array, values: Array, terms: Terms = moments.terms
) -> tuple[Array, Array]:
    """Each cell's sums of φ_i φ_j, and of φ_i times each column of ``values``."""

    def factors(peculiar: Array, values: Array) -> tuple[Array, Array]:
        row = jnp.column_stack([*terms(peculiar), values])
        return row, row

    sums = cells.products_of(factors, peculiar, values)
    count = sums.shape[1] - values.shape[1]
    return sums[:, :count, :count], sums[:, :count, count:]


def of_invariants(matrices: Array) -> Array:
    """The sums of the products of the five invariants, from a fit's matrices."""
    invariants = moments.INVARIANTS.astype(matrices.dtype)
    return product(product(invariants, matrices[:, : moments.COUNT, : moments.COUNT]), invariants.T)


def solve(matrices: Array, right_sides: Array, scale: Array | None = None) -> Array:
    """Each cell's coefficients. The matrices were rounded at the ``scale`` of these others."""
    scale, dtype = matrices if scale is None else scale, matrices.dtype
    ridge = _RIDGE + _RELATIVE_RIDGE * jnp.finfo(dtype).eps * scale
    matrices += ridge * np.eye(matrices.shape[1], dtype=dtype)[None]
    factors = jnp.linalg.cholesky(matrices, symmetrize_input=False)
    return cho_solve((factors, True), right_sides)


def product(first: Array | np.ndarray, second: Array | np.ndarray) -> Array:
    """The product of two small matrices, or of each cell's."""
    return jnp.einsum("...ij,...jk->...ik", first, second, precision="highest")


def evaluate(cells: Groups, coefficients: Array, terms: list[Array]) -> Array:
    """For each particle, its cell's combinations of these terms."""
    own = take(lax.optimization_barrier(coefficients), cells.of)
    return sum((own[:, n] * term[:, None] for n, term in enumerate(terms[1:], 1)), own[:, 0])
