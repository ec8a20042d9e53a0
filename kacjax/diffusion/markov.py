"""Any absorbing Markov walk, from a user's birth law, transition and payoff."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks, random
from kacjax.core.compensated import Compensated, compensated_add
from kacjax.core.loops import select
from kacjax.core.status import Status, first_failure, nan_unless_ok
from kacjax.core.types import PyTree
from kacjax.diffusion.estimators import Roulette, as_roulette, roulette_factor

_STATES, _CHOICES = 0, random.SLOT_WIDTH
_MOST_EVENTS = 2_000_000_000
_DEFAULT_ROULETTE = Roulette(0.1, 0.5)
_MOST_CANDIDATES = 2**16
_CANDIDATES_A_VARIANCE = 4
"""With this many for each unit of noise met so far, n events multiply a variance by n^(1/4)."""


class Payoff(NamedTuple):
    """One walk's total payoff (3), or (33) if it was biased."""

    value: Array
    events: Array
    """How many states it visited, its birth included."""
    status: Array


class _Walker(NamedTuple):
    state: PyTree
    alive: Array
    weight: Array
    valid: Array
    bias: Array  # of the state
    worth: Array  # weight x bias, relative to the birth's: the payoff thought to be left
    noise: Array  # the mean square of a candidate's relative change of bias, summed over events


class _Draw(NamedTuple):
    """The candidates of one event so far. Their biases are relative to the present state's."""

    batches: Array
    state: PyTree  # the one picked
    bias: Array
    total: Array
    squares: Array  # of the differences from 1
    valid: Array


