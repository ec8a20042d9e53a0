"""The thirteen moments of c = v / c0 that are summed in each cell, and the profiles they give."""

import itertools
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.dsmc.flow import Profiles, numpy_for
from kacjax.dsmc.particles import Reference, squared

_PAIRS = [(i, j) for i in range(3) for j in range(i, 3)]
_PLACE_OF_PAIR = np.array(
    [[_PAIRS.index((min(i, j), max(i, j))) for j in range(3)] for i in range(3)], np.int32
)


class Moments(NamedTuple):
    """Sums or means of the :func:`functions`, with the cell as the first axis."""

    zeroth: Array
    """Of 1."""
    first: Array
    """Of c_i."""
    second: Array
    """Of c_i c_j, as a matrix."""
    third: Array
    """Of c_i c^2."""


def terms(c: Any) -> list[Any]:
    """1, c_i, c_i c_j (i <= j) and c_i c^2, each with an entry for each particle."""
    first = [c[:, axis] for axis in range(3)]
    second = [first[i] * first[j] for i, j in _PAIRS]
    third = [component * squared(c) for component in first]
    return [1 + 0 * first[0], *first, *second, *third]


def terms_to_kurtosis(c: Any) -> list[Any]:
    """The :func:`terms`, and c^4."""
    return [*terms(c), squared(c) ** 2]


def functions(c: Any) -> Any:
    """The :func:`terms`, as one row for each particle."""
    return numpy_for(c).stack(terms(c), axis=1)


def invariants(c: Array) -> list[Array]:
    """The five that collisions keep: 1, c_x, c_y, c_z and c^2."""
    return [jnp.ones_like(c[..., 0]), c[..., 0], c[..., 1], c[..., 2], squared(c)]


COUNT = 13
INVARIANTS = np.vstack([np.eye(4, COUNT), [0] * 4 + [i == j for i, j in _PAIRS] + [0] * 3])
"""The matrix that takes the functions to the invariants."""


def named(rows: Array) -> Moments:
    """Rows in the order of the :func:`functions`, by name."""
    zeroth, first, second, third = jnp.split(rows, np.cumsum([1, 3, len(_PAIRS)]), axis=1)
    return Moments(zeroth[:, 0], first, second[:, _PLACE_OF_PAIR], third)


@cache
def equilibrium_products() -> np.ndarray:
    """The mean in equilibrium of each product of two functions, by an exact quadrature."""
    nodes, shares = np.polynomial.hermite.hermgauss(4)
    points = np.array(list(itertools.product(range(4), repeat=3)))
    rows = functions(nodes[points])
    return rows.T * (shares / shares.sum())[points].prod(axis=1) @ rows


@cache
def gradients() -> np.ndarray:
    """The matrix that takes a row of the functions to their gradients, three entries for each."""
    points, step = np.array(list(itertools.product([-1.0, 0, 1, 2], repeat=3))), 1e-20
    # A complex step differentiates a polynomial to rounding.
    slopes = np.stack([functions(points + 1j * step * e).imag / step for e in np.eye(3)], axis=2)
    return np.linalg.lstsq(functions(points), slopes.reshape(len(points), -1))[0].round(9)


EQUILIBRIUM_MEANS = np.array([1, 0, 0, 0, *(0.5 * (i == j) for i, j in _PAIRS), 0, 0, 0])


def profiles(reference: Reference, density: Array, means: Array) -> Profiles:
    """The profiles of a gas with this density, and these means of the functions."""
    raw, c0 = named(means), reference.speed
    u = raw.first
    second = raw.second - u[:, :, None] * u[:, None]
    trace = second[:, 0, 0] + second[:, 1, 1] + second[:, 2, 2]
    third = raw.third - 2 * (second * u[:, None]).sum(axis=2) - u * (trace + squared(u))[:, None]
    pressure = density * reference.gas.boltzmann * reference.temperature
    return Profiles(
        density,
        velocity=c0 * u,
        temperature=reference.temperature * trace * (2 / 3),
        stress=(2 * pressure)[:, None, None] * second,
        heat_flux=(pressure * c0)[:, None] * third,
    )
