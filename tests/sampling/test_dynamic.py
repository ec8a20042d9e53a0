from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kacjax import sampling
from kacjax.core import random
from tests.helpers import assert_counts

KEY = jax.random.key(0)
SIZE = 70
SAMPLERS = [
    sampling.Rejection(),
    sampling.ReducedRejection(limit=30),
    sampling.SumTree(),
    sampling.WideTree(),
]
each_sampler = pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda s: type(s).__name__)


@partial(jax.jit, static_argnums=0)
def after_updates(sampler, weights, indices, values, draws):
    """The total, and the counts of some draws, after updates."""
    state = jax.lax.scan(
        lambda state, change: (sampler.update(state, *change), None),
        sampler.build(weights),
        (indices, values),
    )[0]

    def draw(_, carry):
        index, stream = sampler.draw(state, carry[1])
        return carry[0].at[index].add(1), stream

    start = (jnp.zeros(len(weights), int), sampling.Stream.from_key(KEY))
    return sampler.total(state), jax.lax.fori_loop(0, draws, draw, start)[0]


def check(sampler, weights, indices, values, draws):
    weights, values = np.float32(weights), np.float32(values)
    total, counts = after_updates(sampler, weights, np.int32(indices), values, draws)
    for index, value in zip(indices, values, strict=True):
        weights[index] = value
    assert float(total) == pytest.approx(weights.sum(dtype=float), rel=1e-6, abs=0)
    if weights.any():
        assert_counts(counts, weights)


@each_sampler
@pytest.mark.parametrize("scale", [0.5, 1, 3], ids=["algorithm II", "balanced", "algorithm I"])
def test_draws_follow_the_updated_weights(sampler, scale):
    rng = np.random.default_rng(1)
    start, values = rng.random(SIZE) ** -0.5, scale * rng.random(40) ** -0.5
    values[::7] = 0
    check(sampler, start, rng.integers(SIZE, size=40), values, 500_000)


@pytest.mark.parametrize("size", [1, 129, pytest.param(20_000, marks=pytest.mark.slow)])
def test_a_wide_tree_of_any_depth_follows_its_weights(size):
    rng = np.random.default_rng(2)
    # The total rises a hundredfold on the way, so the tree is built again.
    indices, values = np.append(rng.integers(size, size=39), size - 1), 5 * size * rng.random(40)
    check(sampling.WideTree(), rng.random(size), indices, values, 500_000)


def test_a_wide_tree_undoes_its_rounding():
    # Each small weight is a thousandth of a unit. Rounded up, they would be drawn 500 times.
    weights = np.append(1, np.full(2**14, 2.0**-35))
    changes = np.int32([0]), np.float32([1])
    _, counts = after_updates(sampling.WideTree(), np.float32(weights), *changes, 10**6)
    assert counts[1:].sum() <= 7  # A Poisson count of mean 0.48 exceeds this once in 2e7 runs.


@pytest.mark.short
@each_sampler
def test_any_history_leaves_the_right_total_and_law(sampler):
    weight = st.sampled_from([0, 0, 1e-15, 1e-3, 1, 2, 3, 1e4, 1e15])
    changes = st.lists(st.tuples(st.integers(0, 5), weight), min_size=40, max_size=40)

    @given(weight, changes)
    def run(rest, changes):
        check(sampler, np.full(SIZE, rest), *zip(*changes, strict=True), 5000)

    run()


@pytest.mark.slow
@each_sampler
def test_a_bad_weight_is_refused_or_makes_the_total_nan(sampler):
    state = sampler.build(np.ones(SIZE, np.float32))
    with pytest.raises(ValueError, match="weight must be"):
        sampler.update(state, 0, -1.0)
    with pytest.raises(ValueError, match="index must be from 0 to 69"):
        sampler.update(state, SIZE, 1.0)
    values = np.float32([1] * 39 + [-1])
    assert np.isnan(after_updates(sampler, np.ones(SIZE, np.float32), np.arange(40), values, 9)[0])


@each_sampler
def test_the_total_recovers_from_an_overflow(sampler):
    check(sampler, np.ones(SIZE), [0, 1] * 20, [3e38] * 38 + [1, 2], 5000)


@pytest.mark.slow
@each_sampler
def test_the_total_does_not_drift_in_1e8_updates(sampler):
    def weight(n):
        return (
            random.to_uniform((n.astype(np.uint32) * np.uint32(2654435761),) * 2, np.float32) + 0.1
        )

    @jax.jit
    def run(state):
        return jax.lax.fori_loop(0, 10**8, lambda n, s: sampler.update(s, n % 25, weight(n)), state)

    exact = np.asarray(weight(10**8 - 1 - jnp.arange(25)), float).sum()
    assert float(sampler.total(run(sampler.build(jnp.ones(25))))) == pytest.approx(exact, rel=3e-7)


def test_a_stream_does_not_depend_on_how_it_is_cut():
    def take(count):
        def step(stream, _):
            u, stream = stream.uniforms(count)
            return stream, jnp.stack(u)

        return jax.lax.scan(step, sampling.Stream.from_key(KEY), length=3000 // count)[1].ravel()

    np.testing.assert_array_equal(take(2), take(6))
