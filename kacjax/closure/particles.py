"""Algorithm 1: equally weighted particles with given moments, from a stochastic gradient flow."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.closure import floats, linear
from kacjax.closure import moments as raw
from kacjax.closure.basis import Basis, algebra_of, as_columns, evaluate, public
from kacjax.closure.given import Given, as_given
from kacjax.closure.minimum import condition_number
from kacjax.closure.transport import as_strength, transport_cost
from kacjax.closure.weights import ENOUGH_STEPS, as_mask
from kacjax.core import checks, random
from kacjax.core.derivatives import no_derivative
from kacjax.core.status import Status, first_failure, nan_where_failed
from kacjax.core.variates import normals

_RELAXATION = 10
"""tau / dt."""
_TIME_STEP = 0.05
"""dt, over the time in which the mean curvature of log pi relaxes a particle."""
_LONGEST_MOVE = 0.5
_ROUNDINGS = 1e4
"""Where the finish stays within so many roundings of the moments, particles are not lacking."""


class Particles(NamedTuple):
    """Equally weighted particles with given moments."""

    velocities: Array
    """Shape (count,), or (count, dim). They are 0 where masked, and NaN unless status is OK."""
    residual: Array
    """The largest relative error in a standardised moment."""
    iterations: Array
    """The steps of the finish, after those of the SDE."""
    condition: Array
    """Of the matrix A. Inside ``jit`` it is computed only if it is used."""
    status: Array


def generate(
    key: Array,
    moments: ArrayLike,
    count: int,
    basis: Basis | None = None,
    *,
    mask: ArrayLike | None = None,
    alpha: ArrayLike = 1.0,
    c0: ArrayLike | None = None,
    g: ArrayLike | None = None,
    center: ArrayLike = 0.0,
    scale: ArrayLike | None = None,
    steps: int = 100,
    tolerance: float | None = None,
    max_steps: int = 500,
) -> Particles:
    """Particles that follow the Wasserstein-entropy closure, and whose own moments are exact.

    Args:
        key: A PRNG key.
        moments: The means of the basis functions. They set the precision.
        count: How many particles.
        basis: The functions H. The default is v, v^2, ... in one dimension.
        mask: Which of the particles are wanted, so that ``vmap`` can fill cells of different sizes.
        alpha: As in :func:`wasserstein`.
        c0: As in :func:`wasserstein`.
        g: ``count`` samples of the other marginal. The default is Gaussian.
        center: The moments are those of v - center.
        scale: As in :func:`maxent`. With a custom basis, particles that end over three times
            wider, narrower or further from ``center`` than this are ``UNRESOLVED``.
        steps: Steps of the SDE. They shape the law; the moments are exact after any number.
        tolerance: The largest ``residual`` that is OK: by default 1e-12, or 1e-5 in float32. The
            rounding of velocities far from 0 is allowed on top, up to 1%.
        max_steps: The limit on the steps of the finish.

    >>> import jax, kacjax as kj
    >>> v = kj.closure.generate(jax.random.key(0), [0.0, 1.0, 0.5, 2.5], 1000).velocities
    >>> round(float((v**3).mean()), 3)
    0.5
    """
    key = checks.as_key(key)
    given, basis, valid = as_given(moments, basis, center)
    dtype, count = given.values.dtype, checks.as_count("count", count, 1)
    if count * basis.dim < basis.size:
        raise ValueError(f"a count of {count} particles is too few for {basis.size} moments")
    mask = as_mask(mask, count)
    strength, strong = as_strength(basis, alpha, c0, dtype)
    scale, scaled = raw.as_scale(scale, dtype)
    if g is not None:
        g, shape = as_columns("g", g, basis.dim)
        if shape != (count,):
            raise ValueError(f"g must hold {count} velocities, got shape {shape}")
        g = jnp.where(mask[None], floats.relative(g, given.origin[:, None], dtype), 0)
        valid &= checks.finite("g", g)
    limits = checks.as_count("steps", steps, 0, 2**24), checks.as_count("max_steps", max_steps, 1)
    tolerance = raw.as_tolerance(tolerance, dtype, 1e-12, 1e-5)
    varied = given.values, given.origin, strength, scale, g
    values, origin, *inputs = no_derivative("the inputs of generate", varied)
    given, valid = given._replace(values=values, origin=origin), valid & strong & scaled
    return _generate(key, basis, given, *inputs, mask, valid, *limits, tolerance)


class Cloud(NamedTuple):
    """What stays fixed while particles move, in standardised velocities."""

    basis: Basis
    target: Array
    shares: Array
    """Each particle's weight in a mean: 1 / n, or 0 if it is masked."""
    scale: Array | None = None
    """For a custom basis, which cannot be standardised: its functions are of scale x."""
    units: Array | None = None
    """What those functions, and so ``target``, are divided by."""

    def functions(self, x: Array) -> Array:
        """H at each particle."""
        values = evaluate(self.basis, x if self.scale is None else self.scale * x)
        return values if self.units is None else values / self.units[:, None]

    def mean(self, values: Array) -> Array:
        """Of each row, over the particles."""
        return linear.apply(values, self.shares)

    def deficit(self, x: Array) -> Array:
        """mu - mu_t."""
        return self.mean(self.target[:, None] - self.functions(x))

    def error(self, x: Array) -> Array:
        """The largest relative error in a moment."""
        unit: Array | float = 1.0
        if self.scale is not None:
            unit = jnp.sqrt(self.mean(self.functions(x) ** 2)) + jnp.finfo(x.dtype).tiny
        return jnp.max(abs(self.deficit(x)) / jnp.maximum(unit, abs(self.target)))

    def is_misplaced(self, x: Array) -> Array:
        """Whether the particles are far from the standard frame, for which the SDE is set."""
        mean = self.mean(x)
        variance = self.mean((x - mean[:, None]) ** 2).mean()
        return (jnp.maximum(variance, 1 / variance) > 9) | (abs(mean).max() > 3)

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """grad H at each particle, as (size, dim, n), and the mean of its Laplacian."""

        def along(axis: np.ndarray) -> tuple[Array, Array]:
            tangent = jnp.broadcast_to(axis[:, None], x.shape)

            def slope(x: Array) -> Array:
                return jax.jvp(self.functions, (x,), (tangent,))[1]

            return jax.jvp(slope, (x,), (tangent,))

        slopes, bends = zip(*map(along, np.eye(len(x), dtype=x.dtype)), strict=True)
        return jnp.stack(slopes, axis=1), self.mean(sum(bends[1:], bends[0]))

    def matrix(self, slopes: Array) -> Array:
        """A = E[grad H . grad H], of (4.14)."""
        weighted = slopes * self.shares[None, None]
        return jnp.einsum("idn,jdn->ij", weighted, slopes, precision="highest")