def markov_walk(
    key: Array,
    birth: Callable[[Array], PyTree],
    transition: Callable[[Array, PyTree], tuple[PyTree, ArrayLike]],
    payoff: Callable[[PyTree], ArrayLike],
    *,
    bias: Callable[[PyTree], ArrayLike] | None = None,
    candidates: int = 8,
    roulette: Roulette = _DEFAULT_ROULETTE,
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
            event then draws several candidates, picks one that was not absorbed in proportion
            to its bias, and corrects the weight. Other values fail with ``Status.INVALID_RATE``.
        candidates: The fewest that an event draws. A walk whose weight has grown draws more, so
            that no rare, heavy walk carries the mean. Raising it trades time for variance.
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
    candidates = checks.as_count("candidates", candidates, 1, _MOST_CANDIDATES)
    limit = checks.as_count("max_events", max_events, 1, _MOST_EVENTS)
    roulette, playable = as_roulette(roulette)
    scored = jax.eval_shape(lambda: jnp.asarray(payoff(birth(key))))
    seed, dtype = random.seed_of(key), checks.dtype_of(scored)

    one, yes = jnp.ones((), dtype), jnp.bool_(True)

    def stream(n: Array) -> Array:
        return random.key_of(random.bits(seed, _STATES, n))

    def batch(
        n: Array, number: ArrayLike, propose: Callable[[Array], PyTree]
    ) -> tuple[PyTree, ...]:
        """Some candidates of event n, their biases (0 if absorbed), and whether all are valid."""
        assert bias is not None
        indices = jnp.asarray(number, np.uint32) * candidates + np.arange(candidates, dtype="u4")
        states, absorbed = jax.vmap(propose)(random.fold_in(stream(n), indices))
        judge = jax.vmap(lambda x: checks.as_real("bias(state)", jnp.asarray(bias(x), dtype)))
        merit = jnp.where(absorbed, 0, judge(states).astype(dtype))
        return states, merit, jnp.all(absorbed | ((merit > 0) & (merit < jnp.inf)))

    def born() -> _Walker:
        if bias is None:
            state = jax.tree.map(jnp.asarray, birth(stream(jnp.int32(0))))
            return _Walker(state, yes, one, yes, one, one, 0 * one)
        states, merit, valid = batch(
            jnp.int32(0), 0, lambda key: (jax.tree.map(jnp.asarray, birth(key)), ~yes)
        )
        relative = merit / merit.max()
        pick = pick_index(relative, random.uniforms(seed, _CHOICES, 0, 1, dtype)[0])
        state, weight = jax.tree.map(lambda x: x[pick], states), relative.mean() / relative[pick]
        return _Walker(state, valid, weight, valid, merit[pick], one, 0 * one)

    def moved(n: Array, now: _Walker) -> _Walker:
        def propose(key: Array) -> tuple[PyTree, Array]:
            return _checked(transition(key, now.state))

        if bias is None:
            state, absorbed = propose(stream(n))
            return now._replace(state=state, alive=~absorbed)
        choices, batches = random.bits(seed, _CHOICES, n), _batches(now, candidates)

        def more(draw: _Draw) -> _Draw:
            states, merit, valid = batch(n, draw.batches, propose)
            ratios = merit / now.bias
            (u,) = random.uniforms(choices, 0, draw.batches, 1, dtype)
            # The earlier pick stands for all the earlier candidates.
            pick = pick_index(jnp.append(ratios, draw.total), u)
            new = jax.tree.map(lambda x: x[jnp.minimum(pick, candidates - 1)], (states, merit))
            state, chosen = select(pick < candidates, new, (draw.state, draw.bias))
            total, squares = draw.total + ratios.sum(), draw.squares + jnp.sum((ratios - 1) ** 2)
            return _Draw(draw.batches + 1, state, chosen, total, squares, draw.valid & valid)

        empty = _Draw(jnp.int32(0), now.state, now.bias, 0 * one, 0 * one, yes)
        draw = lax.while_loop(lambda draw: draw.batches < batches, more, empty)
        count = (batches * candidates).astype(dtype)
        gain, alive = draw.total / count, draw.valid & (draw.total > 0)
        (u,) = random.uniforms(seed, _CHOICES + 1, n, 1, dtype)
        gain *= roulette_factor(roulette, now.worth * gain, u)
        weight = now.weight * gain * (now.bias / jnp.where(alive, draw.bias, now.bias))
        worth, noise = now.worth * gain, now.noise + draw.squares / count
        return _Walker(draw.state, alive & (gain > 0), weight, draw.valid, draw.bias, worth, noise)

    def step(carry: tuple[_Walker, Compensated, Array]) -> tuple[_Walker, Compensated, Array]:
        now, total, n = carry
        total = compensated_add(total, now.weight * jnp.asarray(payoff(now.state), dtype))
        return moved(n + 1, now), total, n + 1

    zero = jnp.zeros(scored.shape, dtype)
    last, (total, _), events = lax.while_loop(
        lambda c: c[0].alive & (c[2] < limit) & playable, step, (born(), (zero, zero), jnp.int32(0))
    )
    status = first_failure(
        (jnp.logical_not(playable), Status.INVALID_ARGUMENT),
        (~last.valid, Status.INVALID_RATE),
        (last.alive, Status.STEP_LIMIT),
    )
    return Payoff(nan_unless_ok(status, total), events, status)


def _batches(now: _Walker, candidates: int) -> Array:
    """How many times ``candidates`` states the next event draws.

    The mean of a fixed number multiplies the worth by a noisy factor in every event, so that its
    variance grows exponentially. A number that goes as the worth squared adds the noise instead.
    It is held to what the noise so far calls for, since a bias that is too steep also raises the
    worth. It depends only on earlier events, and so leaves the mean unchanged.
    """
    wanted = jnp.fmin(now.worth**2, 1 + _CANDIDATES_A_VARIANCE * now.noise / candidates)
    # Under vmap a walk that has ended still takes steps, and must not hold up the others.
    wanted = jnp.where(now.alive & (wanted > 1), jnp.round(wanted), 1)
    return jnp.minimum(wanted, _MOST_CANDIDATES // candidates).astype(np.int32)


def pick_index(weights: Array, u: Array) -> Array:
    """The index that a uniform picks in proportion to the weights, never one of weight zero."""
    sums = jnp.where(weights > 0, jnp.cumsum(weights), 0)
    return jnp.argmax((weights > 0) & (sums >= u * sums.max())).astype(np.int32)


def _checked(result: PyTree) -> tuple[PyTree, Array]:
    if isinstance(result, tuple | list) and len(result) == 2:
        state, absorbed = jax.tree.map(jnp.asarray, result)
        if getattr(absorbed, "dtype", None) == np.bool_ and absorbed.shape == ():
            return state, absorbed
    raise ValueError("transition must return (state, absorbed), where absorbed is one boolean")
