"""Raw moments: standardising them, and deciding whether a density can have them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import floats
from kacjax.closure.basis import Algebra, Basis, algebra_of, monomials
from kacjax.closure.given import EXACT_ENOUGH, Given
from kacjax.closure.linear import apply, is_positive_definite
from kacjax.core import checks
from kacjax.core.status import Status, first_failure

MOST_ROUNDING = 1e-2
"""Standardised moments that the input's rounding leaves less certain than this are refused."""
_UNKNOWN = 1e15
"""An uncertainty that leaves nothing of a moment near 1, and yet is finite."""


class Standard(NamedTuple):
    """A moment problem in x = (v - origin - mean) / scale. The frame carries no derivative."""

    mean: Array
    scale: Array
    target: Array
    """The moments of x."""
    spread: Array
    """The standard deviation of each component of x."""
    status: Array
    rounding: Array | float = 0.0
    """The largest relative uncertainty that rounding leaves in ``target``."""
    realizable: Array | bool = True
    """Moments that have errors are posed even if this is false."""


def as_scale(scale: Any, dtype: Any) -> tuple[Any, Any]:
    """A guess of a density's width, by default 1, and whether it is valid."""
    scale = checks.as_real("scale", 1.0 if scale is None else scale)
    valid = checks.positive("scale", scale) & floats.require_size("scale", scale, dtype)
    return floats.rounded(scale, dtype), valid


def as_tolerance(tolerance: Any, dtype: Any, double: float, single: float) -> float:
    """A static tolerance, by default the one given for the precision."""
    if tolerance is None:
        return double if dtype == np.float64 else single
    if checks.is_traced(tolerance):
        raise ValueError("tolerance must be a Python number")
    least = 4 * np.finfo(dtype).eps
    tolerance = checks.as_real("tolerance", tolerance)
    condition = f"between {least:.1g} and 0.01 in {dtype}"
    checks.require("tolerance", tolerance, condition, lambda x: (x >= least) & (x <= 0.01))
    return float(tolerance)


def monomial_moments(algebra: Algebra, moments: Array) -> Array:
    """The mean of every monomial, from the constant up."""
    return apply(algebra.to_monomials, moments).at[0].set(1)


def mean_and_variances(basis: Basis, moments: Array) -> tuple[Array, Array]:
    """Of each component, for a polynomial basis of order 2 or more."""
    algebra = algebra_of(basis)
    assert algebra is not None
    mean = algebra.mean_of(moments)
    variances = apply(algebra.variances, moments) - mean**2
    if not algebra.complete and basis.order == 2:
        variances = jnp.full_like(variances, variances.mean())
    return mean, variances


def shift_matrix(algebra: Algebra, mean: Array) -> Array:
    """Maps monomial moments of v to the moments of v - mean, by the binomial theorem."""
    order = int(algebra.degrees.max())
    matrix = jnp.asarray(algebra.binomials, mean.dtype)
    for axis in range(mean.size):
        matrix *= jnp.stack([(-mean[axis]) ** n for n in range(order + 1)])[algebra.gaps[..., axis]]
    if algebra.complete:
        return matrix[1:]
    return jnp.matmul(algebra.from_monomials.astype(mean.dtype), matrix, precision="highest")


class Balanced(NamedTuple):
    """Moments in a unit that brings them near 1, where their powers stay within a float's range."""

    values: Array
    uncertainty: Array
    unit: Array
    """A power of two, so that the change of units rounds nothing."""


def balance(algebra: Algebra, given: Given) -> Balanced:
    """The moments of (v - origin - residue) / unit."""
    values, degrees, info = given.values, algebra.degrees, np.finfo(given.values.dtype)
    sizes = lax.div(floats.exponent_of(values), degrees)
    normal = abs(values) >= info.tiny
    exponent = jnp.max(sizes, where=normal, initial=info.minexp)
    exponent = jnp.where(exponent > info.minexp, exponent, 0)
    # A moment below the smallest float may have underflowed.
    both = jnp.stack([values, given.uncertainty + jnp.where(normal, 0, info.tiny)])
    values, uncertainty = floats.times_power_of_two(both, -exponent * degrees[None])
    uncertainty = jnp.minimum(uncertainty, _UNKNOWN)
    return Balanced(
        values, uncertainty, floats.power_of_two(exponent + given.exponent, values.dtype)
    )


