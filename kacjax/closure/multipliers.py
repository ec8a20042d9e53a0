"""The multipliers in the user's units, where they may be beyond the range of a float32."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.closure import floats
from kacjax.closure.basis import Basis, algebra_of
from kacjax.closure.linear import apply
from kacjax.closure.moments import powers_of, shift_matrix
from kacjax.core import checks
from kacjax.core.status import nan_where_failed


class Multipliers(NamedTuple):
    """The coefficients of H(v - center), which are significands x 2^exponents."""

    values: Array
    """NaN where they are out of range."""
    significands: Array
    exponents: Array

    def widest(self) -> Any:
        """The values; as NumPy doubles, if they are concrete and only doubles can hold them."""
        if checks.is_traced(self) or self.values.dtype == np.float64:
            return self.values
        if np.array_equal(
            np.isnan(np.asarray(self.values)), np.isnan(np.asarray(self.significands))
        ):
            return self.values
        with np.errstate(over="ignore"):
            return np.ldexp(np.asarray(self.significands, float), np.asarray(self.exponents))


def in_user_units(
    basis: Basis, multipliers: Array, mean: Array, scale: Array, status: Array
) -> Multipliers:
    """From the coefficients of H((v - center - mean) / scale). NaN unless the status is OK."""
    algebra = algebra_of(basis)
    if algebra is None:
        values = nan_where_failed(status, multipliers)
        return Multipliers(values, values, jnp.zeros(basis.size, np.int32))
    exponent = floats.exponent_of(scale)
    shrink = floats.power_of_two(-exponent, scale.dtype)
    multipliers /= powers_of(algebra, scale * shrink)
    mean = jnp.where(status == 0, mean * shrink, 0)
    significands = apply(algebra.to_monomials.T, apply(shift_matrix(algebra, mean).T, multipliers))
    exponents = -exponent * algebra.degrees
    values = floats.times_power_of_two(significands, exponents)
    # One that underflows would pass for 0, although its term in the exponent is not small.
    fits = jnp.isfinite(values) & (exponents > np.finfo(scale.dtype).minexp + 12)
    values = nan_where_failed(status, jnp.where(fits, values, jnp.nan))
    return Multipliers(values, nan_where_failed(status, significands), exponents)
