"""The user's moments: checking them, and taking their units out before they are rounded."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from kacjax.closure import floats
from kacjax.closure.basis import MAX_ORDER, Algebra, Basis, algebra_of
from kacjax.closure.linear import is_positive_definite, propagated
from kacjax.core import checks

EXACT_ENOUGH = 1e-12
"""Moments this close to the limit of realizability count as lying on it."""


class Given(NamedTuple):
    """The moments of (v - origin - residue) / 2^exponent."""

    values: Any
    uncertainty: Any
    """How far each may be off, besides its own rounding."""
    exponent: Any
    origin: Any
    residue: Any
    """The part of the point that is too fine for ``origin`` to hold."""
    shift: Any
    """origin - center, for the multipliers, which are those of H(v - center)."""
    unrealizable: Any
    """Whether doubles have shown that no density has these moments."""
    covariance: Any = None
    """Of the values, if they have errors."""


def as_moments(moments: Any, basis: Any) -> tuple[Any, Basis, Any]:
    """The moments, their basis (by default powers in one dimension), and whether they are valid."""
    moments = checks.as_real("moments", moments, ndim=1)
    if basis is None:
        if not 1 <= moments.size <= MAX_ORDER[1]:
            raise ValueError(f"moments must hold 1 to {MAX_ORDER[1]} values, got {moments.size}")
        basis = Basis.polynomials(moments.size)
    if not isinstance(basis, Basis):
        raise ValueError(f"basis must be a Basis, such as Basis.moment_set(14); got {basis!r}")
    if moments.size != basis.size:
        raise ValueError(
            f"moments must hold the {basis.size} means of this basis, without the mass; "
            f"got {moments.size}"
        )
    return moments, basis, checks.finite("moments", moments)


def as_given(
    moments: Any, basis: Any, center: Any, dtype: Any = None, covariance: Any = None
) -> tuple[Given, Basis, Any]:
    """A user's moments about ``center`` in ``dtype``, their basis, and whether they are valid.

    Concrete moments of polynomials are first centred and scaled in doubles.
    """
    if isinstance(moments, Given):
        return moments, *as_moments(moments.values, basis)[1:]
    dtype = dtype or checks.dtype_of(moments)
    values, basis, valid = as_moments(moments, basis)
    center = checks.as_real("center", center, ndim=(0, 1))
    if center.shape not in ((), (basis.dim,)):
        raise ValueError(
            f"center must be a number or have {basis.dim} components, got {center.size}"
        )
    valid &= checks.finite("center", center)
    algebra, precision = algebra_of(basis), _precision_of(moments)
    if covariance is not None:
        covariance, sound = _as_covariance(covariance, basis.size)
        valid &= sound
    uncertainty: Any = np.zeros(basis.size)
    mean, exponent, unrealizable = np.zeros(basis.dim), 0, False
    if checks.is_traced(values):
        if precision.bits < np.finfo(dtype).bits:
            sizes, tiny = abs(lax.stop_gradient(values)), float(precision.tiny)
            uncertainty = jnp.where(sizes < tiny, tiny, sizes * float(precision.eps / 2))
    elif algebra is None:
        floats.require_size("the largest moment", abs(values).max(), dtype)
    else:
        mean = algebra.mean_of(values)
        values, uncertainty, exponent = central_moments(algebra, values, precision)
        if covariance is not None:
            covariance = _central_covariance(algebra, covariance, mean, exponent)
        unrealizable = _is_unrealizable(algebra, values, uncertainty)
        if basis.order > 1:
            variance = max(algebra.variances[0] @ values, 0)
            floats.require_size("the density's width", np.ldexp(variance**0.5, exponent), dtype)
    origin, residue, shift = _origin(center, mean, dtype)
    values, uncertainty = floats.rounded(values, dtype), floats.rounded(uncertainty, dtype)
    given = Given(
        values, uncertainty, np.int32(exponent), origin, residue, shift, np.bool_(unrealizable)
    )
    if covariance is not None:
        given = given._replace(covariance=floats.rounded(covariance, dtype))
    return given, basis, valid


def without_units(moments: Any, dtype: Any) -> tuple[Given, int]:
    """From doubles in one dimension: the moments of (v - mean) / 2^exponent, and the exponent."""
    moments, basis, _ = as_moments(moments, None)
    algebra, zero = algebra_of(basis), np.zeros(1, dtype)
    assert algebra is not None
    values, uncertainty, exponent = central_moments(algebra, moments, np.finfo(float))
    unrealizable = np.bool_(_is_unrealizable(algebra, values, uncertainty))
    values, uncertainty = floats.rounded(values, dtype), floats.rounded(uncertainty, dtype)
    return Given(values, uncertainty, np.int32(0), zero, zero, zero, unrealizable), exponent


def _as_covariance(covariance: Any, size: int) -> tuple[Any, Any]:
    """A user's matrix, or vector of variances, as a matrix; and whether it is valid."""
    matrix = checks.as_real("covariance", covariance, ndim=(1, 2))
    if matrix.shape not in ((size,), (size, size)):
        raise ValueError(
            f"covariance must be {size} variances or a {size} x {size} matrix, "
            f"got shape {matrix.shape}"
        )
    traced = checks.is_traced(matrix)
    xp: Any = jnp if traced else np
    valid = checks.finite("covariance", matrix)
    matrix = xp.diag(matrix) if matrix.ndim == 1 else matrix
    valid &= checks.non_negative("covariance's diagonal", matrix.diagonal())
    fixed = lax.stop_gradient(matrix) if traced else matrix
    sizes = xp.sqrt(xp.where(fixed.diagonal() > 0, fixed.diagonal(), 1))
    # The slack admits a singular matrix that was computed in float32.
    correlations, slack = fixed / sizes[:, None] / sizes[None], 1e-5 * size
    symmetric = abs(correlations - correlations.T).max() <= slack
    correlations = correlations + slack * np.eye(size, dtype=matrix.dtype)
    if traced:
        valid &= symmetric & is_positive_definite(correlations)
    elif not (symmetric and np.linalg.eigvalsh(correlations)[0] > 0):
        raise ValueError("covariance must be symmetric and positive semi-definite")
    return (matrix + matrix.T) / 2, valid


