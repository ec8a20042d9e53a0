"""One molecule's walk from the emitter until a wall absorbs it, under any estimator.

Equation numbers are Perlmutter's. ``flights.py`` has the laws of a flight, and ``scoring.py`` the
payoffs.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.core import checks, random
from kacjax.core.compensated import Compensated, compensated_add
from kacjax.core.derivatives import no_derivative
from kacjax.core.loops import event_loop, lane_max, read, select, when
from kacjax.core.platforms import by_platform
from kacjax.core.status import Status, first_failure, nan_unless_ok
from kacjax.core.types import AnyArray
from kacjax.diffusion import flights, scoring
from kacjax.diffusion.estimators import Estimator, as_estimator, roulette_factor
from kacjax.diffusion.gap import as_gap, is_resolved
from kacjax.diffusion.importance import Importance
from kacjax.diffusion.scoring import Tallies

MAX_FLIGHTS = 2_000_000_000
_MAX_WALKS = 4096
_LARGEST_BATCH = 1000
_FEWEST_BATCHES = 200
"""The standard error from this many is itself good to about 5%."""
Value = TypeVar("Value")


class Scores(NamedTuple):
    """Unbiased estimates at each position, relative to the emitted molecules' flux and density."""

    flux: Array
    """The net flux, ``forward - backward``."""
    forward: Array
    backward: Array
    density: Array
    payoff: Array | None
    """The sum of ``payoff(v)`` over crossings in both directions, if that was given."""
    flights: Array
    """How many flights the walks took in all."""
    status: Array


class _Problem(NamedTuple):
    """What stays the same from flight to flight."""

    inverse_knudsen: Array
    planes: Array
    estimator: Estimator
    payoff: Callable[[Array], ArrayLike] | None
    seed: random.Seed
    births: Array  # the emitted velocity (A4) of each walk
    max_flights: Array


class _Walker(NamedTuple):
    z: Array
    weight: Array
    event: Array  # collisions since this walk's birth
    finished: Array  # walks
    flights: Array
    sums: list[Compensated]  # the tallies, then the user's payoff


def walk(
    key: Array,
    inverse_knudsen: ArrayLike,
    positions: ArrayLike = 1.0,
    estimator: Estimator | str = "analog",
    *,
    payoff: Callable[[Array], ArrayLike] | None = None,
    walks: int = 1,
    max_flights: ArrayLike = MAX_FLIGHTS,
) -> Scores:
    """Follow a molecule across the gap, and score it at every position in one pass.

    Unless ``estimator.finite_variance``, the density has infinite variance: its mean is right,
    but its error bar is optimistic.

    Args:
        key: A PRNG key.
        inverse_knudsen: The gap l in mean free paths. It sets the precision.
        positions: A fraction of the gap, or a vector of them. The emitter is at 0.
        estimator: An :class:`Estimator`, or a name that ``Estimator.named`` takes.
        payoff: ``payoff(v)`` is the number to score for a crossing at the signed velocity v. It
            need not be smooth, so it is never averaged over velocity.
        walks: Return the mean of this many walks, each born as the last ends. They share their
            set-up and, under ``vmap``, wait far less for the slowest lane.
        max_flights: Walks that need more than this in all fail with ``Status.STEP_LIMIT``.

    >>> import jax, kacjax as kj
    >>> scores = kj.diffusion.walk(jax.random.key(0), 1.0, [0.0, 0.5, 1.0])
    >>> bool((scores.flux == scores.flux[0]).all())
    True
    """
    key, dtype = checks.as_key(key), checks.dtype_of(inverse_knudsen)
    inverse_knudsen, fractions, valid = as_gap(inverse_knudsen, positions)
    resolved = is_resolved(inverse_knudsen, dtype)
    estimator, usable = as_estimator(estimator)
    walks = checks.as_count("walks", walks, 1, _MAX_WALKS)
    limit, limited = checks.as_traced_count("max_flights", max_flights, 1, MAX_FLIGHTS)
    valid &= limited
    inverse_knudsen, fractions = inverse_knudsen.astype(dtype), fractions.astype(dtype)
    if estimator.importance is not None:
        valid &= _was_learned_for(
            estimator.importance, inverse_knudsen, inverse_knudsen * fractions.ravel()
        )
    payoff = None if payoff is None else checks.as_function("payoff", payoff)
    return _walk(
        key, inverse_knudsen, fractions, estimator, payoff, limit, valid & usable, resolved, walks
    )


