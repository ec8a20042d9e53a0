"""Making the collisions of weighted particles keep mass, momentum and energy.

The weights' rules keep them on average, but only while the weights are exact. Smoothed ones are
not, and would make energy at a few percent of the rate at which the flow dissipates it. So what the
collisions lose is added up, and given back to the weights as a combination of 1, v and v^2.
"""

import jax.numpy as jnp
from jax import Array, lax


def owed_by_cells(lost: Array, shape: tuple[int, ...], able: Array) -> Array:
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

    takes, rows = able.astype(lost.dtype)[:, None], lost.reshape(len(lost), -1)
    takers = beside(takes)
    owed = takes * (beside(rows / jnp.maximum(takers, 1)) + (takers == 0) * rows)
    return owed.reshape(lost.shape)
