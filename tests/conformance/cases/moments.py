"""Conformance cases of kacjax.moments."""

import jax

from kacjax import moments


def _number(key, dtype):
    return 0.5 + jax.random.uniform(key, (), dtype) / 4


def _shape(key, dtype):
    return moments.Shape(stress=_number(key, dtype) / 4, heat_flux=_number(key, dtype) / 8)


def _riemann(key, dtype):
    return moments.riemann(0.1, right=moments.Maxwellian(_number(key, dtype)))


def _run(flow, closure, dtype):
    return moments.run(flow, closure, 0.03, cells=6, max_steps=4, dtype=dtype)


def _quadratic(factor, shape):
    return moments.Closing(xx_cc=factor * shape.heat_flux**2)


CASES = dict(
    riemann=lambda k, d: _riemann(k, d).ends[1].density,
    shock=lambda k, d: moments.shock(0.1, 4 * _number(k, d)).ends[1].density.astype(d),
    couette=lambda k, d: moments.couette(0.1, _number(k, d)).ends[1].velocity.astype(d),
    euler=lambda k, d: moments.closing(moments.euler(), _shape(k, d)),
    grad=lambda k, d: moments.closing(moments.grad(14), _shape(k, d)),
    custom=lambda k, d: moments.closing(moments.custom(_quadratic, _number(k, d)), _shape(k, d)),
    maxent=lambda k, d: moments.closing(moments.maxent(), _shape(k, d)),
    closing=lambda k, d: moments.closing("grad", _shape(k, d), components=1),
    waves=lambda k, d: moments.waves("grad", _shape(k, d)),
    wasserstein=lambda k, d: moments.closing(moments.wasserstein(_number(k, d)), _shape(k, d)),
    kinetic=lambda k, d: _run(moments.couette(1.0, _number(k, d)), moments.kinetic(32), d),
    run=lambda k, d: _run(_riemann(k, d), "grad", d),
)
