"""Tables of the moments of exp(polynomial), which JAX can differentiate without another sum.

Let M[k] be the sum over some nodes of x^k exp(sum_j c_j x^j), where k and j are powers of each
component. Then dM[k] / dc_j = M[k + j]: the derivative of a table is read from a larger table. A
value, its gradient and its Hessian thus take one pass over the nodes between them.

Monomials are listed as :func:`monomials` lists them, so that a table starts with any smaller one.
"""

from collections.abc import Callable
from functools import cache, partial
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from kacjax.closure.basis import monomials

Sums = Callable[[Any, Array, int], tuple[Array, Any]]
"""``sums(nodes, coefficients, degree)`` gives M exp(-top) up to ``degree``, for each row;
and floats that have no derivative, such as that ``top``, which keeps M within range."""


class Terms(NamedTuple):
    """What is static in a table."""

    sums: Sums
    axes: int
    """How many components a monomial has."""
    orders: tuple[int, ...]
    """Of each polynomial in the exponent."""


def table(terms: Terms, degree: int, nodes: Any, *polynomials: Array) -> tuple[Array, Any]:
    """What ``terms.sums`` gives for the sum of the polynomials, with derivatives to any order.

    Each polynomial has rows of the coefficients of ``monomials(order, axes)``; a single row serves
    for all. One that is held fixed adds nothing to the degree that a derivative needs. The nodes
    have no derivative.
    """
    return _table(terms, degree, lax.stop_gradient(nodes), polynomials)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _table(terms: Terms, degree: int, nodes: Any, polynomials: tuple[Array, ...]) -> Any:
    size = max(part.shape[-1] for part in polynomials)
    whole = [jnp.pad(x, ((0, 0), (0, size - x.shape[-1]))) for x in polynomials]
    return terms.sums(nodes, sum(whole[1:], whole[0]), degree)


@partial(_table.defjvp, symbolic_zeros=True)
def _table_jvp(terms: Terms, degree: int, primals: Any, tangents: Any) -> Any:
    pairs = zip(terms.orders, tangents[1], strict=True)
    varied = [(order, change) for order, change in pairs if not isinstance(change, SymbolicZero)]
    larger, fixed = _table(terms, degree + max((n for n, _ in varied), default=0), *primals)
    moments = larger[..., : len(monomials(degree, terms.axes))]
    slope = jnp.zeros_like(moments)
    for order, change in varied:
        shifted = _shifted(larger, terms.axes, degree, order)
        if len(change) == 1:
            slope += jnp.matmul(shifted, change[0], precision="highest")
        else:
            slope += jnp.einsum("rkj,rj->rk", shifted, change, precision="highest")
    return (moments, fixed), (slope, jax.tree.map(jnp.zeros_like, fixed))


def _shifted(larger: Array, axes: int, degree: int, order: int) -> Array:
    """M[k + j], for k up to ``degree`` and j up to ``order``, along two last axes."""
    if degree == 0:
        return larger[..., None, : len(monomials(order, axes))]
    return larger[..., _places_of_products(axes, degree, order)]


@cache
def _places_of_products(axes: int, degree: int, order: int) -> np.ndarray:
    place = {powers: n for n, powers in enumerate(monomials(degree + order, axes))}
    rows, columns = monomials(degree, axes), monomials(order, axes)
    return np.array([[place[tuple(map(add, k, j))] for j in columns] for k in rows], np.int32)
