"""Gradients through whole runs."""

import math

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from kacjax import moments

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]


def quadratic(factors, shape):
    return moments.Closing(
        factors[0] * shape.stress * shape.heat_flux, factors[1] * shape.stress**2
    )


CLOSURES = {
    "custom": lambda: moments.custom(quadratic, jnp.array([0.5, -0.4])),
    "wasserstein": lambda: moments.wasserstein(g=([(-1.0, 1.0), (0.8, 1.4)], [1.0, 1.2])),
    "maxent": moments.maxent,
    "kinetic": lambda: moments.kinetic(48),
}


@pytest.mark.long(but=["wasserstein"])
@pytest.mark.parametrize("name", CLOSURES)
def test_a_gradient_agrees_with_finite_differences(name):
    """By the closure's parameters, the gas, the start and ends, and the time."""
    point, unravel = ravel_pytree((CLOSURES[name](), (0.06, 0.7, 0.8), 1.8, 0.1))

    def loss(point):
        closure, (knudsen, omega, prandtl), mach, time = unravel(point)
        flow = moments.shock(knudsen, mach, omega=omega, prandtl=prandtl)
        end = moments.run(flow, closure, time, cells=16, max_steps=36)
        return jnp.sum(end.profiles.heat_flux**2 + end.profiles.stress * end.x)

    both, step = jax.jit(jax.value_and_grad(loss)), 1e-5
    differences = [
        (both(point + h)[0] - both(point - h)[0]) / (2 * step) for h in step * np.eye(len(point))
    ]
    assert np.all(np.abs(differences) > 1e-4)
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-4, equal_nan=False)
    assert np.isnan(both(point.at[-2].set(0.5))[0])


@pytest.mark.long
def test_forward_mode_through_the_limiter_between_walls():
    def loss(speed):
        start = moments.Maxwellian(1.0, speed * np.repeat([-1.0, 1.0], 8))
        flow = moments.Flow(moments.Gas(0.01), start, (moments.Wall(), moments.Wall(2.0, speed)))
        return jnp.log(moments.run(flow, "euler", 0.05, cells=16).profiles.temperature).sum()

    both = jax.jit(lambda speed: jax.jvp(loss, (speed,), (1.0,)))
    difference = (both(5 + 1e-6)[0] - both(5 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(both(5.0)[1], difference, rtol=1e-5, equal_nan=False)


def largest_array(jaxpr):
    sizes = [math.prod(x.aval.shape) for equation in jaxpr.eqns for x in equation.outvars]
    return max([*sizes, *map(largest_array, jax.extend.core.subjaxprs(jaxpr))], default=0)


def test_a_gradient_stores_the_square_root_of_the_steps():
    def loss(knudsen):
        flow = moments.riemann(knudsen)
        return moments.run(flow, "grad", 1.0, cells=100, max_steps=10**6).profiles.stress.sum()

    state = 5 * 101
    assert 1000 * 500 <= largest_array(jax.make_jaxpr(jax.grad(loss))(0.1).jaxpr) <= 1000 * state
