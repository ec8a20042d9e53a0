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


def _plane(key, dtype):
    return dsmc.cylinder(8 * _number(key, dtype), _number(key, dtype), segments=5, reach=1.0)


def _plane_state(key, dtype):
    return dsmc.init(key, _plane(key, dtype), particles=120, cells=2, dtype=dtype)


CASES = dict(
    couette=_case(dsmc.couette),
    fourier=_case(dsmc.fourier),
    poiseuille=_case(dsmc.poiseuille),
    forced=_case(dsmc.forced),
    shock_tube=_case(dsmc.shock_tube),
    relaxation=_case(dsmc.relaxation),
    cavity=_case(dsmc.cavity),
    cylinder=lambda k, d: _plane(k, d).knudsen.astype(d),
    knudsen_pump=_case(dsmc.knudsen_pump),
    normal_shock=lambda k, d: dsmc.normal_shock(1 + _number(k, d)).start.density.astype(d),
    mesh=lambda k, d: _number(k, d) * dsmc.mesh(_plane(k, d), 4).areas.astype(d),
    init=lambda k, d: _state(k, d),
    measure=lambda k, d: dsmc.measure(_flow(k, d), _state(k, d)),
    step=lambda k, d: dsmc.step(k, _flow(k, d), _state(k, d), 3),
    resample=lambda k, d: dsmc.resample(k, _flow(k, d), _state(k, d), 5),
    run=lambda k, d: dsmc.run(k, _flow(k, d), 4, burn_in=2, sample_every=2, state=_state(k, d)),
    sensitivity=lambda k, d: dsmc.sensitivity(
        k,
        dsmc.couette,
        {"knudsen": 4 * _number(k, d)},
        4,
        wrt="knudsen",
        **dict(burn_in=2, sample_every=2, particles=240, cells=2, dtype=d),
    ),
    run__plane=lambda k, d: dsmc.run(
        k, _plane(k, d), 4, burn_in=2, sample_every=2, state=_plane_state(k, d)
    ),
)
