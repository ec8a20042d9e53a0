"""Conformance cases of kacjax.diffusion."""

import jax
import jax.numpy as jnp

from kacjax import diffusion as df
from tests.conformance.inputs import normals

_POSITIONS = [0.4, 1.0]


def _width(key, dtype):
    return 1 + jax.random.uniform(key, (), dtype)


def _chain(key, dtype):
    transition = 0.3 * jax.nn.sigmoid(normals(key, dtype).reshape(3, 3))
    return df.Chain([0.5, 0.5, 0.0], transition, [1.0, 0.0, 2.0])


def _learned(key, dtype):
    # Rounding moves the fitted coefficients in directions that barely change a score.
    width = _width(key, dtype)
    return df.walk(key, width, 1.0, df.learn(key, width))


def _markov(key, dtype):
    def transition(key, x):
        x += jax.random.normal(key, (), dtype)
        return x, abs(x) > 2

    return df.markov_walk(key, lambda _: jnp.zeros((), dtype), transition, abs, bias=jnp.cosh)


CASES = dict(
    walk=lambda k, d: df.walk(k, 5 * _width(k, d), _POSITIONS, payoff=jnp.square, walks=3),
    walk__roulette=lambda k, d: df.walk(k, _width(k, d), _POSITIONS, "roulette"),
    learn=lambda k, d: _learned(k, d),
    tune_roulette=lambda k, d: df.tune_roulette(k, _width(k, d), walks=20),
    solve=lambda k, d: df.solve(_width(k, d), _POSITIONS),
    markov_walk=lambda k, d: _markov(k, d),
    chain_walk=lambda k, d: df.chain_walk(k, _chain(k, d), jnp.ones((4, 3))),
    chain_moments=lambda k, d: df.chain_moments(_chain(k, d), jnp.ones((4, 3))),
    zero_variance_bias=lambda k, d: df.zero_variance_bias(_chain(k, d), 4),
    minimum_variance_bias=lambda k, d: df.minimum_variance_bias(_chain(k, d), 4),
)
