"""Conformance cases of kacjax.sampling. The dynamic samplers run in those of kacjax.jump."""

import jax
import jax.numpy as jnp

from kacjax import sampling
from tests.conformance.inputs import normals


def _levels(key, dtype):
    return sampling.random_points(key, 9, dtype)


def _uniform(dtype):
    return lambda key, shape: jax.random.uniform(key, shape, dtype)


def _upper_half(dtype):
    return lambda key, shape: (1 + jnp.sqrt(jax.random.uniform(key, shape, dtype))) / 2


CASES = dict(
    alias_table=lambda k, d: sampling.alias_table(normals(k, d) ** 2).sample(k, 5),
    marsaglia_table=lambda k, d: sampling.marsaglia_table(normals(k, d) ** 2).sample(k, 5),
    rejection_sample=lambda k, d: sampling.rejection_sample(k, jnp.sin, jnp.ones_like, _uniform(d)),
    reduced_rejection_sample=lambda k, d: sampling.reduced_rejection_sample(
        k, lambda x: 2 * x, jnp.ones_like, _uniform(d), _upper_half(d), 4, p_total=1, q_total=1
    ),
    singular_sample=lambda k, d: sampling.singular_sample(k, 4, d),
    asymptotic_quantile=lambda k, d: sampling.asymptotic_quantile(
        _levels(k, d), 0.1, lambda u: u, sampling.quadratic_cdf, order=2
    ),
    exact_quantile=lambda k, d: sampling.exact_quantile(_levels(k, d), jax.nn.sigmoid),
    quantile_table=lambda k, d: sampling.quantile_table(jax.nn.sigmoid, dtype=d).quantile(
        _levels(k, d)
    ),
    chapman_enskog_quantile=lambda k, d: sampling.chapman_enskog_quantile(_levels(k, d), 0.1),
    chapman_enskog_cdf=lambda k, d: sampling.chapman_enskog_cdf(normals(k, d), 0.1),
    chapman_enskog_density=lambda k, d: sampling.chapman_enskog_density(normals(k, d), 0.1),
    quadratic_cdf=lambda k, d: sampling.quadratic_cdf(normals(k, d), 0.1),
    midpoints=lambda k, d: sampling.midpoints(4, d),
    random_points=lambda k, d: _levels(k, d),
)
