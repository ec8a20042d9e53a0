"""Conformance cases of kacjax.kac."""

import jax
import jax.numpy as jnp

import kacjax as kj
from tests.conformance.inputs import normals


def _narrow(key, shape):
    return 0.5 * jax.random.normal(key, shape, jnp.float32)


def _sampler(dtype):
    return lambda key, shape: jax.random.normal(key, shape, dtype)


def _time(key, dtype):
    return 1 + jax.random.uniform(key, (), dtype)


CASES = dict(
    walk=lambda k, d: kj.kac.walk(k, normals(k, d), jnp.array([3, 40]), angle=_narrow),
    bird=lambda k, d: kj.kac.bird(k, normals(k, d), 5 * _time(k, d)),
    poisson=lambda k, d: kj.kac.poisson(k, normals(k, d), [1.0, 9.0]),
    poisson_particle=lambda k, d: kj.kac.poisson_particle(k, normals(k, d), 2.0),
    nanbu=lambda k, d: kj.kac.nanbu(k, normals(k, d), _time(k, d), 0.3),
    nanbu_babovsky=lambda k, d: kj.kac.nanbu_babovsky(k, normals(k, d), _time(k, d), 0.3),
    genealogy=lambda k, d: kj.kac.genealogy(k, _sampler(d), [1.0, 4.0], particles=30),
    perfect=lambda k, d: kj.kac.perfect(k, 5, 1e-3, dtype=d),
    krook_wu_sample=lambda k, d: kj.kac.krook_wu_sample(k, (2, 3), _time(k, d), dtype=d),
    krook_wu_density=lambda k, d: kj.kac.krook_wu_density(normals(k, d), _time(k, d)),
    krook_wu_cdf=lambda k, d: kj.kac.krook_wu_cdf(normals(k, d), 2.0),
    limit_density=lambda k, d: kj.kac.limit_density(normals(k, d)),
    fourth_moment=lambda k, d: kj.kac.fourth_moment(_time(k, d), 5),
)
