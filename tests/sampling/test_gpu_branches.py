"""The branches that a GPU takes, run on the CPU beside the CPU's own."""

import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.gpu.replay import as_on_gpu
from kacjax import sampling
from kacjax.sampling import sums
from kacjax.sampling.flat_tree import FlatTree
from tests.helpers import assert_counts

KEY = jax.random.key(0)


def awkward_weights(size, dtype):
    """A law in each row."""
    rng = np.random.default_rng(0)
    u, last = 1 - rng.random(size), np.arange(size) == size - 1
    rows = [
        u**-0.9,
        np.full(size, 0.1),
        np.where(last | (u < 0.3), u, 0),
        np.where(last[::-1], 1e20, u),
        last,
        rng.integers(3, size=size) + last,
        10 ** rng.uniform(-15, 15, size),
        1 + 3 * np.finfo(dtype).eps * rng.standard_normal(size),
    ]
    return np.array(rows, dtype)


def on_both(function, *args):
    return jax.device_get((jax.jit(function)(*args), as_on_gpu(function)(*args)))


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, pytest.param(777, marks=pytest.mark.short)])
@pytest.mark.long(only=["float64-1", "float64-777"])
def test_an_alias_table_is_the_same_and_holds_its_law(size, dtype):
    weights, eps = awkward_weights(size, dtype), np.finfo(dtype).eps
    serial, parallel = on_both(jax.vmap(sampling.alias_table), weights)
    np.testing.assert_array_equal(parallel.alias, serial.alias)
    np.testing.assert_allclose(parallel.keep, serial.keep, rtol=0, atol=eps)
    for law, keep, alias in zip(weights, *parallel, strict=True):
        assert_holds(law, keep, alias)


def assert_holds(weights, keep, alias):
    """Each height is right to a few roundings, but the last heavy one takes up all of theirs."""
    held, exact = keep.astype(np.longdouble), weights.astype(np.longdouble)
    np.add.at(held, alias, 1 - held.copy())
    exact *= weights.size / exact.sum()
    errors, eps = abs(held - exact), np.finfo(weights.dtype).eps
    assert (errors > 4 * eps * np.maximum(exact, 1)).sum() <= 1
    assert errors.max() <= 4 * eps * weights.size
    assert not held[weights == 0].any()


@pytest.mark.long
def test_a_float32_alias_table_of_many_weights_loses_no_precision():
    weights = awkward_weights(100_000, np.float32)[0]
    serial, parallel = on_both(sampling.alias_table, weights)
    assert_holds(weights, *parallel)
    assert_same(*(table.sample(KEY, 100_000) for table in (serial, parallel)))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, pytest.param(777, marks=pytest.mark.short)])
@pytest.mark.long(only=["float64-1", "float64-777"])
def test_a_marsaglia_table_is_the_same_and_holds_its_law(size, dtype):
    weights = awkward_weights(size, dtype)
    serial, parallel = on_both(jax.vmap(sampling.marsaglia_table), weights)
    assert_same(serial._replace(entries=None), parallel._replace(entries=None))
    for n, law in enumerate(weights):
        table = jax.tree.map(lambda field, n=n: field[n], parallel)
        values = 4 ** np.arange(len(table.starts))[::-1]
        lengths = np.diff(table.bounds) // values
        used = table.entries[: lengths.sum()]
        np.testing.assert_array_equal(used, serial.entries[n, : used.size])
        units = np.bincount(used, np.repeat(values, lengths), size)
        np.testing.assert_allclose(units / units.sum(), table.rounded / table.total, rtol=1e-6)
        assert (table.rounded >= law).all()


@pytest.mark.slow
@pytest.mark.parametrize("build", [sampling.alias_table, sampling.marsaglia_table])
def test_samples_follow_the_weights_or_are_refused(build):
    weights = np.float32([[3, 0, 1, 40, 0.01], [0] * 5, [1, 1, -1, 1, 1], [1, np.inf, 1, 1, 1]])
    serial, parallel = on_both(jax.vmap(lambda w: build(w).sample(KEY, 200_000)), weights)
    assert_same(serial, parallel)
    assert_counts(np.bincount(parallel[0]), weights[0])
    assert (parallel[1:] == -1).all()


def test_sums_are_correctly_rounded(dtype):
    terms = awkward_weights(100_000, dtype).T
    terms[::3] *= -1
    exact = np.array([math.fsum(column) for column in terms.T.tolist()], dtype)
    for high, _ in on_both(sums.compensated_sum, terms):
        np.testing.assert_array_equal(high, exact)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 2**32 - 100], ids=["from 0", "past 2^32"])
def test_a_stream_is_the_same(start, dtype):
    def numbers(key):
        def step(stream, _):
            u, stream = stream.uniforms(3)
            return stream, jnp.stack(u)

        low = jnp.uint32(start)
        stream = sampling.Stream.from_key(key)
        stream = stream._replace(position=(jnp.uint32(0), low), block_start=low - 128)
        return jax.lax.scan(step, stream, length=200)[1]

    assert_same(*on_both(numbers, KEY))


def history(sampler, key, weights, indices, values):
    """The total and a draw after each update, and then the stream's next number."""

    def step(carry, change):
        state = sampler.update(carry[0], *change)
        index, stream = sampler.draw(state, carry[1])
        return (state, stream), (sampler.total(state), index)

    start = sampler.build(weights), sampling.Stream.from_key(key)
    (state, stream), (totals, drawn) = jax.lax.scan(step, start, (indices, values))
    return (
        totals,
        jnp.where(totals > 0, drawn, 0),
        getattr(state, "resets", 0),
        stream.uniforms(1)[0],
    )


@cache
def changes(size, dtype):
    """Lanes of awkward weights, and updates that bring and remove zeros, huge weights and a NaN."""
    rng, weights = np.random.default_rng(1), awkward_weights(size, dtype)
    shape = len(weights), 400
    values = rng.choice([0, 1, 1, 1, 1, 1e-9, 1e9], shape) * (1 - rng.random(shape)) ** -0.5
    values[0, -5] = np.nan
    indices = rng.integers(size, size=shape) // rng.choice([1, 30], shape)
    return jax.random.split(KEY, len(weights)), weights, np.int32(indices), values.astype(dtype)


@pytest.mark.parametrize(
    "sampler",
    [
        sampling.Rejection(),
        sampling.ReducedRejection(limit=20),
        sampling.SumTree(),
        sampling.WideTree(),
    ],
    ids=lambda sampler: type(sampler).__name__,
)
@pytest.mark.slow
def test_a_dynamic_sampler_has_the_same_history(sampler):
    serial, parallel = on_both(jax.vmap(partial(history, sampler)), *changes(300, np.float32))
    assert_same(serial, parallel)
    assert not isinstance(sampler, sampling.ReducedRejection) or parallel[2].max() > 1


@pytest.mark.slow
@pytest.mark.parametrize("size", [8, 65])
def test_the_flat_tree_is_the_sum_tree(size):
    inputs = changes(size, np.float32)
    trees = sampling.SumTree(), FlatTree()
    assert_same(*(jax.jit(jax.vmap(partial(history, tree)))(*inputs) for tree in trees))


def test_many_updates_at_once_give_the_tree_of_the_new_weights():
    tree, (old, _, new, *_) = FlatTree(), awkward_weights(300, np.float32)
    indices = np.int32([299, 0, 7, 7, 8, 299, 150])
    updated = jax.jit(lambda: tree.update_all(tree.build(old), indices, new[indices]))()
    old[indices] = new[indices]
    assert_same(updated, tree.build(old))
