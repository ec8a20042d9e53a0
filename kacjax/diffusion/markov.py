"""Any absorbing Markov walk, from a user's birth law, transition and payoff."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks, random
from kacjax.core.compensated import Compensated, compensated_add
from kacjax.core.status import Status, first_failure, nan_unless_ok
from kacjax.diffusion.estimators import Roulette, as_roulette, play

_STATES, _CHOICES = 0, random.SLOT_WIDTH
_MOST_EVENTS = 2_000_000_000
_GAME = Roulette(0.1, 0.5)


class Payoff(NamedTuple):
    """One walk's total payoff (3), or (33) if it was biased."""

    value: Array
    events: Array
    """How many states it visited, its birth included."""
    status: Array


class _Walker(NamedTuple):
    state: Any
    alive: Array
    weight: Array
    worth: Array  # weight x bias, the payoff that the walk is thought to have left
    valid: Array


def markov_walk(
    key: Array,
    birth: Callable[[Array], Any],
    transition: Callable[[Array, Any], tuple[Any, ArrayLike]],
    payoff: Callable[[Any], ArrayLike],
    *,
    bias: Callable[[Any], ArrayLike] | None = None,
    candidates: int = 8,
    roulette: Roulette = _GAME,
    max_events: int = 1_000_000,
) -> Payoff:
    """An unbiased estimate of the expected sum of ``payoff`` over the states of a walk.

    Args:
        key: A PRNG key.
        birth: ``birth(key)`` draws the first state, which may be any pytree.
        transition: ``transition(key, state)`` draws the next state, and returns it with a flag
            that is true if the walk was absorbed instead. That state is then not scored.
        payoff: ``payoff(state)`` is a number or an array. It sets the precision.
        bias: ``bias(state)`` is positive, of any scale, and at best the payoff to come. Each
            event then draws ``candidates`` states, picks one that was not absorbed in proportion
            to its bias, and corrects the weight. Other values fail with ``Status.INVALID_RATE``.
        candidates: Make it at least the number of events in a walk that scores. With far fewer,
            the weights spread so widely that error bars are too small.
        roulette: Ends a biased walk. Its threshold is on weight x bias, relative to the birth's.
        max_events: A longer walk fails with ``Status.STEP_LIMIT``.

    >>> import jax, kacjax as kj
    >>> count_down = lambda key, n: (n - 1, n == 1)
    >>> float(kj.diffusion.markov_walk(jax.random.key(0), lambda key: 4, count_down, abs).value)
    10.0
    """
    key = checks.as_key(key)
    birth, payoff = checks.as_function("birth", birth), checks.as_function("payoff", payoff)
    transition = checks.as_function("transition", transition)
    bias = None if bias is None else checks.as_function("bias", bias)
    candidates = checks.as_count("candidates", candidates, 1, 2**16)
    limit = checks.as_count("max_events", max_events, 1, _MOST_EVENTS)
    roulette, playable = as_roulette(roulette)
    scored = jax.eval_shape(lambda: jnp.asarray(payoff(birth(key))))
    seed, dtype = random.seed_of(key), checks.dtype_of(scored)

    def event(n: Array, propose: Callable[[Array], Any], weight: Array) -> _Walker:
        drawn = random.bits(seed, _STATES, n)
        if bias is None:
            state, absorbed = propose(random.key_of(drawn))
            return _Walker(state, ~absorbed, weight, weight, jnp.bool_(True))
        keys = random.fold_in(random.key_of(drawn), jnp.arange(candidates, dtype=np.uint32))
        states, absorbed = jax.vmap(propose)(keys)
        judge = jax.vmap(lambda x: checks.as_real("bias(state)", jnp.asarray(bias(x), dtype)))
        merit = jnp.where(absorbed, 0, judge(states).astype(dtype))
        valid = jnp.all(absorbed | ((merit > 0) & (merit < jnp.inf)))
        (u,) = random.uniforms(seed, _CHOICES, n, 1, dtype)
        pick = pick_index(merit, u)
        alive, worth = valid & ~absorbed.all(), weight * merit.mean()
        state = jax.tree.map(lambda x: x[pick], states)
        return _Walker(state, alive, worth / jnp.where(alive, merit[pick], 1), worth, valid)

    def born(key: Array) -> tuple[Any, Array]:
        return jax.tree.map(jnp.asarray, birth(key)), jnp.bool_(False)

    first = event(jnp.int32(0), born, jnp.ones((), dtype))

    def step(carry: tuple[_Walker, Compensated, Array]) -> tuple[_Walker, Compensated, Array]:
        now, total, n = carry
        total = compensated_add(total, now.weight * jnp.asarray(payoff(now.state), dtype))
        now = event(n + 1, lambda key: _checked(transition(key, now.state)), now.weight)
        if bias is not None:
            (u,) = random.uniforms(seed, _CHOICES + 1, n, 1, dtype)
            factor = play(roulette, now.worth / first.worth, u)
            now = now._replace(weight=now.weight * factor, alive=now.alive & (factor > 0))
        return now, total, n + 1

    zero = jnp.zeros(scored.shape, dtype)
    last, (total, _), events = lax.while_loop(
        lambda c: c[0].alive & (c[2] < limit) & playable, step, (first, (zero, zero), jnp.int32(0))
    )
    status = first_failure(
        (jnp.logical_not(playable), Status.INVALID_ARGUMENT),
        (~last.valid, Status.INVALID_RATE),
        (last.alive, Status.STEP_LIMIT),
    )
    return Payoff(nan_unless_ok(status, total), events, status)


def pick_index(weights: Array, u: Array) -> Array:
    """The index that a uniform picks in proportion to the weights, never one of weight zero."""
    sums = jnp.where(weights > 0, jnp.cumsum(weights), 0)
    return jnp.argmax((weights > 0) & (sums >= u * sums.max())).astype(np.int32)


def _checked(result: Any) -> tuple[Any, Array]:
    if isinstance(result, tuple | list) and len(result) == 2:
        state, absorbed = jax.tree.map(jnp.asarray, result)
        if getattr(absorbed, "dtype", None) == np.bool_ and absorbed.shape == ():
            return state, absorbed
    raise ValueError("transition must return (state, absorbed), where absorbed is one boolean")
