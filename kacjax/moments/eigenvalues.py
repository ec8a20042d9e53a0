"""The eigenvalues of small real matrices. JAX's own would send each from a GPU to the host."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from kacjax.core.platforms import by_platform

_SWEEPS = 24


def eigenvalues(matrices: Array) -> Array:
    """Those of each matrix along the first axis, in any order. NaN if they were not found."""
    return by_platform(matrices, serial=jnp.linalg.eigvals, parallel=jax.vmap(_by_shifted_qr))


def _by_shifted_qr(matrix: Array) -> Array:
    """Split off the last row of the leading block, until no block is left."""
    size, index = len(matrix), jnp.arange(len(matrix))
    small = jnp.finfo(matrix.dtype).eps ** 0.75 * abs(matrix).max()

    def split_off(block: Array, last: Array) -> tuple[Array, Array]:
        def sweep(block: Array, count: Array) -> tuple[Array, None]:
            # The nudge breaks the symmetry of a real matrix, whose pairs a real shift cannot part.
            shift = _corner_eigenvalue(block, last) + (0.3 + 0.2j) * 0.1**count
            shifts = jnp.diag(jnp.where(index <= last, shift, -1))
            q, r = jnp.linalg.qr(block - shifts)
            return jnp.matmul(r, q, precision="highest") + shifts, None

        block, _ = lax.scan(sweep, block, jnp.arange(_SWEEPS, dtype=matrix.dtype))
        rest = index < last
        coupling = jnp.where(rest, abs(block[last]), 0).max()
        value = jnp.where(coupling <= small, block[last, last], jnp.nan * (1 + 1j))
        return jnp.where(rest[:, None] & rest[None], block, 0), value

    return lax.scan(split_off, matrix * (1 + 0j), size - 1 - index)[1]


def _corner_eigenvalue(block: Array, last: Array) -> Array:
    """Wilkinson's shift: the eigenvalue of the last 2 x 2 block that is nearer its last entry."""
    before, corner = jnp.maximum(last - 1, 0), block[last, last]
    half = (block[before, before] - corner) / 2
    root = jnp.sqrt(half**2 + block[before, last] * block[last, before])
    return corner + jnp.where(abs(half - root) < abs(half + root), half - root, half + root)