def _field(slopes: Array, matrix: Array, change: Array) -> Array:
    """The smallest move that changes the moments by ``change``, to first order."""
    multipliers = linear.solve(matrix, change, ridge=2 * change.size)
    return jnp.sum(multipliers[:, None, None] * slopes, axis=0)


def _tamed(move: Array) -> Array:
    """Shorten the rare long moves, which a polynomial drift would otherwise amplify."""
    length = jnp.sqrt(jnp.sum(move**2, axis=0, keepdims=True))
    return move * (_LONGEST_MOVE / jnp.maximum(length, _LONGEST_MOVE))


def sde_step(cloud: Cloud, x: Array, w: Array, strength: Array, noise: Array) -> Array:
    """One Euler-Maruyama step of (4.10), with the multipliers of (4.13). W stays a sample of g."""
    slopes, laplacian = cloud.derivatives(x)
    matrix = cloud.matrix(slopes)
    pull = jax.grad(lambda x: transport_cost(cloud.basis, strength, x - w).sum())(x)
    balance = cloud.mean(jnp.sum(slopes * pull[None], axis=1)) - laplacian
    drift = _field(slopes, matrix, balance) - pull
    # The mean square of grad log pi is its mean curvature, which limits an explicit step.
    dt = _TIME_STEP / jnp.maximum(cloud.mean(drift**2).mean(), 1)
    relaxation = _field(slopes, matrix, cloud.deficit(x) / _RELAXATION)
    return x + _tamed(dt * drift + relaxation) + jnp.sqrt(2 * dt) * noise