def batch_size(total: int, inverse_knudsen: float) -> int:
    """The ``walks`` for a run of ``total`` analog walks: a divisor that leaves an error bar."""
    # A walk takes about 2 l flights, and a batch must stay far below MAX_FLIGHTS.
    most = min(_LARGEST_BATCH, total // _FEWEST_BATCHES, MAX_FLIGHTS / 200 / inverse_knudsen)
    return max((n for n in range(1, int(most) + 1) if total % n == 0), default=1)


def _was_learned_for(
    importance: Importance, inverse_knudsen: AnyArray, planes: AnyArray
) -> Array | bool:
    """Require the control variate's own gap: in another, its mean is not zero."""
    problem = "estimator was learned for another inverse_knudsen, other positions or precision"
    if (
        importance.planes.shape != planes.shape
        or importance.inverse_knudsen.dtype != inverse_knudsen.dtype
    ):
        raise ValueError(problem)
    same = (importance.inverse_knudsen == inverse_knudsen) & (importance.planes == planes).all()
    if not checks.is_traced(same) and not same:
        raise ValueError(problem)
    return same


@partial(jax.jit, static_argnames="walks")
def _walk(
    key: Array,
    inverse_knudsen: Array,
    fractions: Array,
    estimator: Estimator,
    payoff: Callable[[Array], ArrayLike] | None,
    limit: Array,
    valid: Array,
    resolved: Array,
    walks: int,
) -> Scores:
    inverse_knudsen, fractions = no_derivative(
        "inverse_knudsen or positions", (inverse_knudsen, fractions)
    )
    seed, planes = random.seed_of(key), inverse_knudsen * fractions.ravel()
    births = flights.emitted(seed, walks, inverse_knudsen.dtype)
    limit = jnp.where(valid & resolved, limit, 0)
    problem = _Problem(inverse_knudsen, planes, estimator, payoff, seed, births, limit)
    rules = partial(_draw, problem), partial(_step, problem), partial(_running, problem)
    last = event_loop(*rules, _first_walker(problem), block=16 if walks < 8 else 128)

    status = first_failure(
        (jnp.logical_not(valid), Status.INVALID_ARGUMENT),
        (jnp.logical_not(resolved), Status.PRECISION_LIMIT),
        (last.finished < walks, Status.STEP_LIMIT),
    )
    means = [total / walks for total, _ in last.sums]
    for n, score in enumerate(_birth_score(estimator, planes)):
        means[n] += score
    forward, backward, density, *own = (
        nan_unless_ok(status, mean).reshape(fractions.shape) for mean in means
    )
    flux = forward - backward
    return Scores(flux, forward, backward, density, own[0] if own else None, last.flights, status)


def _first_walker(problem: _Problem) -> _Walker:
    """At the emitter, with a weight of 1 and nothing scored."""
    zeros, count = jnp.zeros_like(problem.planes), jnp.int32(0)
    sums = [(zeros, zeros)] * (len(Tallies._fields) + (problem.payoff is not None))
    z = jnp.zeros_like(problem.inverse_knudsen)
    return _Walker(z, jnp.ones_like(z), event=count, finished=count, flights=count, sums=sums)


def _running(problem: _Problem, now: _Walker) -> Array:
    return (now.finished < problem.births.size) & (now.flights < problem.max_flights)


def _draw(problem: _Problem, n: Array) -> list[Array]:
    """For the flights ``n``: a velocity (A21), a free time (A12), its uniform, and roulette's."""
    dtype = problem.planes.dtype
    drawn = flights.draw_flights(problem.seed, n, dtype)
    if problem.estimator.roulette is not None:
        drawn += random.uniforms(problem.seed, flights.ROULETTE, n, 1, dtype)
    return drawn


def _step(problem: _Problem, now: _Walker, drawn: list[Array], live: Array) -> _Walker:
    """One flight and its scores. If it ends the walk, the next walk is born."""
    estimator = problem.estimator
    maxwellian, free_time, u, *for_roulette = drawn
    v = jnp.where(now.event == 0, read(problem.births, now.finished), maxwellian)
    end, weight = _fly(problem, now, v, free_time, u)
    if estimator.roulette is not None:
        weight *= roulette_factor(estimator.roulette, weight, *for_roulette)
    going = (end > 0) & (end <= problem.inverse_knudsen)
    if _is_weighted(estimator):
        going &= weight > 0

    flown = now.flights + live.astype(np.int32)
    after = now._replace(z=end, weight=weight, event=now.event + 1, flights=flown)
    score, emit = partial(_add_scores, problem, now, v, live), partial(_emit_next, going, live)
    if estimator == Estimator():
        # Most analog flights pass no plane, and so score nothing.
        scored = ((now.z > problem.planes) != (end > problem.planes)).any()
        return _only_if(scored | ~going, lambda after: emit(score(after)), after)
    return _only_if(~going, emit, score(after))


def _add_scores(problem: _Problem, now: _Walker, v: Array, live: Array, after: _Walker) -> _Walker:
    """Add the payoffs of the flight from ``now`` to ``after``, times the walk's weight (80)."""
    scores = list(_tallies(problem, now, v, after.z))
    if problem.payoff is not None:
        scores.append(_own_payoff(problem.payoff, v, _crossings(problem, now.z, v, after.z)))
    if _is_weighted(problem.estimator):
        scores = [now.weight * score for score in scores]
    sums = [
        _add(problem.estimator, total, jnp.where(live, score, 0))
        for total, score in zip(after.sums, scores, strict=True)
    ]
    return after._replace(sums=sums)


def _emit_next(going: Array, live: Array, now: _Walker) -> _Walker:
    """A new walk at the emitter, unless the last is still ``going``."""
    z, weight, event = select(going, (now.z, now.weight, now.event), (0, 1, 0))
    finished = now.finished + (live & ~going).astype(np.int32)
    return now._replace(z=z, weight=weight, event=event, finished=finished)


def _fly(
    problem: _Problem, now: _Walker, v: Array, free_time: Array, u: Array
) -> tuple[Array, Array]:
    """Where the flight ends, and the walk's weight there: by (65), or survival-biased."""
    analog = now.z + v * free_time, now.weight
    if problem.estimator.survival_bias is None:
        return analog
    biased = now.event < problem.estimator.survival_bias
    return _either(biased, partial(_fly_and_survive, problem, now, v, u), analog)


def _fly_and_survive(problem: _Problem, now: _Walker, v: Array, u: Array) -> tuple[Array, Array]:
    """Survival bias (77): the flight ends in the gap, and the weight takes that chance (78)."""
    end, chance = flights.surviving_flight(now.z, v, u, problem.inverse_knudsen)
    return end, now.weight * chance


def _crossings(problem: _Problem, z: Array, v: Array, end: Array) -> Array:
    """For each plane, whether the flight passed it, or the next-event chance (74) that it would."""
    if problem.estimator.next_event:
        return scoring.chance_to_cross(z, v, problem.planes)
    return scoring.crossed(z, end, problem.planes)


def _tallies(problem: _Problem, now: _Walker, v: Array, end: Array) -> Tallies:
    """A flight's unweighted payoffs. Under birth bias (76), the first is :func:`_birth_score`."""
    tallies = partial(_tallies_after_collision, problem, now, v, end)
    if problem.estimator.birth_bias or problem.estimator.importance is not None:
        return _either(now.event > 0, tallies, Tallies(*[jnp.zeros_like(problem.planes)] * 3))
    return tallies()


def _tallies_after_collision(problem: _Problem, now: _Walker, v: Array, end: Array) -> Tallies:
    """The payoffs (68) and (70) at the velocity v, or their mean (89) over the Maxwellian."""
    estimator = problem.estimator
    averaged = partial(scoring.mean_at_collision, now.z, problem.planes)
    if estimator.importance is not None:
        return Tallies(*(jnp.stack(averaged()) + estimator.importance.at_collision(now.z)))
    sampled = scoring.of_velocity(v, _crossings(problem, now.z, v, end))
    if estimator.velocity_bias is None:
        return sampled
    return _either((now.event > 0) & (now.event <= estimator.velocity_bias), averaged, sampled)


def _own_payoff(payoff: Callable[[Array], ArrayLike], v: Array, crossings: Array) -> Array:
    """The user's payoff, scored as in (73)."""
    value = checks.as_real("payoff(v)", 1.0 * jnp.asarray(payoff(v))).astype(v.dtype)
    return jnp.where(crossings > 0, crossings * value, 0)


def _birth_score(estimator: Estimator, planes: Array) -> list[Array]:
    """The mean payoff (76) of the first flight, which every walk scores alike."""
    if estimator.importance is not None:
        return list(estimator.importance.at_birth)
    return list(scoring.mean_at_birth(planes)) if estimator.birth_bias else []


def _is_weighted(estimator: Estimator) -> bool:
    return estimator.survival_bias is not None or estimator.roulette is not None


def _only_if(needed: Array, change: Callable[[_Walker], _Walker], now: _Walker) -> _Walker:
    """Apply a change that does nothing unless ``needed``.

    As a branch, which a CPU predicts, it does not hold up the next flight.
    """
    return by_platform(now, serial=partial(when, needed, change), parallel=change)


def _add(estimator: Estimator, total: Compensated, term: Array) -> Compensated:
    """Analog scores are few and of order one. The others come in many tiny terms."""
    if estimator == Estimator():
        return total[0] + term, total[1]
    return compensated_add(total, term)


def _either(chosen: Array, first: Callable[[], Value], other: Value) -> Value:
    """``first() if chosen else other``, skipping the first on a CPU when no lane wants it.

    A GPU would wait for the host to take the branch.
    """
    skipping = partial(lax.cond, lane_max(chosen), first, lambda: other)
    return select(chosen, by_platform(serial=skipping, parallel=first), other)
