"""A quantile function as a table of polynomials, for many draws from one law.

The idea and the measure of error are those of Derflinger, Hörmann and Leydold's numerical
inversion. The line is cut into pieces. On each, x is interpolated as a polynomial in u = F(x), and
a piece is halved until its *u-error* |F(x(u)) - u| is within the tolerance.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from kacjax.core import checks
from kacjax.core.loops import take
from kacjax.core.status import Status, first_failure
from kacjax.sampling.inversion import Curve, Quantiles, as_levels, exact_quantile

_DEGREE = 5
_NODES = (1 - np.cos(np.linspace(0, np.pi, _DEGREE + 1))) / 2
"""Chebyshev's points on [0, 1]: where F is read in each piece."""
_PROBES = (0.25, 0.5, 0.75)
"""Where the error is measured between each two nodes."""
_MARGIN = 0.7
"""The share of the tolerance allowed at the probes, since the error may peak between them."""
_TAIL = 0.25
"""The probability cut from each tail, as a share of the tolerance."""
_MAX_PIECES = 2**20


class QuantileTable(NamedTuple):
    """What :func:`quantile_table` returns. It is a pytree, so it can pass through ``jit``."""

    starts: Array
    """The u at which each piece begins; infinite for a piece that is not in use."""
    rows: Array
    """For each piece: 1 / its probability, then the coefficients of x in the share of that."""
    u_error: Array
    """The largest u-error that was measured, or the probability of a cut tail if that is more."""
    status: Array
    """If it is not OK, every quantile is NaN."""

    def quantile(self, u: ArrayLike) -> Quantiles:
        """Points x with F(x) within the tolerance of ``u``, which has any shape."""
        return _look_up(self, as_levels(u).astype(self.starts.dtype))


def quantile_table(
    cdf: Curve,
    tolerance: ArrayLike | None = None,
    *,
    guess: ArrayLike = 0.0,
    pieces: int = 512,
    dtype: DTypeLike | None = None,
) -> QuantileTable:
    """Tabulate the inverse of a continuous distribution function.

    A quantile then costs one search and one polynomial, where :func:`exact_quantile` calls ``cdf``
    several times. It is differentiable in ``u`` and in what ``cdf`` closes over.

    Args:
        cdf: A distribution function on the whole line, elementwise and differentiable.
        tolerance: The largest u-error, ``abs(cdf(x) - u)``. The default is 1e-10 in float64, and
            1e-6 in float32, which allows no less.
        guess: A point at which to start looking for the two tails.
        pieces: The most polynomials. If that is too few, the status is ``PRECISION_LIMIT``.
        dtype: float32 or float64; by default the widest that JAX is set to.

    >>> import jax, kacjax as kj
    >>> table = kj.sampling.quantile_table(jax.scipy.stats.norm.cdf)
    >>> round(float(table.quantile(0.975).values), 3)
    1.96
    """
    dtype = checks.float_dtype(dtype)
    default, least = (1e-10, 2e-15) if dtype == np.float64 else (1e-6, 1e-6)
    tolerance = checks.as_real("tolerance", default if tolerance is None else tolerance)
    allowed = f"between {least:g} and 0.01 in {dtype}"
    valid = checks.require("tolerance", tolerance, allowed, lambda x: (x >= least) & (x <= 0.01))
    guess = checks.as_real("guess", guess)
    valid &= checks.finite("guess", guess)
    pieces = checks.as_count("pieces", pieces, 2, _MAX_PIECES)
    cdf = checks.as_function("cdf", cdf)
    return _build(cdf, tolerance.astype(dtype), guess.astype(dtype), valid, pieces)


class _Mesh(NamedTuple):
    knots: Array  # the ends of the pieces, rising; those to spare repeat the last
    errors: Array
    curved: Array  # whether each piece has a polynomial, and not a straight line


@partial(jax.jit, static_argnames="pieces")
def _build(cdf: Curve, tolerance: Array, guess: Array, valid: Array, pieces: int) -> QuantileTable:
    def law(x: Array) -> Array:
        return jnp.asarray(cdf(x), x.dtype)

    tolerance = lax.stop_gradient(tolerance)
    tails = jnp.stack([_TAIL * tolerance, 1 - _TAIL * tolerance])
    ends = lax.stop_gradient(exact_quantile(tails, cdf, guess).values)
    mesh = _refine(lambda x: lax.stop_gradient(law(x)), ends, _MARGIN * tolerance, pieces)
    # The knots are held fixed, so a derivative of the table is that of F at its nodes.
    levels = law(_nodes_of(mesh.knots))
    starts, masses = levels[0], levels[-1] - levels[0]
    rows = jnp.stack([_reciprocal(masses), *_fit(mesh.knots, levels, mesh.curved)], axis=1)
    u_error = jnp.max(jnp.stack([mesh.errors.max(), levels[0, 0], 1 - levels[-1, -1]]))
    status = first_failure(
        (jnp.logical_not(valid), Status.INVALID_ARGUMENT),
        (~jnp.isfinite(ends).all() | ~jnp.isfinite(levels).all(), Status.NON_FINITE),
        ((jnp.diff(levels, axis=0) < -tolerance).any(), Status.NOT_MONOTONE),
        (~(u_error <= tolerance), Status.PRECISION_LIMIT),
    )
    starts = jnp.where(mesh.knots[:-1] < mesh.knots[-1], starts, jnp.inf)
    return QuantileTable(starts, rows, lax.stop_gradient(u_error), status)


