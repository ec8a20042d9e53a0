"""What the paper's conclusion leaves open: a learned importance, and tuned roulette."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve
from jax.typing import ArrayLike

from kacjax.core import checks, random
from kacjax.diffusion import importance, scoring
from kacjax.diffusion.abramowitz import TABLE_ERROR
from kacjax.diffusion.estimators import Estimator, Roulette
from kacjax.diffusion.flights import PILOT
from kacjax.diffusion.gap import as_gap, is_resolved
from kacjax.diffusion.importance import Importance
from kacjax.diffusion.mapping import map_pieces
from kacjax.diffusion.walk import walk

_NEWTON_STEPS = 3
_DAMPING = 16
"""Roundings added to the Hessian's diagonal, so that it can always be factored."""
_RIDGE = 1e-9
"""Holds at zero the values that no site depends on, such as those beyond a plane on a wall."""
_PLANNED_WALKS = 1e5
"""Large coefficients magnify rounding. The fit weighs that against this many walks' error."""
_TERMS_A_SITE = 256
"""About how many numbers a site reads from the tables of Abramowitz's functions."""
_DRAWS_A_WALK = 32
"""The random numbers that a walk holds in one array."""
_TRIED = np.array(list(itertools.product((1e-3, 1e-2, 0.03, 0.1, 0.3, 0.6), (0.1, 0.3, 0.6))))


def learn(
    key: Array, inverse_knudsen: ArrayLike, positions: ArrayLike = 1.0, *, sites: int = 16
) -> Estimator:
    """An estimator for :func:`walk` at this gap and these positions, fitted to a pilot sample.

    The pilot draws collision sites, and optax fits the importance function that makes their
    scores smallest. It serves as a control variate, so any fit, however poor, is unbiased.

    Rounding leaves a bias of up to the result's ``rounding``, which a standard error does not
    show. It is about 1e-4 in float32: use float64 for error bars near that.

    Args:
        key: A PRNG key for the pilot, other than that of the walks.
        inverse_knudsen: The gap l in mean free paths. It sets the precision.
        positions: A fraction of the gap, or a vector of them.
        sites: The pilot's collisions in each of a position's 22 cells.

    >>> import jax, kacjax as kj
    >>> learned = kj.diffusion.learn(jax.random.key(0), 1.0)
    >>> round(float(kj.diffusion.walk(jax.random.key(1), 1.0, 1.0, learned, walks=100).flux), 2)
    0.6
    """
    key, dtype = checks.as_key(key), checks.dtype_of(inverse_knudsen)
    inverse_knudsen, fractions, valid = as_gap(inverse_knudsen, positions)
    valid &= is_resolved(inverse_knudsen, dtype)
    sites = checks.as_count("sites", sites, 2, 2**16)
    fitted = _learn(
        key, inverse_knudsen.astype(dtype), fractions.astype(dtype).ravel(), valid, sites
    )
    # A forced first collision keeps the walks across a thin gap from scoring nothing.
    return Estimator(next_event=True, survival_bias=np.int32(1), importance=fitted)


@partial(jax.jit, static_argnames="sites")
def _learn(
    key: Array, inverse_knudsen: Array, fractions: Array, valid: Array, sites: int
) -> Importance:
    inverse_knudsen, fractions = lax.stop_gradient(
        (jnp.where(valid, inverse_knudsen, jnp.nan), fractions)
    )
    planes = inverse_knudsen * fractions
    knots = jax.vmap(importance.knots_of, (None, 0))(inverse_knudsen, planes)
    index = jnp.arange((knots.shape[1] - 1) * sites, dtype=np.int32).reshape(-1, sites)
    (u,) = random.uniforms(random.seed_of(key), PILOT, index, 1, inverse_knudsen.dtype)
    strata = (jnp.arange(sites, dtype=u.dtype)[None] + u) / sites
    numbers = _TERMS_A_SITE * strata.size
    fits = map_pieces(lambda x: _fit(inverse_knudsen, x[0], x[1], strata), (planes, knots), numbers)
    coefficients = jnp.swapaxes(fits, 0, 1)
    control = jnp.sum(coefficients * importance.birth_responses(knots)[None], axis=-1)
    at_birth = jnp.stack(scoring.mean_at_birth(planes)) + control
    size = 4 + inverse_knudsen + 2 * jnp.linalg.norm(coefficients, axis=-1)
    rounding = max(float(np.finfo(inverse_knudsen.dtype).eps), TABLE_ERROR) * size
    return Importance(inverse_knudsen, knots, coefficients, at_birth, rounding)


