"""Moments that have errors.

With a covariance Sigma, the density maximises its entropy less chi^2 / 2, where chi^2 measures its
moments against the given ones. That adds lambda . Sigma lambda / 2 to the dual.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import search
from kacjax.closure.attempt import Problem, Search
from kacjax.closure.basis import Basis, algebra_of
from kacjax.closure.family import Family
from kacjax.closure.linear import apply, propagated, solve
from kacjax.closure.settings import Settings
from kacjax.core.loops import select

_FALSE_ALARMS = 1e-6
_MOST_DEVIATIONS = 4
_UNKNOWN = 1e30
"""A variance that leaves a moment no say, and its multiplier at 0."""


def is_rejected(family: Family, found: Search) -> Array:
    """Whether the density is further from the given moments than their errors can explain."""
    half_square = family.frozen().dual(found.grid).penalty(found.multipliers)
    return 2 * half_square > _largest_square(family.basis.size)


def _largest_square(degrees_of_freedom: int) -> float:
    from scipy.special import chdtri

    return float(chdtri(degrees_of_freedom, _FALSE_ALARMS))


def _chi_square(misfits: Array, covariance: Array, tolerance: float) -> Array:
    """No error counts as less than the tolerance, so the covariance may be singular."""
    floor = tolerance**2 * jnp.eye(len(misfits), dtype=misfits.dtype)
    return abs(jnp.sum(misfits * solve(covariance + floor, misfits, ridge=len(misfits))))


def may_be_gaussian(family: Family) -> bool:
    """Whether there are errors, and moments above the second that they may account for."""
    plain = algebra_of(family.basis) is not None and family.log_prior is None
    return family.covariance is not None and plain and family.basis.order > 2


def _higher(basis: Basis) -> np.ndarray:
    algebra = algebra_of(basis)
    assert algebra is not None
    return algebra.degrees > 2


def or_gaussian(
    problem: Problem, box: Array, found: Search, skip: Array, settings: Settings
) -> tuple[Problem, Search]:
    """In place of a failed first attempt, the fit of orders 1 and 2, if it explains the others.

    A Gaussian lies on the border of the moments that have no maximum-entropy density. Its sampled
    moments fall beyond that border, or ask for a far peak, by their noise alone.
    """
    family, higher = problem.family, _higher(problem.family.basis)
    assert family.covariance is not None
    vague = family.covariance + np.diag(_UNKNOWN * higher).astype(box.dtype)
    lower = problem._replace(family=family._replace(covariance=vague))
    start = jnp.where(higher, 0, family.gaussian(jnp.ones_like(family.origin)))
    gaussian = search.first_attempt(lower, box, start, skip | found.solved, settings)
    # At the dual's minimum the misfit is -Sigma lambda.
    covariance, misfits = lax.stop_gradient((family.covariance, apply(vague, gaussian.multipliers)))
    errors = jnp.sqrt(abs(covariance.diagonal()))
    fits = jnp.all(~higher | (abs(misfits) <= _MOST_DEVIATIONS * errors + settings.tolerance))
    # Errors that are correlated can rule out together what each of them allows.
    fits &= _chi_square(misfits, covariance, settings.tolerance) <= _largest_square(len(higher))
    chosen = fits & gaussian.solved & ~found.solved & ~skip
    gaussian = gaussian._replace(steps=found.steps + gaussian.steps)
    family = family._replace(covariance=jnp.where(chosen, vague, family.covariance))
    return problem._replace(family=family), select(chosen, gaussian, found)


def conditioned(family: Family, jacobian: Array, covariance: Array) -> Array:
    """The covariance of the functions that the optimiser sees, given d target / d moments."""
    outer = lax.stop_gradient(jnp.matmul(family.conditioner(), jacobian, precision="highest"))
    return propagated(outer, covariance)
