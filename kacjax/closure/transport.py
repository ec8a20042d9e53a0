"""The transport term of the Wasserstein-entropy closure: alpha C0 |v - w|^p, for w ~ g."""

import itertools
import math
from functools import cache
from operator import add
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.closure import floats, symmetry
from kacjax.closure.basis import Basis, monomials
from kacjax.core import checks


class Transport(NamedTuple):
    """The points and weights of g, and alpha C0.

    With an axisymmetric basis each point stands for its ring about the axis, and the cost is the
    mean over that ring.
    """

    points: Array
    shares: Array
    strength: Array


def transport_power(basis: Basis) -> int:
    """p, the smallest even number above the order of the basis."""
    return basis.order // 2 * 2 + 2


def default_c0(basis: Basis) -> float:
    """The C0 at which coupling two independent standard Gaussians costs 1 on average."""
    return 1 / math.prod(2 * (basis.dim + 2 * n) for n in range(transport_power(basis) // 2))


def as_strength(basis: Basis, alpha: Any, c0: Any, dtype: Any) -> tuple[Array, Any]:
    """alpha C0, and whether both are valid."""
    alpha = checks.as_real("alpha", alpha)
    c0 = checks.as_real("c0", default_c0(basis) if c0 is None else c0)
    valid = checks.positive("alpha", alpha) & checks.positive("c0", c0)
    return floats.rounded(alpha * c0, dtype), valid


def transport_cost(basis: Basis, strength: Array, gap: Array) -> Array:
    """alpha C0 |v - w|^p, for the components of v - w along the first axis."""
    return strength * jnp.sum(gap**2, axis=0) ** (transport_power(basis) // 2)


def costs_at(basis: Basis, transport: Transport, x: Array) -> Array:
    """The cost from each point of g, in rows, to each column of x."""
    gaps = x[:, None, None, :] - _rings(basis, transport)[..., None]
    return transport_cost(basis, transport.strength, gaps).mean(axis=1)


def cost_polynomials(basis: Basis, transport: Transport) -> Array:
    """The same costs, as the coefficients of the monomials of x."""
    power, w = transport_power(basis), _rings(basis, transport)
    powers = jnp.stack([(-w) ** n for n in range(power + 1)])
    listed = np.array(monomials(power, basis.dim))
    of_w = math.prod(powers[listed[:, axis], axis] for axis in range(basis.dim))
    binomials = _binomial_table(power, basis.dim).astype(w.dtype)
    return transport.strength * jnp.matmul(jnp.mean(of_w, axis=2).T, binomials, precision="highest")


def _rings(basis: Basis, transport: Transport) -> Array:
    """The cost is a polynomial of degree p / 2 in the angle's cosine, so its mean is exact."""
    return symmetry.rings(basis, transport.points, transport_power(basis) // 2 + 1)


@cache
def _binomial_table(power: int, dim: int) -> np.ndarray:
    """Entry (j, k) is the coefficient of w^j x^k in |x + w|^power."""

    def coefficient(j: tuple[int, ...], k: tuple[int, ...]) -> float:
        whole = tuple(map(add, j, k))
        if sum(whole) != power or any(n % 2 for n in whole):
            return 0
        ways = math.factorial(power // 2) / math.prod(math.factorial(n // 2) for n in whole)
        return ways * math.prod(map(math.comb, whole, k))

    listed = monomials(power, dim)
    return np.array([[coefficient(j, k) for k in listed] for j in listed], float)


def gaussian_points(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """The default g: columns of points that stand for a standard Gaussian, and their weights."""
    if basis.dim == 1:
        # Gauss-Hermite points this many reach weights of 1e-16, which get thrown far out as spikes.
        points = np.linspace(-4.6, 4.6, 24)
        return points[None], np.exp(-(points**2) / 2)
    hermite = np.stack(np.polynomial.hermite_e.hermegauss({2: 6, 3: 3}[basis.dim]), axis=1)
    rules = [hermite] * basis.dim
    if basis.axisymmetric:
        half_squares, weights = np.polynomial.laguerre.laggauss(2)
        rules = [hermite, np.stack([np.sqrt(2 * half_squares), weights], 1), np.array([[0, 1]])]
    table = np.array(list(itertools.product(*rules)))
    return table[..., 0].T, table[..., 1].prod(axis=1)
