"""From checked arguments to a :class:`Solution`: pose the problem, search, and conclude."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.closure import grid as grids
from kacjax.closure import moments as raw
from kacjax.closure import noise, search, symmetry
from kacjax.closure.attempt import Problem, Search
from kacjax.closure.basis import Basis, algebra_of
from kacjax.closure.family import Family
from kacjax.closure.given import Given
from kacjax.closure.linear import apply
from kacjax.closure.minimum import implicit
from kacjax.closure.multipliers import Multipliers, in_user_units
from kacjax.closure.settings import Settings
from kacjax.closure.solution import Solution
from kacjax.closure.transport import Transport, gaussian_points, transport_power
from kacjax.core import checks
from kacjax.core.derivatives import no_derivative
from kacjax.core.loops import select
from kacjax.core.status import Status, nan_where_failed


class Request(NamedTuple):
    """A user's arguments, checked, with velocities measured from ``given.origin``."""

    given: Given
    basis: Basis
    support: Array | None
    scale: Array
    valid: Any
    start: Array | None
    """Multipliers as the optimiser sees them."""
    log_prior: Any = None
    strength: Array | None = None
    """alpha C0, for the Wasserstein closure."""
    marginal: tuple[Array, Array] | None = None
    """The points and weights of g, unless it is the default."""


class _Posed(NamedTuple):
    problem: Problem
    standard: raw.Standard
    box: Array
    shift: Array


def solve(request: Request, settings: Settings) -> Solution:
    """The density that was asked for."""
    whole = _compiled_whole if checks.is_traced(request) else _in_stages
    solution, multipliers = whole(request, settings)
    return dataclasses.replace(solution, multipliers=multipliers.widest())


def _in_stages(request: Request, settings: Settings) -> tuple[Solution, Multipliers]:
    """Outside ``jit``, the code for hard problems is compiled only when one is met."""
    posed, found, hard = _begin(request, settings)
    if checks.is_traced(hard) or hard:
        found = _finish(posed.problem, found, settings)
    return _conclude(posed, found, settings)


_compiled_whole = jax.jit(_in_stages, static_argnums=1)
_finish = jax.jit(search.finish, static_argnums=2)


@partial(jax.jit, static_argnums=1)
def _begin(request: Request, settings: Settings) -> tuple[_Posed, Search, Array]:
    """The problem in standardised velocities, the first attempt at it, and whether it is hard."""
    posed = _pose(request, settings)
    skip = posed.standard.status != Status.OK
    found = search.first_attempt(posed.problem, posed.box, request.start, skip, settings)
    if noise.may_be_gaussian(posed.problem.family):
        problem, found = noise.or_gaussian(posed.problem, posed.box, found, skip, settings)
        posed = posed._replace(problem=problem)
    return posed, found, ~(found.solved | skip)


def _pose(request: Request, settings: Settings) -> _Posed:
    given, basis, support, scale, valid = request[:5]
    dtype = given.values.dtype
    bounds = whole = jnp.asarray([[-np.inf, np.inf]] * basis.dim, dtype)
    if support is not None:
        support = no_derivative("the support, or its center", support)
    standard = raw.standardise(basis, given, valid, scale, support)
    if support is not None:
        bounds = (support - standard.mean[:, None]) / standard.scale
        bounds = jnp.where(standard.status == Status.OK, bounds, whole)
    limits = symmetry.grid_limits(basis, bounds)
    box = grids.first_box(basis.order, standard.spread[: len(limits)], limits)
    origin, units = jnp.where(valid, given.origin, 0), abs(lax.stop_gradient(standard.target))
    family = Family(
        basis,
        origin,
        standard.scale,
        standard.target,
        jnp.maximum(1, units),
        request.log_prior,
        mean=standard.mean,
    )
    if not algebra_of(basis):
        family, standard = _with_custom_units(family, standard, box, settings)
    if request.strength is not None:
        term = request.strength, request.marginal
        term = jax.tree.map(lambda x: jnp.where(valid, x, 1), term)
        family = family._replace(transport=_transport(family, *term))
    if given.covariance is not None:

        def target(values: Array) -> Array:
            return raw.standardise(basis, given._replace(values=values), valid, scale).target

        jacobian = jax.jacfwd(target)(lax.stop_gradient(given.values))
        covariance = jnp.where(standard.status == Status.OK, given.covariance, 0)
        family = family._replace(covariance=noise.conditioned(family, jacobian, covariance))
    problem = Problem(family, limits, family.guess(standard.spread))
    return _Posed(problem, standard, box, given.shift)


def _with_custom_units(
    family: Family, standard: raw.Standard, box: Array, settings: Settings
) -> tuple[Family, raw.Standard]:
    """Measure a user's functions by their sizes under a Gaussian of the given scale."""
    x = grids.spanning(box, settings.nodes, settings.bounded).points()
    shares = jax.nn.softmax(-jnp.sum(x**2, axis=0) / 2)
    units, underflows = raw.custom_units(family.functions(x) - family.target[:, None], shares)
    rounded = (standard.status == Status.OK) & underflows
    status = jnp.where(rounded, jnp.int32(Status.MOMENTS_ROUNDED), standard.status)
    return family._replace(units=units), standard._replace(status=status)


def _transport(family: Family, strength: Array, marginal: Any) -> Transport:
    """The Wasserstein term in x. It follows the target's mean and width, as the frame does not."""
    basis, dtype = family.basis, strength.dtype
    mean, width = jnp.zeros(basis.dim, dtype), jnp.ones((), dtype)
    if algebra := algebra_of(basis):
        mean = algebra.mean_of(family.target)
        if basis.order > 1:
            width = jnp.sqrt(raw.mean_and_variances(basis, family.target)[1].mean())
    if marginal is None:
        standard_points, shares = (x.astype(dtype) for x in gaussian_points(basis))
        points = mean[:, None] + width * standard_points
    else:
        points, shares = family.standardised(marginal[0]), marginal[1]
    strength /= width ** transport_power(basis)
    return Transport(points, jnp.asarray(shares / shares.sum()), strength)


@partial(jax.jit, static_argnums=2)
def _conclude(posed: _Posed, found: Search, settings: Settings) -> tuple[Solution, Multipliers]:
    """The status, and the multipliers with their derivatives."""
    problem, standard = posed.problem, posed.standard
    family, searched = problem.family, standard.status == Status.OK
    status = search.cause_of_failure(problem, found, settings)
    if family.covariance is not None:
        beyond = jnp.where(found.solved, noise.is_rejected(family, found), ~standard.realizable)
        status = jnp.where(beyond, jnp.int32(Status.UNREALIZABLE), status)
    status = jnp.where(searched, status, standard.status)

    # A failed problem keeps a harmless state, so that it sends no NaN into a shared derivative.
    ok, plain = status == Status.OK, grids.spanning(posed.box, settings.nodes, settings.bounded)
    harmless = search.stored(family, plain, settings), posed.box, problem.guess
    grid, box, minimum = select(ok, (found.grid, found.box, found.multipliers), harmless)
    conditioned = implicit(family.dual(grid).value, minimum, ok)
    multipliers = apply(family.conditioner().T, conditioned)
    multipliers_of_v = in_user_units(
        family.basis, multipliers, posed.shift + standard.mean, standard.scale, status
    )
    solution = Solution(
        multipliers_of_v.values,
        nan_where_failed(standard.status, jnp.maximum(found.residual, standard.rounding)),
        jnp.where(searched, found.steps, 0),
        status,
        family,
        grid,
        grids.widened(box, problem.limits),
        conditioned,
    )
    return solution, multipliers_of_v
