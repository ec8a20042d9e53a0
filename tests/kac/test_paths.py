"""What holds on every path: conservation, derivatives, refusals and the cost of a step."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import kacjax as kj
from kacjax import kac
from tests.helpers import whole_array_work

KEY = jax.random.key(0)
V0 = np.array([0.3, -1.2, 2.0, 0.7, -0.4, 1.1], np.float32)
TIMED = {
    "bird": kac.bird,
    "poisson": kac.poisson,
    "poisson_particle": kac.poisson_particle,
    "genealogy": kac.genealogy,
    "nanbu": partial(kac.nanbu, dt=0.25),
    "nanbu_babovsky": partial(kac.nanbu_babovsky, dt=0.25),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bird", "poisson", "nanbu_babovsky"])
@pytest.mark.long(only=["float64-poisson", "float64-nanbu_babovsky"])
def test_energy_is_conserved(name, dtype):
    v0 = kac.krook_wu_sample(KEY, 50, dtype=dtype)
    run = TIMED[name](KEY, v0, 400.0)
    assert run.collisions > 8000 and not np.any(run.velocities == v0)
    np.testing.assert_allclose((run.velocities**2).sum(), (v0**2).sum(), 200 * np.finfo(dtype).eps)


@pytest.mark.short
@given(st.integers(0, 99), st.integers(0, 70), st.integers(0, 70))
def test_output_times_do_not_change_the_walk(seed, first, more):
    key = jax.random.key(seed)
    path = kac.walk(key, V0, [first, first + more])
    assert path.collisions.tolist() == [first, first + more]
    for velocities, steps in zip(path.velocities, path.collisions.tolist(), strict=True):
        np.testing.assert_allclose(velocities, kac.walk(key, V0, steps).velocities, atol=1e-5)


@given(st.integers(1, 500), st.sampled_from([0.1, 0.3, 0.7, 1.0, 3.0]))
def test_rounding_error_adds_no_collision_to_bird(collisions, rate):
    assert kac.bird(KEY, V0, collisions / 3 / rate, rate=rate).collisions == collisions


def test_a_quarter_turn_swaps_the_pair():
    swapped = kac.walk(KEY, [1.0, 2.0], 1, angle=lambda _, shape: jnp.full(shape, np.pi / 2))
    assert np.round(swapped.velocities, 5).tolist() in ([2, -1], [-2, 1])


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in TIMED if name != "poisson"])
def test_gradients_in_the_initial_velocities_match_finite_differences(name, x64):
    loss = jax.jit(lambda v: jnp.sum(jnp.sin(TIMED[name](KEY, v, [1.1, 4.0])[0])))
    v0 = V0.astype(float)
    differences = [(loss(v0 + h) - loss(v0 - h)) / 2e-6 for h in 1e-6 * np.eye(len(v0))]
    assert np.count_nonzero(differences) > 1
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(v0), differences, atol=1e-8)


@pytest.mark.slow
def test_second_derivatives_in_both_modes(x64):
    loss = jax.jit(lambda v: jnp.sum(kac.poisson(KEY, v, 2.0).velocities ** 4))
    check_grads(loss, (V0.astype(float),), order=1, modes=["fwd"])
    np.testing.assert_allclose(
        V0 @ jax.jit(jax.hessian(loss))(V0.astype(float)) @ V0, 12 * loss(V0.astype(float))
    )


@pytest.mark.slow
def test_genealogy_is_differentiable_in_its_samplers_parameters():
    def velocity(scale):
        return kac.genealogy(KEY, lambda k, shape: scale * jax.random.normal(k, shape), 5.0)[0]

    value, slope = jax.jit(jax.value_and_grad(velocity))(2.0)
    assert float(slope) == pytest.approx(float(value) / 2, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("t", lambda x: kac.bird(KEY, V0, x)),
        ("rate", lambda x: kac.poisson(KEY, V0, 1.0, rate=x)),
        ("dt", lambda x: kac.nanbu(KEY, V0, 1.0, x)),
        ("the angle", lambda x: kac.walk(KEY, V0, 5, angle=lambda _, s: jnp.full(s, x))),
    ],
)
def test_a_derivative_that_would_be_a_false_zero_is_refused(name, loss):
    with pytest.raises(ValueError, match=f"respect to {name}"):
        jax.grad(jax.jit(lambda x: loss(x).velocities[0]))(0.5)


@pytest.mark.short
@pytest.mark.parametrize("name", TIMED)
@pytest.mark.parametrize(
    ("message", "key", "v0", "t", "rate"),
    [
        ("at least 2 particles", KEY, [1.0], 1.0, 1.0),
        ("time t must be finite and not negative", KEY, V0, -1.0, 1.0),
        ("time t must be in increasing order", KEY, V0, [2.0, 1.0], 1.0),
        ("must be finite", KEY, [1.0, np.nan], 1.0, 1.0),
        ("must be a vector", KEY, np.ones((2, 2)), 1.0, 1.0),
        ("rate must be", KEY, V0, 1.0, -1.0),
        ("key must be a PRNG key", 42, V0, 1.0, 1.0),
    ],
)
def test_bad_arguments_are_refused_by_name(name, message, key, v0, t, rate):
    with pytest.raises(ValueError, match=message):
        TIMED[name](key, v0, t, rate=rate)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("rate x dt must be at most 1,", lambda: kac.nanbu(KEY, V0, 1.0, 0.6, rate=2.0)),
        ("disjoint pairs", lambda: kac.nanbu_babovsky(KEY, V0[:3], 1.0, 0.9, rate=1.0)),
        ("dt must be", lambda: kac.nanbu(KEY, V0, 1.0, 0.0)),
        ("t / dt", lambda: kac.nanbu(KEY, V0, 1.0, 1e-12)),
        ("number of collisions", lambda: kac.bird(KEY, V0, 1e12)),
        ("steps must be whole", lambda: kac.walk(KEY, V0, 2.5)),
        ("too long", lambda: kac.genealogy(KEY, kac.krook_wu_sample, 50.0)),
        ("particles must be", lambda: kac.genealogy(KEY, kac.krook_wu_sample, 1.0, particles=1)),
    ],
)
def test_limits_are_refused_by_name(message, call):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bird", "poisson_particle", "genealogy", "nanbu"])
def test_a_bad_traced_argument_spoils_its_own_lane_only(name):
    v0 = np.tile(V0, (5, 1))
    v0[3, -1] = np.inf
    run = jax.vmap(partial(TIMED[name], KEY))(v0, jnp.array([1.0, -1.0, np.nan, 1.0, np.inf]))
    assert run.status.tolist() == [0] + [kj.Status.INVALID_ARGUMENT] * 4
    assert np.isfinite(run[0][0]).all() and np.isnan(run[0][1:]).all()


def test_genealogy_reports_a_full_buffer():
    def one(key):
        return kac.genealogy(key, kac.krook_wu_sample, 2.0, capacity=16)

    run = kj.replicate(one, KEY, 2000, on_failure="ignore")
    full = np.asarray(run.status) == kj.Status.BUFFER_FULL
    assert full.any() and np.array_equal(full, np.isnan(run.velocity))
    assert np.array_equal(full, np.asarray(run.collisions) >= 16)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bird", "nanbu", "nanbu_babovsky", "genealogy"])
@pytest.mark.parametrize("batched", [False, True])
def test_a_collision_touches_no_whole_array(name, batched):
    def one(key, v, t):
        return TIMED[name](key, v, t)[0]

    args = (KEY, jnp.ones(1000), jnp.float32(2))
    if batched:
        one, args = jax.vmap(one), jax.tree.map(lambda x: jnp.stack([x] * 3), args)
    assert whole_array_work(jax.jit(one).lower(*args).compile().as_text(), 1000) == []


def test_the_guard_against_whole_array_work_can_fail():
    def rolling(v):
        return jax.lax.fori_loop(0, 9, lambda n, v: v.at[n].set(v[n + 1]) * v[0], v)

    assert whole_array_work(jax.jit(rolling).lower(jnp.ones(1000)).compile().as_text(), 1000)