def _refine(cdf: Curve, ends: Array, tolerance: Array, pieces: int) -> _Mesh:
    """Halve every piece whose error is too large, until none is left or there is no room."""

    def to_halve(mesh: _Mesh) -> Array:
        left, right = mesh.knots[:-1], mesh.knots[1:]
        middle = (left + right) / 2
        wanted = (mesh.errors > tolerance) & (middle > left) & (middle < right)
        return wanted & (jnp.cumsum(wanted) <= jnp.sum(left == right))

    def halve(mesh: _Mesh) -> _Mesh:
        middles = jnp.where(to_halve(mesh), (mesh.knots[:-1] + mesh.knots[1:]) / 2, ends[1])
        return _measure(cdf, jnp.sort(jnp.concatenate([mesh.knots, middles]))[: pieces + 1])

    knots = jnp.full(pieces + 1, ends[1]).at[0].set(ends[0])
    untried = jnp.full(pieces, jnp.inf, ends.dtype)
    start = _Mesh(knots, untried, jnp.zeros(pieces, bool))
    return lax.while_loop(lambda mesh: to_halve(mesh).any(), halve, start)


def _measure(cdf: Curve, knots: Array) -> _Mesh:
    """Each piece's u-error, under the better of its polynomial and a straight line."""
    x = _nodes_of(knots)
    levels = cdf(x)
    masses = levels[-1] - levels[0]
    u = jnp.concatenate([levels[:-1] + share * jnp.diff(levels, axis=0) for share in _PROBES])
    coefficients = [c[None] for c in _fit(knots, levels, jnp.ones(masses.shape, bool))]
    probed = _horner(coefficients, (u - levels[:1]) / masses[None])
    below, above = (jnp.tile(side, (len(_PROBES), 1)) for side in (x[:-1], x[1:]))
    in_order = ((probed >= below) & (probed <= above)).all(axis=0)
    errors = abs(cdf(probed) - u).max(axis=0)
    # A line stays within its piece, so it errs by at most the piece's probability.
    curved = in_order & (errors < masses)
    return _Mesh(knots, jnp.where(curved, errors, abs(masses)), curved)


def _nodes_of(knots: Array) -> Array:
    """Shape (nodes, pieces)."""
    inner = [knots[:-1] + float(node) * jnp.diff(knots) for node in _NODES[1:-1]]
    return jnp.stack([knots[:-1], *inner, knots[1:]])


def _fit(knots: Array, levels: Array, curved: Array) -> list[Array]:
    """The coefficients of x in powers of t, the share of a piece's probability that lies below."""
    nodes = jnp.broadcast_to(jnp.asarray(_NODES[:, None], knots.dtype), levels.shape)
    t = jnp.where(
        curved[None], (levels - levels[:1]) * _reciprocal(levels[-1:] - levels[:1]), nodes
    )
    differences, newton = nodes, []
    for order in range(1, _DEGREE + 1):
        differences = jnp.diff(differences, axis=0) / (t[order:] - t[:-order])
        newton.append(differences[0])
    # Multiply out Newton's form, from its innermost bracket.
    powers = [newton[-1]]
    for n in range(_DEGREE - 1, 0, -1):
        raised = [newton[n - 1], *powers]
        powers = [a - t[n] * b for a, b in zip(raised, powers, strict=False)] + raised[-1:]
    return [knots[:-1], *(jnp.diff(knots) * coefficient for coefficient in powers)]


def _reciprocal(masses: Array) -> Array:
    """It and its derivative are finite, also for a piece with no probability to speak of."""
    return 1 / jnp.maximum(masses, np.finfo(masses.dtype).eps ** 2)


def _horner(coefficients: list[Array], t: Array) -> Array:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * t + coefficient
    return value


@jax.jit
def _look_up(table: QuantileTable, u: Array) -> Quantiles:
    size, columns = table.rows.shape
    depth = (size - 1).bit_length()
    starts = jnp.pad(table.starts, (0, 2**depth - size), constant_values=jnp.inf)
    piece = jnp.zeros(u.shape, np.uint32)
    for step in np.uint32(1) << np.arange(depth, dtype=np.uint32)[::-1]:
        piece |= jnp.where(take(starts, piece | step) <= u, step, np.uint32(0))
    scale, *coefficients = (take(table.rows[:, n], piece) for n in range(columns))
    x = _horner(coefficients, jnp.clip((u - take(starts, piece)) * scale, 0, 1))
    inside = (u > 0) & (u < 1)
    status = jnp.where(inside.all(), table.status, jnp.int32(Status.INVALID_ARGUMENT))
    return Quantiles(jnp.where(inside & (table.status == Status.OK), x, jnp.nan), status)
