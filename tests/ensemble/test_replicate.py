import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial

import kacjax as kj
from kacjax.core import captures

KEY = jax.random.key(0)


def words(key):
    return jax.random.key_data(key)


def folded(fn, count, key=KEY):
    return jax.vmap(lambda i: fn(jax.random.fold_in(key, i)))(jnp.arange(count))


@pytest.mark.short
@pytest.mark.parametrize(
    ("schedule", "chunk", "devices"), [("loop", None, 3), ("loop", 5, 1), ("vmap", 7, 2)]
)
def test_any_count_gives_replica_i_its_own_key(schedule, chunk, devices):
    expected = np.asarray(folded(words, 30_000))

    @given(st.integers(1, 30_000))
    def check(count):
        got = kj.replicate(words, KEY, count, schedule=schedule, chunk=chunk, devices=devices)
        np.testing.assert_array_equal(got, expected[:count])

    check()


@pytest.mark.slow
@pytest.mark.short
def test_a_model_gives_the_same_replicas_under_every_schedule():
    def one(key):
        return kj.kac.poisson(key, jnp.arange(8.0), 3.0)

    first, *others = (
        kj.replicate(one, KEY, 101, schedule="loop", devices=1),
        kj.replicate(one, KEY, 101, schedule="vmap", chunk=16),
        jax.jit(lambda key: kj.replicate(one, key, 101, devices=2))(KEY),
    )
    for other in others:
        np.testing.assert_array_equal(first.collisions, other.collisions)
        np.testing.assert_allclose(first.velocities, other.velocities, atol=1e-4)


@pytest.mark.slow
def test_any_pytree_and_kind_of_key():
    def one(key):
        return {"key": key, "parts": (1, None, jnp.zeros((0, 2)), jax.random.bernoulli(key))}

    got = kj.replicate(one, jax.random.PRNGKey(0), 5)
    expected = folded(one, 5)
    assert (got["key"] == expected["key"]).all()
    chex.assert_trees_all_equal(got["parts"], expected["parts"])
    chex.assert_trees_all_equal_shapes(got, expected)
    philox = jax.random.key(0, impl="philox4x32")
    expected = folded(jax.random.uniform, 5, philox)
    np.testing.assert_array_equal(kj.replicate(jax.random.uniform, philox, 5), expected)


@pytest.mark.short
def test_new_parameters_keys_and_counts_do_not_compile_again():
    compiles = []

    @chex.assert_max_traces(1)
    def one(scale, key, shift):
        return scale * jax.random.uniform(key) + shift

    def listen(event, _seconds, **_):
        compiles.append(event)

    keys = list(jax.random.split(KEY, 2))
    kj.estimate(Partial(one, 1.0), keys[0], 5000, args=(0.0,))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result = kj.estimate(Partial(one, 0.0), keys[1], 7001, args=(3.0,))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert result.mean == 3
    assert not [event for event in compiles if "backend_compile" in event]


SHIFT = 1.0


@pytest.mark.slow
def test_a_changed_global_or_closure_is_not_answered_from_the_cache(monkeypatch):
    settings, table = {"scale": 1.0}, np.zeros(3)

    def helper():
        return SHIFT

    def one(key):
        return settings["scale"] * helper() + table.sum()

    assert kj.replicate(one, KEY, 1) == 1
    monkeypatch.setitem(globals(), "SHIFT", 2.0)
    assert kj.replicate(one, KEY, 1) == 2
    settings["scale"] = 3.0
    assert kj.replicate(one, KEY, 1) == 6
    table[1] = 1
    assert kj.replicate(one, KEY, 1) == 7


@pytest.mark.slow
def test_the_driver_nests_and_maps():
    def outer(key):
        return kj.estimate(jax.random.uniform, key, 6).mean

    expected = folded(lambda key: folded(jax.random.uniform, 6, key).mean(), 4)
    np.testing.assert_allclose(kj.replicate(outer, KEY, 4), expected, rtol=1e-6)
    np.testing.assert_allclose(folded(outer, 4), expected, rtol=1e-6)


