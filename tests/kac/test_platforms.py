"""A key gives the same replica down a GPU's branches as down a CPU's."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kacjax as kj
from benchmarks.gpu.replay import as_on_gpu

KEYS = jax.random.split(jax.random.key(0), 3)
METHODS = {
    "bird": kj.kac.bird,
    "poisson": kj.kac.poisson,
    "nanbu": partial(kj.kac.nanbu, dt=0.4),
    "nanbu_babovsky": partial(kj.kac.nanbu_babovsky, dt=0.4),
}


def on_both(method, size, derivative=False, **options):
    def one(key, end):
        def run(v):
            return METHODS[method](key, v, end * jnp.array([0.3, 0.3, 1.0]), **options)

        v = jnp.linspace(-1, 2, size)
        return jax.grad(lambda v: (run(v).velocities ** 3).sum())(v) if derivative else run(v)

    ends = jnp.array([2.0, 0.0, 3.1])
    return (device(jax.vmap(one))(KEYS, ends) for device in (jax.jit, as_on_gpu))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1001, pytest.param(2, marks=pytest.mark.long)])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.long(only=["poisson-1001"])
def test_the_same_collisions_give_the_same_velocities(method, size):
    cpu, gpu = on_both(method, size)
    np.testing.assert_array_equal(cpu.collisions, gpu.collisions)
    assert not cpu.status.any() and cpu.collisions[2, -1] > 0
    if method in ("bird", "poisson"):
        np.testing.assert_array_equal(cpu.velocities, gpu.velocities)
    else:
        np.testing.assert_allclose(cpu.velocities, gpu.velocities, rtol=0, atol=2e-6)


@pytest.mark.long(but=["bird"])
@pytest.mark.parametrize("method", ["bird", "nanbu", "nanbu_babovsky"])
def test_so_do_gradients_with_a_law_of_angles(method, x64):
    cpu, gpu = on_both(method, 300, derivative=True, angle=jax.random.normal)
    np.testing.assert_allclose(cpu, gpu, rtol=1e-12, atol=1e-12)


def test_an_empty_batch_gives_no_replicas():
    run = jax.vmap(lambda key: kj.kac.bird(key, jnp.ones(5), 1.0))(KEYS[:0])
    assert run.velocities.shape == (0, 5)
