"""The algebra of the moments, against sums over random particles."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kacjax.moments import system as algebra

FULL = algebra.System(14, 3, sheared=True)
seeds = st.integers(0, 2**32 - 1)


def particles(seed):
    rng = np.random.default_rng(seed)
    x, y, z = rng.normal(size=(3, 3)) @ rng.exponential(size=(3, 12))
    return x, y, z, rng.uniform(0.1, 1, 12)


def sums(x, y, z, mass):
    vv = x**2 + y**2 + z**2
    functions = 1, x, y, vv, x**2, x * y, y**2 - z**2, x * vv, y * vv, vv**2
    return algebra.Moments(*(np.sum(mass * f) for f in functions))


@given(seeds, st.floats(-3, 3), st.floats(-3, 3))
def test_a_change_of_frame(seed, u, w):
    x, y, z, mass = particles(seed)
    moved = sums(x + u, y + w, z, mass)
    close = dict(rtol=1e-10, atol=1e-9)
    np.testing.assert_allclose(algebra.shifted(sums(x, y, z, mass), u, w), moved, **close)
    columns = algebra.shifted_columns(algebra.columns_at(y, z**2), w)
    np.testing.assert_allclose(np.dot(algebra.at_nodes(x + u, columns), mass), moved, **close)


@given(seeds)
def test_the_shape_is_that_of_the_peculiar_velocities(seed):
    x, y, z, mass = particles(seed)
    frame, shape = algebra.frame_and_shape(FULL, sums(x, y, z, mass))
    c = np.array([x - frame.u, y - frame.w, z]) / np.sqrt(frame.theta)
    unit = sums(*c, mass / mass.sum())
    np.testing.assert_allclose(algebra.standardised(shape, 3), unit, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_margins_are_the_pivots_of_the_moment_matrix(seed, x64):
    x, y, z, mass = particles(seed)
    functions = np.array([x**0, x, y, x**2 + y**2 + z**2])
    one, along, across, fourth = np.diag(np.linalg.cholesky(functions * mass @ functions.T)) ** 2
    found = algebra.margins(FULL, FULL.pack(sums(x, y, z, mass)))
    np.testing.assert_allclose(found, [one, along, mass @ z**2, across, fourth], rtol=1e-8)
