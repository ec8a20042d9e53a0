"""The moments of exp(polynomial) on a tensor grid, summed one axis at a time.

Each function here is a :data:`tables.Sums`. No function of the basis is ever evaluated at a node:
the nodes enter only through their powers along each axis.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.closure.basis import monomials
from kacjax.closure.grid import Grid

_SMALLEST_TOTAL = 1e-200
_product = partial(jnp.matmul, precision="highest")
_contract = partial(jnp.einsum, precision="highest")


class Scaling(NamedTuple):
    """What comes with a table, and has no derivative."""

    top: Array
    """The table is that of exp(polynomial - top)."""
    squares: Array
    """The sum of the squares of the terms in its first entry."""


_OfCube = Callable[[Grid, Array, int], tuple[Array, Scaling]]


def _from_cubes(sums: _OfCube) -> _OfCube:
    """Let a function of one cube of coefficients, c[a, b, ...], serve rows of listed monomials."""

    @wraps(sums)
    def of_rows(grid: Grid, coefficients: Array, degree: int) -> tuple[Array, Scaling]:
        axes = len(grid.nodes)

        def one(row: Array) -> tuple[Array, Scaling]:
            cube = row if axes == 1 else jnp.append(row, 0)[_cube_places(axes, row.size)]
            table, scaling = sums(grid, cube, degree)
            return table if axes == 1 else table[*np.transpose(monomials(degree, axes))], scaling

        if len(coefficients) == 1:
            return jax.tree.map(lambda x: x[None], one(coefficients[0]))
        return jax.vmap(one)(coefficients)

    return of_rows


@cache
def _cube_places(axes: int, count: int) -> np.ndarray:
    """Where in the list each entry of the cube is; past its end, for those of too high a degree."""
    order = next(n for n in range(count) if len(monomials(n, axes)) == count)
    places = np.full((order + 1,) * axes, count, np.int32)
    places[*np.transpose(monomials(order, axes))] = np.arange(count)
    return places


def _powers(x: Array, degree: int) -> Array:
    """x^0 to x^degree, along a new last axis."""
    return jnp.stack([x**n for n in range(degree + 1)], axis=-1)


def _horner(coefficients: Array, x: Array) -> Array:
    """The polynomials in the last axis of the coefficients, at x along a new last axis."""
    x = x.reshape((1,) * (coefficients.ndim - 1) + x.shape)
    value = coefficients[..., -1:]
    for n in reversed(range(coefficients.shape[-1] - 1)):
        value = value * x + coefficients[..., n : n + 1]
    return value


def _exponent(nodes: Array, cube: Array) -> Array:
    """The polynomial at every node. Only Horner's rule in the last axis passes over them all."""
    for axis, x in enumerate(nodes[:-1]):
        powers = _powers(x, cube.shape[axis] - 1)
        cube = jnp.moveaxis(jnp.tensordot(powers, cube, (1, axis), precision="highest"), 0, axis)
    return _horner(cube, nodes[-1])


def _table(grid: Grid, terms: Array, top: Array, degree: int) -> tuple[Array, Scaling]:
    table, squares = terms, terms**2
    weighted = grid.weights[..., None] * _powers(grid.nodes, degree)
    for axis in reversed(range(len(grid.nodes))):
        summed = jnp.tensordot(table, weighted[axis], (axis, 0), precision="highest")
        table = jnp.moveaxis(summed, -1, axis)
        squares = _product(squares, grid.weights[axis] ** 2)
    return table, Scaling(top, squares)


@_from_cubes
def in_any_range(grid: Grid, cube: Array, degree: int) -> tuple[Array, Scaling]:
    """Scaled by the largest term, so that nothing overflows."""
    exponent = _exponent(grid.nodes, cube)
    top = exponent.max()
    return _table(grid, jnp.exp(exponent - top), top, degree)


@_from_cubes
def from_the_origin(grid: Grid, cube: Array, degree: int) -> tuple[Array, Scaling]:
    """Scaled by the term at the origin, which saves a pass. A far higher peak gives infinity."""
    top = cube[(0,) * cube.ndim]
    return _table(grid, jnp.exp(_exponent(grid.nodes, cube) - top), top, degree)


@_from_cubes
def by_pairs(grid: Grid, cube: Array, degree: int) -> tuple[Array, Scaling]:
    """For doubles in three dimensions, where no monomial holds all of x, y and z.

    The terms are then A(x, y) B(x, z) C(y, z). That takes 3 n^2 exponentials in place of n^3, and
    the sum over z is a matrix product. It gives NaN if the factors peak too far from each other.
    """
    order = len(cube) - 1
    x, y, z = _powers(grid.nodes, order)
    has_z = (np.arange(order + 1) > 0).astype(cube.dtype)
    exponents = jnp.stack(
        [
            _product(_product(x, cube[:, :, 0]), y.T),
            _product(_product(x, cube[:, 0, :] * has_z[None]), z.T),
            _product(_product(y, cube[0, :, :] * np.outer(has_z, has_z)), z.T),
        ]
    )
    tops = exponents.max(axis=(1, 2))
    xy, xz, yz = jnp.exp(exponents - tops[:, None, None])
    x, y, z = (grid.weights[..., None] * _powers(grid.nodes, degree)).swapaxes(1, 2)
    over_z = _contract("cxz,yz->cxy", z[:, None] * xz[None], yz) * xy[None]
    table = _contract("ax,cxb->abc", x, _contract("cxy,by->cxb", over_z, y))
    squares = _product((xz * z[:1]) ** 2, yz.T**2) * (xy * jnp.outer(x[0], y[0])) ** 2
    table = jnp.where(table[0, 0, 0] > _SMALLEST_TOTAL, table, jnp.nan)
    return table, Scaling(tops.sum(), squares.sum())