def _central_covariance(algebra: Algebra, covariance: Any, mean: np.ndarray, exponent: int) -> Any:
    """The covariance of what :func:`central_moments` gives, with the mean held as it is."""
    matrix = algebra.shift(np.ldexp(mean, -exponent)) @ algebra.to_monomials
    matrix = np.ldexp(matrix, -exponent * algebra.degrees[None])
    if not checks.is_traced(covariance):
        return matrix @ covariance @ matrix.T
    matrix = floats.rounded(matrix, covariance.dtype)
    return propagated(matrix, covariance)


def _precision_of(moments: Any) -> Any:
    """That of the floats which the moments came in."""
    dtype = (jnp.asarray(moments) if checks.is_traced(moments) else np.asarray(moments)).dtype
    return np.finfo(dtype if dtype.kind == "f" and dtype.itemsize < 8 else float)


def central_moments(
    algebra: Algebra, moments: np.ndarray, precision: Any
) -> tuple[np.ndarray, np.ndarray, int]:
    """In doubles: the moments of (v - mean) / 2^exponent, their uncertainty, and the exponent."""
    sizes = (np.frexp(moments)[1] // algebra.degrees)[moments != 0]
    exponent = int(sizes.max()) if sizes.size else 0
    powers = -exponent * algebra.degrees
    # A moment that is 0, or nearly, may have underflowed.
    least = np.minimum(powers + precision.minexp, 64)
    underflow = np.where(abs(moments) < float(precision.tiny), np.ldexp(1.0, least), 0)
    moments = np.ldexp(moments, powers)
    matrix = algebra.shift(algebra.mean_of(moments))
    raw = algebra.to_monomials @ moments
    raw[0] = 1
    uncertainty = abs(raw) * float(precision.eps / 2) + abs(algebra.to_monomials) @ underflow
    return matrix @ raw, abs(matrix) @ uncertainty, exponent


def _is_unrealizable(algebra: Algebra, central: np.ndarray, uncertainty: np.ndarray) -> bool:
    """Whether precise moments leave a square without a positive mean, as those of two points do."""
    variance = max(algebra.variances[0] @ central, 0)
    units = variance ** (algebra.degrees / 2)
    if not units[-1] > 0 or np.any(uncertainty > EXACT_ENOUGH * np.maximum(units, abs(central))):
        return False
    raw = algebra.to_monomials @ central
    raw[0] = 1
    matrix = algebra.squares @ raw
    sizes = np.sqrt(abs(matrix.diagonal()))
    return bool(sizes.min() == 0 or np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))[0] < 1e-15)


def _origin(center: Any, mean: np.ndarray, dtype: Any) -> tuple[Any, Any, Any]:
    """The origin, residue and shift of moments that are taken about center + mean."""
    traced = checks.is_traced(center)
    point = mean if traced else center + mean
    most = floats.usable_range(dtype)[1]
    checks.require("center + mean", point, f"within {most:.0e} in {dtype}", lambda x: abs(x) < most)
    origin = floats.rounded(point, dtype)
    if traced:
        residue = floats.rounded(mean - origin, dtype)
        return center.astype(dtype) + origin, residue, origin
    shift = origin - center
    return origin, floats.rounded(mean - shift, dtype), floats.rounded(shift, dtype)
