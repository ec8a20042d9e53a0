import heapq
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kacjax as kj
from kacjax import jump, sampling
from tests.helpers import assert_agrees, assert_mean, whole_array_work

KEY = jax.random.key(0)
SAMPLERS = ["tree", "reduced-rejection", "rejection", "wide-tree"]


@cache
def from_uniform(n, sampler):
    def one(key, alpha, events, burn_in):
        x = sampling.random_points(jax.random.fold_in(key, 1), n)
        run = jump.recombination(key, x, events, alpha=alpha, burn_in=burn_in, sampler=sampler)
        return run._replace(states=None)

    return one


def proposition(n, alpha):
    return (alpha + 1) / (alpha + np.array([2, 3])) * (n - 2) + np.array([1, 2 / 3])


@pytest.mark.slow(but=["0.5-tree", "0.95-tree"])
@pytest.mark.parametrize("sampler", [pytest.param("tree", marks=pytest.mark.short), *SAMPLERS[1:]])
@pytest.mark.parametrize("alpha", [0.5, 0.95])
def test_proposition_5_2_with_three_particles(sampler, alpha):
    result = kj.estimate(from_uniform(3, sampler), KEY, 100, args=(alpha, 20_000, 100))
    assert_agrees(
        result.mean.event_average, result.stderr.event_average, proposition(3, alpha), 0.004
    )
    in_time = 3 * (alpha + 1) / (alpha + np.array([2, 3]))
    assert_agrees(result.mean.time_average, result.stderr.time_average, in_time, 0.005)
    # In time the states are independent, so the six ordered pairs fire at 6 E[s]^2 in all.
    assert_agrees(result.mean.time, result.stderr.time, 20_000 / 6 / (alpha + 1) ** 2, 10)


@pytest.mark.long(but=["tree"])
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_proposition_5_2_at_the_papers_size(sampler):
    result = kj.estimate(from_uniform(10_000, sampler), KEY, 30, args=(0.5, 20_000, 80_000))
    assert proposition(10_000, 0.5)[0] == pytest.approx(5999.8)
    assert_agrees(
        result.mean.event_average, result.stderr.event_average, proposition(10_000, 0.5), 25
    )


def count_resets(events, rng, n=10_000, limit=4000):
    """Without a sampler: the particle whose own exponential clock rings first is the next one."""
    x = rng.random(n).tolist()
    clocks = sorted((rng.exponential() * state**0.5, i) for i, state in enumerate(x))
    frozen, above, resets = x.copy(), 0, 0
    for new, wait in zip(
        rng.random(2 * events).tolist(), rng.exponential(size=2 * events).tolist(), strict=True
    ):
        time, i = clocks[0]
        heapq.heapreplace(clocks, (time + wait * new**0.5, i))
        above, x[i] = above + (new < frozen[i]) - (x[i] < frozen[i]), new
        if above > limit:
            frozen, above, resets = x.copy(), 0, resets + 1
    return resets


@pytest.mark.long
@pytest.mark.parametrize("events", [10**4, 10**5, 10**6])
def test_reset_counts(events):
    """The paper prints about half as many as its rule gives."""
    result = kj.estimate(from_uniform(10_000, "reduced-rejection"), KEY, 20, args=(0.5, events, 0))
    counted = [count_resets(events, np.random.default_rng(n)) for n in range(4)]
    stderr = np.sqrt(result.variance.resets * (1 / 4 + 1 / 20))
    assert_agrees(result.mean.resets, stderr, np.mean(counted), resolves=10)


@pytest.mark.slow
def test_one_huge_rate_does_not_stall_the_run():
    def one(key):
        x = jnp.array([1e-30, 0.25, 1.0])
        return jump.recombination(key, x, 1).states != x

    changed = np.asarray(kj.replicate(one, KEY, 20_000))
    assert_mean(changed, [1, 2 / 3, 1 / 3], 0.02)


class Linear:
    """The least that a user's sampler can be."""

    def build(self, weights):
        return weights

    def update(self, state, index, weight):
        return state.at[index].set(weight)

    def draw(self, state, stream):
        (u,), stream = stream.uniforms(1)
        return jnp.argmax(jnp.cumsum(state) > u * state.sum()), stream

    def total(self, state):
        return state.sum()


@pytest.mark.slow
def test_a_users_rate_update_observable_and_sampler():
    def share(key, a, b):
        u = jax.random.uniform(key)
        return u * (a + b), (1 - u) * (a + b)

    def one(key, rate):
        options = {"update": share, "observable": jnp.square, "sampler": Linear()}
        return jump.recombination(key, jnp.ones(4), 500, burn_in=50, rate=lambda x: rate, **options)

    runs = kj.replicate(one, KEY, 1000, args=(2.0,))
    np.testing.assert_allclose(runs.states.sum(axis=1), 4, rtol=1e-5)
    # Uniform on the simplex: E[x^2] = 2 * 16 / (4 * 5) for each of four.
    assert_mean(runs.event_average, 6.4, 0.05)
    assert_mean(runs.time, 500 / (12 * 4), 0.1)
    failed = kj.replicate(one, KEY, 3, args=(-2.0,), on_failure="ignore")
    assert (failed.status == kj.Status.INVALID_RATE).all() and np.isnan(failed.time).all()


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.slow
def test_an_event_copies_no_whole_array(sampler):
    run = jax.jit(lambda key, x: jump.recombination(key, x, 1000, sampler=sampler).time)
    compiled = run.lower(KEY, jnp.ones(5000)).compile().as_text()
    assert whole_array_work(compiled, 5000) == whole_array_work(compiled, 256, busiest=True) == []


@pytest.mark.slow
def test_an_observable_recovers_from_a_huge_value():
    def one(key):
        x = jnp.array([1e-20, 0.5, 0.7])
        return jump.recombination(key, x, 5000, burn_in=50, observable=jax.lax.rsqrt).time_average

    assert_mean(kj.replicate(one, KEY, 200), 4.5, 0.03)
