"""Linear algebra on matrices too small to repay a call to LAPACK."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from kacjax.core.types import AnyArray

_UNROLLED = 5


def apply(matrix: AnyArray, vector: Array) -> Array:
    """``matrix @ vector``, fused with its neighbours and never in a GPU's reduced precision."""
    return jnp.sum(jnp.asarray(matrix, vector.dtype) * vector[None], axis=1)


def propagated(matrix: AnyArray, covariance: Array) -> Array:
    """A Sigma A^T: the covariance of ``matrix @ x``, given that of x."""
    return jnp.einsum("ij,jk,lk->il", matrix, covariance, matrix, precision="highest")


def _eliminate(matrix: Array) -> list[list[Array]]:
    """Gaussian elimination on scalars, of a symmetric matrix and any columns to its right."""
    rows = [list(row) for row in matrix]
    for n, pivot in enumerate(rows):
        for m in range(n + 1, len(rows)):
            ratio = pivot[m] / pivot[n]
            rows[m][m:] = [a - ratio * b for a, b in zip(rows[m][m:], pivot[m:], strict=True)]
    return rows


def is_positive_definite(matrix: Array) -> Array:
    """Whether every pivot of a symmetric matrix is positive."""
    if len(matrix) > _UNROLLED:
        return jnp.all(jnp.diagonal(jnp.linalg.cholesky(matrix)) > 0)
    return jnp.all(jnp.stack([row[n] for n, row in enumerate(_eliminate(matrix))]) > 0)


def solve(matrix: Array, vector: Array, ridge: float = 0.0) -> Array:
    """Solve a positive definite system, its diagonal raised by ``ridge`` units of rounding."""
    size = len(matrix)
    matrix = matrix * (1 + ridge * jnp.finfo(matrix.dtype).eps * jnp.eye(size, dtype=matrix.dtype))
    if size > _UNROLLED:
        return cho_solve((jnp.linalg.cholesky(matrix), True), vector)
    rows = _eliminate(jnp.concatenate([matrix, vector[:, None]], axis=1))
    found: dict[int, Array] = {}
    for n in reversed(range(size)):
        found[n] = (rows[n][size] - sum(rows[n][m] * x for m, x in found.items())) / rows[n][n]
    return jnp.stack([found[n] for n in range(size)])