def test_the_driver_lowers_for_cuda():
    def run(key):
        return kj.estimate(
            lambda k: kj.kac.bird(k, jnp.ones(9), 1.0), key, 100, schedule="vmap", devices=1
        ).mean.velocities

    assert jax.export.export(jax.jit(run), platforms=["cuda"])(KEY).out_avals[0].shape == (9,)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("key must be a PRNG key", {"key": 0}),
        ("rbg", {"key": jax.random.key(0, impl="rbg")}),
        ("replicas must be at least 1", {"replicas": 0}),
        ("replicas must be a whole number", {"replicas": 2.5}),
        ("schedule must be one of", {"schedule": "fast"}),
        ("devices must be at most the 3", {"devices": 4}),
        ("args must be a tuple", {"args": 2.0}),
        ("fn must return", {"fn": lambda key: None}),
    ],
)
def test_bad_arguments_are_refused_by_name(message, options):
    with pytest.raises(ValueError, match=message):
        kj.replicate(**{"fn": words, "key": KEY, "replicas": 3} | options)


def test_a_job_too_large_is_refused_with_its_size():
    def wide(key, size):
        return jnp.sort(jax.random.uniform(key, (size,)))

    with pytest.raises(MemoryError, match=r"keeping 1,000,000,000 replicas needs 8 TB"):
        kj.replicate(lambda key: wide(key, 1000), KEY, 10**9)
    with pytest.raises(MemoryError, match=r"one replica needs 40 TB"):
        kj.estimate(lambda key: wide(key, 10**13)[0], KEY, 10)
    with pytest.raises(MemoryError, match=r"1,048,576 replica\(s\) at a time .* needs .* TB"):
        kj.estimate(lambda key: wide(key, 10**6)[0], KEY, 10, schedule="vmap", chunk=2**20)


def test_the_progress_bar_goes_to_standard_error(capsys):
    kj.replicate(words, KEY, 1000, progress=True)
    shown = capsys.readouterr()
    assert shown.out == "" and "100% of 1,000 replicas" in shown.err
    kj.replicate(words, KEY, 1000)
    assert capsys.readouterr().err == ""


def test_a_bad_value_in_args_is_named():
    def one(key, t):
        return kj.kac.bird(key, jnp.ones(4), t).velocities

    with pytest.raises(ValueError, match="time t must be"):
        kj.replicate(one, KEY, 100, args=(-1.0,))
    with pytest.raises(ValueError, match="pass it as a float"):
        kj.replicate(one, KEY, 100, args=(10**10,))


@pytest.mark.slow
def test_a_changed_global_is_seen_inside_a_model(monkeypatch):
    def angle(_key, shape):
        return jnp.full(shape, SHIFT)

    for turn in (1.0, 2.0):
        monkeypatch.setitem(globals(), "SHIFT", turn)
        end = kj.kac.walk(KEY, [1.0, 0.0], 1, angle=angle)
        assert float(end.velocities[0]) == pytest.approx(np.cos(turn))


def _shifted(total, _):
    return total + SHIFT, None


def test_a_change_reaches_loop_bodies_and_leaves_other_compiled_code_alone(monkeypatch):
    traces = []
    other = jax.jit(lambda x: traces.append("other") or x)

    def one(key):
        return jax.lax.scan(_shifted, 0.0, length=2)[0].mean()

    for shift in (1.0, 2.0):
        other(1)
        monkeypatch.setitem(globals(), "SHIFT", shift)
        assert kj.replicate(one, KEY, 1) == 2 * shift
    assert traces == ["other"]
    # An attribute that the function reads is not the global of that name.
    before = captures.current_version(one)
    monkeypatch.setitem(globals(), "mean", 3.0)
    assert captures.current_version(one) == before