def finish_step(cloud: Cloud, x: Array) -> Array:
    """The same flow without noise and with tau = dt: Newton's method on the particles."""
    slopes = cloud.derivatives(x)[0]
    return x + _tamed(_field(slopes, cloud.matrix(slopes), cloud.deficit(x)))


@jax.jit
def _generate(
    key: Array,
    basis: Basis,
    given: Given,
    strength: Array,
    scale: Array,
    g: Array | None,
    mask: Array,
    valid: Array,
    steps: Array,
    max_steps: Array,
    tolerance: Array,
) -> Particles:
    dtype, wanted = given.values.dtype, jnp.sum(mask)
    standard = raw.standardise(basis, given, valid, scale)
    posed, origin, mean = (
        standard.status == Status.OK,
        given.origin[:, None],
        standard.mean[:, None],
    )
    shares, algebra = mask.astype(dtype) / wanted.astype(dtype), algebra_of(basis)
    cloud = Cloud(basis, standard.target, shares, None if algebra else standard.scale)
    draw = partial(normals, random.seed_of(key), shape=(basis.dim, mask.size), dtype=dtype)
    w = draw(0) if g is None else (g - mean) / standard.scale
    # Starting V near W spares the first steps the steep cost of distant pairs.
    x = (0.6 * w + 0.8 * draw(1)) * standard.spread[:, None]
    underflows: Array | bool = False
    if algebra is None:
        units, underflows = raw.custom_units(cloud.functions(x), shares)
        cloud = cloud._replace(target=cloud.target / units, units=units)

    def diffuse(turn: Array, x: Array) -> Array:
        return jnp.where(mask[None], sde_step(cloud, x, w, strength, draw(turn + 2)), 0)

    def finish(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x = jnp.where(mask[None], finish_step(cloud, state[0]), 0)
        return x, cloud.error(x), state[2] + 1

    x = lax.fori_loop(0, steps, diffuse, x)
    x, residual, iterations = lax.while_loop(
        lambda state: posed & (state[1] > tolerance) & (state[2] < max_steps),
        finish,
        (x, cloud.error(x), jnp.int32(0)),
    )
    v = lax.optimization_barrier(jnp.where(mask[None], origin + (mean + standard.scale * x), 0))
    offsets = lax.optimization_barrier(v - origin)
    rounded = cloud.error(jnp.where(mask[None], (offsets - mean) / standard.scale, 0))
    stalled = (residual <= _ROUNDINGS * jnp.finfo(dtype).eps) & (iterations >= ENOUGH_STEPS)
    failure = first_failure(
        (underflows, Status.MOMENTS_ROUNDED),
        (algebra is None and cloud.is_misplaced(x), Status.UNRESOLVED),
        ((residual > tolerance) & stalled, Status.PRECISION_LIMIT),
        (~(residual <= tolerance), Status.TOO_FEW_PARTICLES),
        (~(rounded <= raw.MOST_ROUNDING), Status.PRECISION_LIMIT),
    )
    status = jnp.where(posed, failure, standard.status)
    matrix = cloud.matrix(cloud.derivatives(x)[0])
    if algebra:
        hermite = algebra.to_hermite.astype(dtype)
        matrix = jnp.einsum("ij,jk,lk->il", hermite, matrix, hermite, precision="highest")
    return Particles(
        nan_where_failed(status, public(v)),
        nan_where_failed(standard.status, jnp.maximum(residual, rounded)),
        iterations,
        nan_where_failed(status, condition_number(matrix)),
        status,
    )
