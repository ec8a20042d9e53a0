"""Making the collisions of a weighted run keep mass, momentum and energy.

The weights' rules keep them on average, but only while the weights are exact. Smoothed ones are
not, and would make energy at a few percent of the rate at which the flow dissipates it.
"""

import jax.numpy as jnp
from jax import Array, lax

from kacjax.core.groups import Groups
from kacjax.dsmc.invariants import FEW, invariants, solve_in_cells, sums_in_cells

_LEAST_FACTOR = 0.1
"""Keeps a weight positive in a cell whose weights are about to fail."""


def conserving(
    shape: tuple[int, ...],
    cells: Groups,
    old_c: Array,
    old_weights: Array,
    c: Array,
    weights: Array,
) -> Array:
    """The nearest ``weights`` whose sums of W, W c and W c^2 are what they were before.

    Each is multiplied by 1 + a + b . c + d c^2, with five coefficients for each cell.
    """
    weights = lax.optimization_barrier(weights)
    matrices, lost = sums_in_cells(cells, c, weights, _losses, old_c, old_weights)
    owed = _passed_to_neighbours(lost, shape, cells.counts >= FEW)
    coefficients = solve_in_cells(matrices, owed)[cells.of].T
    change = sum(x * term for x, term in zip(coefficients, invariants(c), strict=True))
    return weights * jnp.maximum(1 + change, _LEAST_FACTOR)


def _losses(c: Array, weights: Array, old_c: Array, old_weights: Array) -> list[Array]:
    pairs = zip(invariants(old_c), invariants(c), strict=True)
    return [old_weights * old - weights * new for old, new in pairs]


def _passed_to_neighbours(lost: Array, shape: tuple[int, ...], able: Array) -> Array:
    """Each cell's loss is shared among those beside it that are ``able`` to take it.

    A loss is mostly noise from a few collisions. Given back to the very particles that made it, it
    would speed up their relaxation by about 2 / (the particles in a cell). A cell with no such
    neighbour keeps its loss.
    """

    def beside(values: Array) -> Array:
        grid, total = values.reshape(*shape, -1), 0 * values
        for axis, size in enumerate(shape):
            padded = jnp.pad(grid, [(int(n == axis),) * 2 for n in range(grid.ndim)])
            for start in (0, 2):
                total += lax.slice_in_dim(padded, start, start + size, axis=axis).reshape(
                    total.shape
                )
        return total

    takes = able.astype(lost.dtype)[:, None]
    takers = beside(takes)
    return takes * (beside(lost / jnp.maximum(takers, 1)) + (takers == 0) * lost)