def powers_of(algebra: Algebra, scale: Array) -> Array:
    """The scale, to the degree of each function."""
    return jnp.stack([scale**n for n in range(algebra.degrees.max() + 1)])[algebra.degrees]


def in_frame(
    algebra: Algebra, moments: Array, uncertainty: Array, mean: Array, scale: Array
) -> tuple[Array, Array]:
    """The moments of (v - mean) / scale, and how far the rounding of the raw ones moves each."""
    matrix, raw = shift_matrix(algebra, mean), monomial_moments(algebra, moments)
    units = powers_of(algebra, scale)
    uncertainty = abs(raw) * (jnp.finfo(raw.dtype).eps / 2) + apply(
        abs(algebra.to_monomials), uncertainty
    )
    return apply(matrix, raw) / units, lax.stop_gradient(apply(abs(matrix), uncertainty) / units)


def is_erased(target: Array, rounding: Array) -> Array:
    """Whether rounding has left standardised moments meaningless, or out of range."""
    return ~jnp.all(rounding / jnp.maximum(1, abs(target)) <= MOST_ROUNDING)


def standardise(
    basis: Basis, given: Given, valid: Any, scale: Any = 1.0, support: Array | None = None
) -> Standard:
    """Shift to mean 0 and scale to variance 1; ``scale`` serves where no variance is given.

    ``support`` is measured from the origin. A failed problem is replaced by a Gaussian one, so
    that it sends no NaN into a derivative.
    """
    algebra, dtype = algebra_of(basis), given.values.dtype
    spread, scale = jnp.ones(basis.dim, dtype), lax.stop_gradient(jnp.asarray(scale, dtype))
    if algebra is None:
        status = first_failure((jnp.logical_not(valid), Status.INVALID_ARGUMENT))
        scale, target = jnp.where(valid, scale, 1), jnp.where(valid, given.values, 0)
        return Standard(given.residue, scale, target, spread, status)
    moments, uncertainty, unit = balance(algebra, given)
    fixed = lax.stop_gradient(moments)
    mean, negative, erased = algebra.mean_of(fixed), jnp.bool_(False), jnp.bool_(False)
    if basis.order > 1:
        variances = mean_and_variances(basis, fixed)[1]
        noise = 2 * jnp.finfo(dtype).eps * jnp.sum(mean**2) + apply(algebra.variances, uncertainty)
        negative = jnp.any(variances <= 0)
        at_rest = jnp.all(fixed == 0) & jnp.all(given.shift == 0)
        erased = negative & jnp.all(variances > -noise) & ~at_rest
        width = jnp.sqrt(variances.mean())
        scale, spread = unit * width, jnp.sqrt(variances) / width
    else:
        width = scale / unit
    target, rounding = in_frame(algebra, fixed, uncertainty, mean, width)
    place = given.residue + unit * mean
    bounds = None if support is None else (support - place[:, None]) / scale
    realizable, nearly = is_realizable(algebra, target, rounding, bounds)
    gaussian = algebra.gaussian.astype(dtype)
    # A Gaussian borders on the moments that have no solution, and rounding must not push it over.
    change = jnp.where(jnp.all(abs(gaussian - target) <= 2 * rounding), gaussian - target, 0)
    relative = jnp.max(rounding / jnp.maximum(1, abs(target)))
    doubtful = ~realizable & nearly & ~negative & (relative > EXACT_ENOUGH) & ~given.unrealizable
    realizable &= ~given.unrealizable
    exact = given.covariance is None
    status = first_failure(
        (jnp.logical_not(valid), Status.INVALID_ARGUMENT),
        (erased | (is_erased(target, rounding) & ~negative), Status.MOMENTS_ROUNDED),
        (
            doubtful & exact,
            Status.PRECISION_LIMIT if dtype == np.float32 else Status.MOMENTS_ROUNDED,
        ),
        (negative | (~realizable & exact), Status.UNREALIZABLE),
        (is_misplaced(given, scale), Status.PRECISION_LIMIT),
    )
    ok = status == Status.OK
    mean, width, spread = jnp.where(ok, mean, 0), jnp.where(ok, width, 1), jnp.where(ok, spread, 1)
    target = in_frame(algebra, jnp.where(ok, moments, gaussian), uncertainty, mean, width)[0]
    # A constant spread gives every problem of a batch the same first grid.
    spread = jnp.ones(1, dtype) if basis.dim == 1 else spread
    place, scale = jnp.where(ok, place, 0), jnp.where(ok, scale, 1)
    target += jnp.where(ok, change, 0)
    return Standard(place, scale, target, spread, status, relative, realizable)


