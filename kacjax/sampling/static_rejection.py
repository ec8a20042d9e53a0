"""Acceptance-rejection and Reduced Rejection for a fixed law (Barekat and Caflisch, section 2)."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks, random
from kacjax.core.derivatives import no_derivative
from kacjax.core.loops import lane_max, repeat, select
from kacjax.core.random import Sampler
from kacjax.core.status import Status, first_failure, nan_unless_ok

Density = Callable[[Array], Array]
_ROUNDING = 16
_CHUNK = 1024


class Draws(NamedTuple):
    """Independent samples."""

    values: Array
    """Unless the status is OK, they are NaN, or the most negative integer."""
    proposals: Array
    """For each sample, the draws that it took from the samplers given, nested ones included."""
    status: Array


def rejection_sample(
    key: Array,
    p: Density,
    q: Density,
    sample_q: Sampler,
    shape: int | Sequence[int] = (),
    *,
    max_proposals: int = 1_000_000,
) -> Draws:
    """Sample ``p`` by acceptance-rejection from ``q >= p``. Neither need be normalised.

    Args:
        key: A PRNG key.
        p: The density, or for a discrete law the weight, of one point.
        q: That of the proposal. A point found with p > q fails with ``Status.NOT_ENCLOSED``.
        sample_q: ``sample_q(key, ())`` draws one point from q: a number or a vector. It may
            return :class:`Draws`.
        shape: How many samples.
        max_proposals: The most tries for one sample, before ``Status.STEP_LIMIT``.

    >>> import jax, kacjax as kj
    >>> draws = kj.sampling.rejection_sample(
    ...     jax.random.key(0), lambda x: x, lambda x: 1.0, jax.random.uniform, 10_000
    ... )
    >>> round(float(draws.values.mean()), 1), round(float(draws.proposals.mean()))
    (0.7, 2)
    """
    return _checked(key, p, q, sample_q, None, (0.0, 0.0), True, shape, max_proposals)


def reduced_rejection_sample(
    key: Array,
    p: Density,
    q: Density,
    sample_q: Sampler,
    sample_excess: Sampler,
    shape: int | Sequence[int] = (),
    *,
    p_total: ArrayLike,
    q_total: ArrayLike,
    excess_total: ArrayLike | None = None,
    max_proposals: int = 1_000_000,
) -> Draws:
    """Sample ``p`` by Reduced Rejection, from a ``q`` that need not enclose it.

    Algorithm I serves when ``p_total >= q_total``, and Algorithm II otherwise. The arguments not
    listed are those of :func:`rejection_sample`.

    Args:
        sample_excess: ``sample_excess(key, ())`` draws from p - q on L = {p > q}. It may be
            another call of this function. If L is empty it is traced, but never run.
        p_total: The integral, or sum, of p.
        q_total: That of q.
        excess_total: That of p - q over L. Only Algorithm II needs it.
    """
    p_total, q_total = checks.as_real("p_total", p_total), checks.as_real("q_total", q_total)
    valid = checks.positive("p_total", p_total) & checks.positive("q_total", q_total)
    if excess_total is None:
        reason = "at least q_total, unless excess_total is given"
        valid &= checks.require("p_total", p_total - q_total, reason, lambda gap: gap >= 0)
        excess_total = p_total
    excess = checks.as_real("excess_total", excess_total)
    valid &= checks.non_negative("excess_total", excess)
    valid &= checks.require(
        "excess_total",
        excess + 0 * (p_total + q_total),
        "between p_total - q_total and p_total",
        lambda x: (x >= p_total * (1 - 1e-5) - q_total) & (x <= p_total * (1 + 1e-5)),
    )
    deficit = jnp.maximum(q_total - p_total, 0)
    straight = jnp.where(excess > 0, jnp.maximum(1 - q_total / p_total, 0), 0)
    replaced = jnp.where(excess > 0, excess / jnp.where(excess > 0, deficit + excess, 1), 0)
    sample_excess = checks.as_function("sample_excess", sample_excess)
    chances = (straight, replaced)
    return _checked(key, p, q, sample_q, sample_excess, chances, valid, shape, max_proposals)


def _checked(
    key: Any, p: Any, q: Any, sample_q: Any, excess: Any, chances: Any, valid: Any, *sizes: Any
) -> Draws:
    functions = map(checks.as_function, ("p", "q", "sample_q"), (p, q, sample_q))
    shape, most = checks.as_shape(sizes[0]), checks.as_count("max_proposals", sizes[1], 1)
    return _draw_many(checks.as_key(key), (*functions, excess), chances, valid, most, shape)


@partial(jax.jit, static_argnames="shape")
def _draw_many(
    key: Array, laws: Any, chances: Any, valid: Array, most: Array, shape: tuple[int, ...]
) -> Draws:
    keys = random.fold_in(key, jnp.arange(math.prod(shape), dtype=np.uint32))
    drawn, to_l = jax.vmap(partial(_draw, laws, chances, valid, most))(keys)
    if laws[-1] is not None and to_l.size:
        drawn = _replace_from_l(laws[-1], keys, drawn, to_l)
    values, proposals, statuses = drawn
    status = statuses.max(initial=0)
    values = nan_unless_ok(status, values.reshape(shape + values.shape[1:]))
    return Draws(values, proposals.reshape(shape), status)


def _call(sampler: Sampler, seed: random.Seed) -> Draws:
    drawn = sampler(random.key_of(seed), ())
    if not isinstance(drawn, Draws):
        drawn = Draws(jnp.asarray(drawn), jnp.int32(1), jnp.int32(Status.OK))
    return no_derivative("a law sampled by rejection", drawn)


def _draw(laws: Any, chances: Any, valid: Array, most: Array, key: Array) -> tuple[Draws, Array]:
    """One sample from q, or the decision to take it from L.

    The chances are those of going to L: at once, and after a rejection.
    """
    p, q, sample_q, sample_excess = laws
    seed, dtype = random.seed_of(key), checks.float_dtype()
    straight, replaced = no_derivative("a law sampled by rejection", chances)

    def attempt(state: tuple[Array, Draws, Array, Array]) -> tuple[Array, Draws, Array, Array]:
        n, before, pending, to_l = state
        x, used, status = _call(sample_q, random.bits(seed, 0, n))
        heights = jnp.asarray(p(x), dtype), jnp.asarray(q(x), dtype)
        if heights[0].shape or heights[1].shape:
            raise ValueError("p and q must each return one number for one point")
        px, qx = no_derivative("a law sampled by rejection", heights)
        test, replace = random.uniforms(seed, 1, n, 2, dtype)
        accepted = (px > 0) & ((px >= qx) | (test * qx < px))
        outside = px > qx * (1 + _ROUNDING * np.finfo(np.float32).eps)
        replacing = ~accepted & (replace < replaced)
        problem = first_failure(
            (~((px >= 0) & (qx >= 0)), Status.INVALID_RATE),
            (outside & (sample_excess is None), Status.NOT_ENCLOSED),
            (~accepted & ~replacing & (n + 1 >= most), Status.STEP_LIMIT),
        )
        status = jnp.where(status == Status.OK, problem, status)
        after = Draws(x, before.proposals + used, status)
        again = pending & ~accepted & ~replacing & (status == Status.OK)
        return n + 1, select(pending, after, before), again, to_l | (pending & replacing)

    point = jax.eval_shape(lambda: _call(sample_q, seed).values)
    status = first_failure((jnp.logical_not(valid), Status.INVALID_ARGUMENT))
    start = Draws(jnp.zeros(point.shape, point.dtype), jnp.int32(0), status)
    to_l = random.uniforms(seed, 4, 0, 1, dtype)[0] < straight
    state = (jnp.int32(0), start, valid & ~to_l, to_l)
    _, drawn, _, to_l = lax.while_loop(lambda s: lane_max(s[2]), attempt, state)
    return drawn, to_l & (drawn.status == Status.OK)


def _replace_from_l(sample_excess: Sampler, keys: Array, drawn: Draws, to_l: Array) -> Draws:
    """Draw from L for the samples that need it, and for no others, since it may be slow."""
    size, needed = to_l.size, jnp.sum(to_l, dtype=np.int32)
    queue, chunk = jnp.flatnonzero(to_l, size=size), min(size, _CHUNK)

    def from_l(key: Array) -> Draws:
        return _call(sample_excess, random.bits(random.seed_of(key), 5, 0))

    def replace(n: Array, drawn: Draws) -> Draws:
        places = n * chunk + jnp.arange(chunk, dtype=np.int32)
        samples = queue[jnp.minimum(places, needed - 1)]
        x, used, status = jax.vmap(from_l)(keys[samples])
        samples = jnp.where(places < needed, samples, size)
        return Draws(
            drawn.values.at[samples].set(x.astype(drawn.values.dtype), mode="drop"),
            drawn.proposals.at[samples].add(used, mode="drop"),
            drawn.status.at[samples].set(status, mode="drop"),
        )

    return repeat((needed + chunk - 1) // chunk, replace, drawn)
