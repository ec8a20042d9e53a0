"""The five collision invariants 1, c and c^2, and least squares on them in each cell."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import linear
from kacjax.core.groups import Groups
from kacjax.dsmc.particles import squared

FEW = 30
"""A cell with fewer particles, as one cut by a body may be, is too noisy for fits of its own."""
_TERMS = 5
_PAIRS = [(i, j) for i in range(_TERMS) for j in range(i, _TERMS)]
_PLACE_OF_PAIR = np.array(
    [[_PAIRS.index((min(i, j), max(i, j))) for j in range(_TERMS)] for i in range(_TERMS)], np.int32
)
_RIDGE = 1e-3
"""In particles. It gives a cell with under five of them a solution."""


def invariants(c: Array) -> list[Array]:
    """1, c_x, c_y, c_z and c^2 of each particle."""
    return [jnp.ones_like(c[:, 0]), *c.T, squared(c)]


def sums_in_cells(
    cells: Groups,
    c: Array,
    weights: Array | None,
    columns: Callable[..., list[Array]],
    *arrays: Array,
) -> tuple[Array, Array]:
    """Each cell's sums of W φ_i φ_j, a matrix over the invariants φ, and of other columns.

    Those are ``columns(c, weights, *arrays)``. Without ``weights``, W is 1.
    """

    def rows(c: Array, weights: Array | None, *arrays: Array) -> Array:
        terms = invariants(c)
        products = [(1 if weights is None else weights) * terms[i] * terms[j] for i, j in _PAIRS]
        return jnp.stack([*products, *columns(c, weights, *arrays)], axis=1)

    sums = cells.sums_of(rows, c, weights, *arrays)
    return sums[:, _PLACE_OF_PAIR], sums[:, len(_PAIRS) :]


def solve_in_cells(matrices: Array, right_sides: Array) -> Array:
    """The five coefficients of each cell."""
    matrices += _RIDGE * jnp.eye(_TERMS, dtype=matrices.dtype)[None]
    return lax.optimization_barrier(jax.vmap(linear.solve)(matrices, right_sides))
