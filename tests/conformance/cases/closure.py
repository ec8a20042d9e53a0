"""Conformance cases of kacjax.closure."""

import jax
import jax.numpy as jnp

import kacjax as kj
from tests.conformance.inputs import normals


def _moments(key, dtype, order):
    shift = 0.1 * jax.random.uniform(key, (order,), dtype)
    return jnp.array([0.1, 1.0, 0.4, 2.4][:order], dtype) + shift


def _weights(key, dtype):
    v = jnp.linspace(-3, 3, 9, dtype=dtype) + 0.1 * normals(key, dtype)
    return kj.closure.reweight(v, _moments(key, dtype, 2), mask=v < 2.6)


CASES = dict(
    maxent=lambda k, d: kj.closure.maxent(_moments(k, d, 4)),
    wasserstein=lambda k, d: kj.closure.wasserstein(_moments(k, d, 2)),
    reweight=lambda k, d: _weights(k, d),
    generate=lambda k, d: kj.closure.generate(k, _moments(k, d, 3), 40, steps=5),
)
