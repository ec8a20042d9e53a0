"""Conformance cases of kacjax.dsmc."""

import jax

from kacjax import dsmc


def _number(key, dtype):
    return 0.5 + jax.random.uniform(key, (), dtype) / 4


def _flow(key, dtype):
    return dsmc.couette(4 * _number(key, dtype))


def _state(key, dtype):
    return dsmc.init(key, _flow(key, dtype), particles=120, cells=2, dtype=dtype)


def _case(make):
    return lambda k, d: make(_number(k, d), _number(k, d)).knudsen.astype(d)


CASES = dict(
    couette=_case(dsmc.couette),
    fourier=_case(dsmc.fourier),
    poiseuille=_case(dsmc.poiseuille),
    forced=_case(dsmc.forced),
    shock_tube=_case(dsmc.shock_tube),
    relaxation=_case(dsmc.relaxation),
    init=lambda k, d: _state(k, d),
    measure=lambda k, d: dsmc.measure(_flow(k, d), _state(k, d)),
    step=lambda k, d: dsmc.step(k, _flow(k, d), _state(k, d), 3),
    resample=lambda k, d: dsmc.resample(k, _flow(k, d), _state(k, d), 5),
    run=lambda k, d: dsmc.run(k, _flow(k, d), 4, burn_in=2, sample_every=2, state=_state(k, d)),
)
