import math

import jax
import numpy as np
import pytest

from kacjax import dsmc
from kacjax.dsmc import Flow, Gas, Profiles, Wall

KEY = jax.random.key(0)
# In 1e-10 m, from Bird (1994), Tables A2 and A3.
DIAMETERS = {
    "helium": (2.33, 2.30),
    "neon": (2.77, 2.72),
    "argon": (4.17, 4.11),
    "krypton": (4.76, 4.70),
    "xenon": (5.74, 5.65),
}


@pytest.mark.parametrize("name", DIAMETERS)
def test_noble_gases_have_the_published_diameters(name):
    ours = [Gas.noble(name, model).diameter * 1e10 for model in ("vhs", "vss")]
    np.testing.assert_allclose(ours, DIAMETERS[name], rtol=3e-3)


def test_the_knudsen_number_is_the_hard_sphere_one():
    flow = Flow(Gas(6.6e-26, 4e-10), length=1e-3, density=1e22, temperature=300.0)
    assert flow.knudsen == pytest.approx(1 / (math.sqrt(2) * math.pi * 16e-20 * 1e22 * 1e-3))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Gas.noble("radon"), "name"),
        (lambda: dsmc.couette(0.0), "knudsen"),
        (lambda: dsmc.couette(1.0, math.nan), "wall_speed"),
        (lambda: dsmc.fourier(1.0, 2.0), "wall_temperature_difference"),
        (lambda: dsmc.init(KEY, "couette"), "flow"),
        (lambda: dsmc.init(KEY, Flow(Gas.dimensionless(1.0, omega=2))), "omega"),
        (lambda: dsmc.init(KEY, dsmc.couette(1.0)._replace(length=-1.0)), "length"),
        (lambda: dsmc.init(KEY, dsmc.couette(1.0)._replace(walls=(Wall(),))), "walls"),
        (lambda: dsmc.init(KEY, Flow(Gas.dimensionless(1), (Wall(-1), Wall()))), "temperature"),
        (lambda: dsmc.init(KEY, Flow(Gas.dimensionless(1), force=lambda x, t: x)), "three"),
        (lambda: dsmc.init(KEY, Flow(Gas.dimensionless(1), start=Profiles([-1.0]))), "density"),
        (lambda: dsmc.init(KEY, dsmc.couette(1.0), cells=0), "cells"),
        (lambda: dsmc.init(KEY, dsmc.couette(1.0), dt=0.0), "dt"),
        (lambda: dsmc.init(KEY, dsmc.couette(1.0), variance_reduction=True), "float64"),
        (lambda: dsmc.run(KEY, dsmc.couette(1.0), 10, snapshots=3), "multiple of snapshots"),
        (lambda: dsmc.run(KEY, dsmc.couette(1.0), snapshots=3), "steps"),
        (lambda: dsmc.run(KEY, dsmc.couette(1.0), resample_every=5, resample_moments=7), "35"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize(
    ("knudsen", "options", "what"), [(0.1, {"dt": 0.1}, "step"), (0.1, {"cells": 20}, "cell")]
)
def test_a_coarse_grid_gives_a_warning(knudsen, options, what):
    with pytest.warns(UserWarning, match=f"A {what} is"):
        jax.eval_shape(lambda: dsmc.init(KEY, dsmc.couette(knudsen), **options))