def is_misplaced(given: Given, scale: Array) -> Array:
    """Whether even the origin and its residue together cannot say where the density lies."""
    return jnp.any(jnp.finfo(scale.dtype).eps / 2 * abs(given.residue) > MOST_ROUNDING * scale)


def is_realizable(
    algebra: Algebra, target: Array, rounding: Array, bounds: Array | None
) -> tuple[Array, Array]:
    """Whether squares have positive means, also when weighted by the distance to a bound.

    In one dimension these are the conditions of Hamburger, Stieltjes and Hausdorff, and suffice.
    In more they are only necessary. The second answer allows for errors of size ``rounding``.
    """
    raw, dim = monomial_moments(algebra, target), algebra.powers.shape[1]
    order = int(algebra.degrees.max())
    uncertainty = apply(abs(algebra.to_monomials), rounding) + 4 * jnp.finfo(raw.dtype).eps * abs(
        raw
    )

    def positive(roots: Any, *terms: tuple[Any, Any]) -> Array:
        """For the weight that is the sum of these (coefficient, monomial)."""
        tables = [(c, algebra.products(roots, tuple(factor))) for c, factor in terms]
        table: Any = sum(c * t.reshape(-1, raw.size).astype(raw.dtype) for c, t in tables)
        matrix = apply(table, raw).reshape(len(roots), -1)
        # Errors that are each within this, relative to the diagonal, move no eigenvalue further.
        slack = len(roots) * jnp.diag(apply(abs(table[:: len(roots) + 1]), uncertainty))
        return jax.vmap(is_positive_definite)(jnp.stack([matrix, matrix + slack]))

    good = positive(algebra.roots, (1, [0] * dim))
    if bounds is None:
        return good[0], good[1]
    odd, even = (
        [(powers,) for powers in monomials((order - used) // 2 * algebra.complete, dim)]
        for used in (1, min(2, order))
    )
    for step, (low, high) in zip(np.eye(dim, dtype=int), bounds, strict=True):
        # A bound so far off that its square overflows is as good as none.
        low, high = (jnp.where(abs(x) < 1e15, x, jnp.sign(x) * jnp.inf) for x in (low, high))
        good &= (low == -jnp.inf) | positive(odd, (1, step), (-low, 0 * step))
        good &= (high == jnp.inf) | positive(odd, (high, 0 * step), (-1, step))
        if order > 1 and (algebra.complete or order > 2):
            between = (low + high, step), (-low * high, 0 * step), (-1, 2 * step)
            good &= jnp.isinf(high - low) | positive(even, *between)
    return good[0], good[1]


def custom_units(deviations: Array, shares: Array) -> tuple[Array, Array]:
    """The typical size of each custom function, and whether one is lost below a float's range."""
    units = floats.root_mean_square(deviations, shares)
    lost = units < floats.usable_range(units.dtype)[0]
    return jnp.where(units > 0, units, 1), lost.any()


def is_lopsided(basis: Basis, target: Array, tolerance: float) -> Array | bool:
    """Whether an even top order has odd moments, which a far, light peak can then supply."""
    algebra = algebra_of(basis)
    if algebra is None:
        return True
    odd = algebra.degrees % 2 == 1
    return (basis.order % 2 == 0) & jnp.any(odd & (abs(target) > tolerance))
