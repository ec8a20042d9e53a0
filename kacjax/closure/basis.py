"""The functions H whose means are the moments."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from functools import cache, cached_property, reduce
from operator import add, mul
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from kacjax.core import checks

Powers = tuple[int, ...]
Polynomial = tuple[Powers, ...]
"""A sum of monomials, each given by the power of every component."""
MAX_ORDER = {1: 12, 2: 8, 3: 6}


@cache
def monomials(order: int, dim: int) -> list[Powers]:
    """Every monomial from the constant to ``order``, by degree: 1, x, y, xx, xy, yy, ..."""
    return [
        tuple(factors.count(axis) for axis in range(dim))
        for degree in range(order + 1)
        for factors in itertools.combinations_with_replacement(range(dim), degree)
    ]


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    return tuple(tuple(map(add, a, b)) for a in first for b in second)


SPEED_SQUARED: Polynomial = ((2, 0, 0), (0, 2, 0), (0, 0, 2))
_X: Polynomial = ((1, 0, 0),)
_XX, _RR = SPEED_SQUARED[:1], SPEED_SQUARED[1:]
_AXIAL_13 = (_X, _XX, _RR, _product(_X, SPEED_SQUARED))
_AXISYMMETRIC = {
    13: _AXIAL_13,
    14: (*_AXIAL_13, _product(SPEED_SQUARED, SPEED_SQUARED)),
    35: (
        *(_X, _XX, _RR),
        *(_product(_X, _XX), _product(_X, _RR)),
        *(_product(_XX, _XX), _product(_XX, _RR), _product(_RR, _RR)),
    ),
}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Basis:
    """The functions whose means are matched. Make one with a class method.

    The constant is left out, since every density here has mass 1. Velocities are plain numbers in
    one dimension, and have a last axis of components otherwise.

    >>> import kacjax as kj
    >>> kj.closure.Basis.polynomials(3)(2.0).tolist()
    [2.0, 4.0, 8.0]
    """

    dim: int
    order: int
    size: int
    _terms: tuple[Polynomial, ...] = dataclasses.field(default=(), repr=False)
    _function: Callable[[Array], Array] | None = None
    axisymmetric: bool = False

    @classmethod
    def polynomials(cls, order: int, dim: int = 1) -> "Basis":
        """Every monomial of degree 1 to ``order``, by degree: x, y, xx, xy, yy, xxx, ..."""
        dim = checks.as_count("dim", dim, 1, 3)
        order = checks.as_count("order", order, 1, MAX_ORDER[dim])
        return _polynomial_basis(tuple((powers,) for powers in monomials(order, dim)[1:]))

    @classmethod
    def moment_set(cls, count: int, axisymmetric: bool = False) -> "Basis":
        """A set of kinetic theory, in three dimensions. Less the mass, it has count - 1 functions.

        5 is v and v^2. 10 is the monomials to order 2; 13 adds v v^2 to those, and 14 then v^4.
        35 is the monomials to order 4.

        The ``axisymmetric`` forms keep the functions that a turn about the x axis leaves alone,
        and are solved on a grid of two dimensions. With r^2 = y^2 + z^2, 13 is x, x^2, r^2 and
        x v^2, and 14 adds v^4. 35 is x, x^2, r^2, x^3, x r^2, x^4, x^2 r^2 and r^4.
        """
        if axisymmetric:
            if checks.as_count("count", count) not in _AXISYMMETRIC:
                raise ValueError(f"count must be 13, 14 or 35 for an axisymmetric set, got {count}")
            return _polynomial_basis(_AXISYMMETRIC[int(count)], axisymmetric=True)
        if checks.as_count("count", count) not in (5, 10, 13, 14, 35):
            raise ValueError(f"count must be 5, 10, 13, 14 or 35, got {count}")
        terms = cls.polynomials(4 if count == 35 else 2, 3)._terms
        if count == 5:
            return _polynomial_basis((*terms[:3], SPEED_SQUARED))
        more = tuple(_product(term, SPEED_SQUARED) for term in (*terms[:3], SPEED_SQUARED))
        return _polynomial_basis((terms + more)[: int(count) - 1])

    @classmethod
    def custom(cls, function: Callable[[Array], Array], dim: int = 1, order: int = 4) -> "Basis":
        """Smooth functions of your own: ``function(v)`` gives their vector at one velocity.

        They must grow no faster than |v|^``order``.
        """
        dim, order = checks.as_count("dim", dim, 1, 3), checks.as_count("order", order, 1, 12)
        if not callable(function):
            raise ValueError(f"function must map a velocity to a vector, got {function!r}")
        shape = jax.eval_shape(lambda v: jnp.asarray(function(v)), public(np.ones(dim))).shape
        if len(shape) != 1 or shape == (0,):
            raise ValueError(f"function must return a vector, got shape {shape}")
        return cls(dim, order, shape[0], (), function)

    def __call__(self, v: ArrayLike) -> Array:
        """H(v), along a new last axis."""
        x, shape = as_columns("v", v, self.dim)
        x = jnp.asarray(x, checks.dtype_of(v))
        return evaluate(self, x).T.reshape(*shape, self.size)

    @cached_property
    def _algebra(self) -> "Algebra":
        return Algebra(self)


@cache
def _polynomial_basis(terms: tuple[Polynomial, ...], axisymmetric: bool = False) -> Basis:
    return Basis(len(terms[0][0]), sum(terms[-1][0]), len(terms), terms, None, axisymmetric)


def algebra_of(basis: Basis) -> "Algebra | None":
    """The constant tables of a polynomial basis; None for a custom one."""
    return basis._algebra if basis._terms else None


def public(x: Any) -> Any:
    """Velocities as users see them, from an array whose first axis holds the components."""
    return x[0] if len(x) == 1 else x.T


def as_columns(name: str, v: Any, dim: int) -> tuple[Any, tuple[int, ...]]:
    """A user's velocities as a (dim, n) array, doubles if concrete, and the shape of the n."""
    v = checks.as_real(name, v, ndim=None)
    if dim > 1 and v.shape[-1:] != (dim,):
        raise ValueError(f"{name} must have a last axis of {dim} components, got shape {v.shape}")
    return v.reshape(-1, dim).T, v.shape if dim == 1 else v.shape[:-1]


