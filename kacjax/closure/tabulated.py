"""A closure's integrals from a table of moments, for an exponent that is a polynomial."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import symmetry, tables, tensor_sums
from kacjax.closure.basis import Basis, algebra_of, monomials
from kacjax.closure.dual import Sums
from kacjax.closure.grid import Grid
from kacjax.closure.linear import apply
from kacjax.closure.transport import Transport, cost_polynomials, transport_power

_HIGHEST_ORDER = 4
"""Above it, too many digits are lost between plain powers and Hermite functions."""


class Tabulated(NamedTuple):
    """The integrals on a tensor grid."""

    basis: Basis
    target: Array
    transport: Transport | None
    grid: Grid
    method: tables.Sums

    def sums(self, multipliers: Array) -> Sums:
        """Their derivatives of any order come from the same pass over the grid."""
        basis, algebra = self.basis, algebra_of(self.basis)
        assert algebra is not None
        to_powers = algebra.to_hermite @ algebra.from_monomials
        to_powers = to_powers[:, symmetry.in_plane(basis, basis.order)].astype(multipliers.dtype)
        # Here a matrix product is many times faster than ``apply``, whose Hessian is tiny sums.
        polynomials = [jnp.matmul(multipliers[None], to_powers, precision="highest")]
        orders = [basis.order]
        if self.transport is not None:
            orders.append(transport_power(basis))
            costs = cost_polynomials(basis, self.transport)
            polynomials.append(-costs[:, symmetry.in_plane(basis, orders[-1])])
        terms = tables.Terms(self.method, symmetry.axes_of(basis), tuple(orders))
        grid = symmetry.with_measure(basis, self.grid)
        table, scaling = tables.table(terms, 0, grid, *polynomials)
        totals = table[:, 0]
        at_target = jnp.sum(multipliers * apply(algebra.to_hermite, self.target))
        inverse_participation = lax.stop_gradient(scaling.squares / totals / totals)
        return Sums(jnp.log(totals) + scaling.top - at_target, inverse_participation)


def method_for(basis: Basis, dtype: np.dtype, transport: bool, first: bool) -> tables.Sums | None:
    """How to sum a basis without a prior; None if it must be done point by point.

    The ``first`` attempt may use a way that fails on a sharp density, since the rounds that follow
    do not. In one dimension only that attempt gains, as its problems share their nodes.
    """
    doubles = dtype == np.float64
    if algebra_of(basis) is None or basis.order > _HIGHEST_ORDER or (transport and not doubles):
        return None
    if not first:
        return tensor_sums.in_any_range if basis.dim > 1 else None
    if symmetry.axes_of(basis) == 3 and doubles and not _couples_three_axes(basis, transport):
        return tensor_sums.by_pairs
    return tensor_sums.in_any_range if transport else tensor_sums.from_the_origin


def _couples_three_axes(basis: Basis, transport: bool) -> bool:
    algebra = algebra_of(basis)
    assert algebra is not None
    used = np.array(monomials(basis.order, 3))[algebra.from_monomials.any(axis=0)]
    return bool(used.all(axis=1).any()) or (transport and transport_power(basis) > 4)