def _fit(inverse_knudsen: Array, plane: Array, knots: Array, strata: Array) -> Array:
    """For each tally at one plane, the coefficients that minimise a collision's square score."""
    cells = jnp.diff(knots)[:, None]
    # Scores vary fastest beside the knots, so the sites crowd there.
    z = (knots[:-1, None] + cells * strata**2 * (3 - 2 * strata)).ravel()
    # A site stands for its share of a cell, and collisions thin out towards the absorber.
    share = (
        (cells * 6 * strata * (1 - strata)).ravel()
        * (1 + inverse_knudsen - z)
        / (1 + inverse_knudsen)
    )
    share /= jnp.minimum(inverse_knudsen, 1) * strata.shape[1]
    # A walk returns to z about 4 z (l - z) / l times, so scores of one sign there add up.
    returns = 2 * jnp.sqrt(z * jnp.maximum(inverse_knudsen - z, 0) / inverse_knudsen)
    responses = jax.vmap(importance.responses, (0, None))(z, knots)
    scores = jnp.stack(scoring.mean_at_collision(z, plane))

    start = jnp.zeros((len(scores), importance.PARAMETERS), z.dtype)
    # Neighbouring responses nearly cancel. Combining them first keeps that out of the Hessian.
    to_coefficients = jax.jacfwd(importance.coefficients_of)(start[0], knots)
    design = jnp.matmul(responses, to_coefficients, precision="highest")
    eps = float(np.finfo(z.dtype).eps)

    def loss(values: Array, score: Array) -> Array:
        controlled = score + jnp.sum(design * values[None], axis=1)
        rounding = _PLANNED_WALKS * eps**2 * jnp.sum(importance.coefficients_of(values, knots) ** 2)
        variance = jnp.sum(share * controlled**2) + jnp.sum(share * returns * controlled) ** 2
        return variance + rounding + _RIDGE * jnp.sum(values**2)

    # The loss is quadratic, so one Hessian serves every step and every tally.
    hessian = jax.hessian(loss)(start[0], scores[0])
    factor = cho_factor(hessian + _DAMPING * eps * jnp.diag(jnp.diag(hessian)))
    newton = optax.chain(optax.stateless(lambda g, _: cho_solve(factor, g.T).T), optax.sgd(1.0))

    def step(_: Array, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        values, state = carry
        updates, state = newton.update(jax.vmap(jax.grad(loss))(values, scores), state)
        return optax.apply_updates(values, updates), state

    values, _ = lax.fori_loop(0, _NEWTON_STEPS, step, (start, newton.init(start)))
    return jax.vmap(importance.coefficients_of, (0, None))(values, knots)


def tune_roulette(
    key: Array, inverse_knudsen: ArrayLike, positions: ArrayLike = 1.0, *, walks: int = 2000
) -> Roulette:
    """The parameters under which the roulette estimator's density has the least variance x flights.

    Eighteen pairs, the paper's among them, are each tried on the same ``walks`` pilot walks. Their
    relative variances are summed over the positions.

    Args:
        key: A PRNG key for the pilot, other than that of the later walks.
        inverse_knudsen: The gap l in mean free paths. It sets the precision.
        positions: A fraction of the gap, or a vector of them.
        walks: The size of the pilot. About 1.7 / l of them cross a wide gap.
    """
    key, dtype = checks.as_key(key), checks.dtype_of(inverse_knudsen)
    inverse_knudsen, fractions, _ = as_gap(inverse_knudsen, positions)
    is_resolved(inverse_knudsen, dtype)
    walks = checks.as_count("walks", walks, 2, 10**6)
    return _tune(key, inverse_knudsen.astype(dtype), fractions.astype(dtype).ravel(), walks)


@partial(jax.jit, static_argnames="walks")
def _tune(key: Array, inverse_knudsen: Array, fractions: Array, walks: int) -> Roulette:
    keys = random.fold_in(key, jnp.arange(walks, dtype=np.uint32))
    numbers = max(_DRAWS_A_WALK, fractions.size)

    def trial(pair: Array) -> tuple[Array, Array]:
        estimator = Estimator.named("roulette", roulette=Roulette(pair[0], pair[1]))
        scores = map_pieces(
            lambda key: walk(key, inverse_knudsen, fractions, estimator), keys, numbers
        )
        work = scores.flights.astype(inverse_knudsen.dtype).mean()
        return scores.density.mean(axis=0), work * scores.density.var(axis=0)

    pairs = jnp.asarray(_TRIED, inverse_knudsen.dtype)
    means, costs = lax.map(trial, pairs)
    scale = jnp.maximum(means.mean(axis=0), np.finfo(inverse_knudsen.dtype).eps)
    cost = jnp.sum(costs / scale[None] ** 2, axis=1)
    return Roulette(*jnp.where(jnp.isnan(cost).any(), jnp.nan, pairs[jnp.argmin(cost)]))
