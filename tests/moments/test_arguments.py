"""Bad input is named at the call."""

import jax
import numpy as np
import pytest

from kacjax import moments
from kacjax.moments import Flow, Gas, Maxwellian, Shape, Wall

SOD = moments.riemann(0.1)


def run(flow=SOD, closure="grad", time=0.1, **options):
    return moments.run(flow, closure, time, cells=options.pop("cells", 8), **options)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: moments.shock(0.1, 1.0), "mach must be finite and above 1"),
        (lambda: moments.shock(-1), "knudsen must be at least 0"),
        (lambda: moments.shock(np.nan), "knudsen"),
        (lambda: moments.riemann(0.1, omega=2), "omega"),
        (lambda: moments.riemann(0.1, prandtl=0.5), "prandtl must be from 2/3 to 1"),
        (lambda: moments.riemann(0.1, prandtl=0.7, components=1), "1 with one component"),
        (lambda: moments.riemann(0.1, components=2), "components must be 1 or 3"),
        (lambda: moments.riemann(0.1, gamma=1.4), "keyword of the gas"),
        (lambda: moments.riemann(0.1, (1, 0, 1)), "left must be"),
        (lambda: run(moments.couette(0.1, components=1)), "cannot move along y"),
        (lambda: run("shock"), "flow must be"),
        (lambda: run(Flow(Gas(1), Maxwellian(-1))), "the start's density"),
        (lambda: run(Flow(Gas(1), Maxwellian(np.ones(3)))), "one number or 8"),
        (lambda: run(Flow(Gas(1), lambda x: x)), "start must be"),
        (lambda: run(Flow(Gas(1), ends=Wall())), "ends must be"),
        (lambda: run(Flow(Gas(1), ends=(Wall(0), Wall()))), "an end's temperature"),
        (lambda: run(Flow(Gas(1), hold_mass=True)), "hold_mass"),
        (lambda: run(closure="bgk"), "closure must be one of"),
        (lambda: run(closure=np.sin), "kj.moments.custom"),
        (lambda: run(closure=moments.custom(lambda _, shape: 0.0)), "must return"),
        (lambda: run(closure=moments.wasserstein(components=1)), "components=3"),
        (lambda: run(time=0), "time"),
        (lambda: run(time=1e12), "steps; lower time or cells"),
        (lambda: run(cells=3), "cells must be at least 4"),
        (lambda: run(tolerance=-1), "tolerance"),
        (lambda: run(state=np.ones((3, 8))), r"state must have the shape \(5, 8\)"),
        (lambda: jax.jit(lambda t: run(closure="kinetic", time=t))(0.1), "kinetic\\(64\\)"),
        (lambda: moments.kinetic(33), "even"),
        (lambda: moments.grad(20), "moments must be at most 14"),
        (lambda: moments.maxent(reach=2), "reach"),
        (lambda: moments.wasserstein(0), "alpha"),
        (lambda: moments.wasserstein(g=([0, 1], [1, 1])), "a row"),
        (lambda: moments.waves("kinetic", Shape()), "no closure"),
        (lambda: moments.waves("grad", Shape(shear_stress=0.1)), "0 unless sheared"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