def evaluate(basis: Basis, x: Array) -> Array:
    """H at the columns of ``x``, as (size, n). Points come last so that loops vectorise."""
    if (function := basis._function) is not None:
        return jax.vmap(lambda v: jnp.asarray(function(v)), out_axes=1)(public(x)).astype(x.dtype)

    def monomial(powers: Powers) -> Array:
        return reduce(mul, [x[axis] ** power for axis, power in enumerate(powers) if power])

    return jnp.stack([reduce(add, map(monomial, term)) for term in basis._terms])


class Algebra:
    """A polynomial basis in terms of monomials.

    Each basis spans the same space after a shift and a scaling of v. Monomial moments that it
    leaves open may therefore take any value that is consistent with those it fixes.
    """

    def __init__(self, basis: Basis) -> None:
        listed = monomials(basis.order, basis.dim)
        self.place = {powers: n for n, powers in enumerate(listed)}
        self.powers = np.array(listed, np.int32)
        self.degrees = np.array([sum(term[0]) for term in basis._terms], np.int32)
        self.from_monomials = self.rows(basis._terms)
        self.to_monomials = np.linalg.pinv(self.from_monomials).round(14)
        if len(listed) - 1 > basis.size:
            self.to_monomials = np.linalg.pinv(self.from_monomials) * (self.to_monomials != 0)
        self.binomials = np.array(
            [[math.prod(map(math.comb, a, b)) for b in listed] for a in listed], float
        )
        self.gaussian = self.from_monomials @ _gaussian_moments(self.powers)
        second = self.from_monomials @ _gaussian_moments(self.powers[:, None] + self.powers)
        covariance = second @ self.from_monomials.T - np.outer(self.gaussian, self.gaussian)
        self.from_hermite = np.linalg.cholesky(covariance)
        """Maps functions that are orthonormal under the standard Gaussian to the centred basis."""
        self.to_hermite = np.tril(np.linalg.inv(self.from_hermite))
        complete = basis.size == len(listed) - 1
        roots: list[Polynomial] = [
            (powers,) for powers in monomials(basis.order // 2 if complete else 1, basis.dim)
        ]
        self.roots = roots + [SPEED_SQUARED] * (not complete and basis.order == 4)
        """Polynomials whose products all have known means."""
        if basis._terms == _AXISYMMETRIC[35]:
            self.roots = [*roots, _XX, _RR, ((1, 1, 0),)]
        self.complete, self.axisymmetric = complete, basis.axisymmetric
        self.gaps = np.maximum(self.powers[:, None] - self.powers, 0)
        """The power of the mean in each term of the binomial theorem."""

    def mean_of(self, moments: Any) -> Any:
        """The mean of each component."""
        if self.axisymmetric:
            return moments[0] * np.array([1, 0, 0], moments.dtype)
        return moments[: self.powers.shape[1]]

    @cached_property
    def squares(self) -> np.ndarray:
        """Maps monomial moments to the means of root x root."""
        return self.products(self.roots, (0,) * self.powers.shape[1])

    @cached_property
    def variances(self) -> np.ndarray:
        """Maps central moments to each component's variance; to 0 if the order is 1."""
        dim = self.powers.shape[1]
        if self.degrees.max() == 1:
            return np.zeros((dim, dim))
        return self.to_monomials[[self.place[tuple(row)] for row in 2 * np.eye(dim, dtype=int)]]

    def shift(self, mean: np.ndarray) -> np.ndarray:
        """In doubles: maps monomial moments of v to the moments of v - mean."""
        return self.from_monomials @ (self.binomials * ((-mean) ** self.gaps).prod(axis=-1))

    def rows(self, polynomials: Any) -> np.ndarray:
        """The coefficients of each polynomial."""
        table = np.zeros((len(polynomials), len(self.place)))
        for row, polynomial in zip(table, polynomials, strict=True):
            np.add.at(row, [self.place[powers] for powers in polynomial], 1)
        return table

    def products(self, roots: list[Polynomial], factor: Powers) -> np.ndarray:
        """Maps monomial moments to the matrix of the means of factor x root x root."""
        return np.stack(
            [self.rows([_product(_product(a, b), (factor,)) for b in roots]) for a in roots]
        )


def _gaussian_moments(powers: np.ndarray) -> np.ndarray:
    single = [0.0 if n % 2 else math.prod(range(1, n, 2)) for n in range(powers.max() + 1)]
    return np.array(single, float)[powers].prod(axis=-1)
