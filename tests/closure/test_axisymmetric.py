"""The axisymmetric sets, against sums over a plain grid in three dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from kacjax import Status
from kacjax.closure import Basis, generate, maxent, wasserstein
from tests.helpers import assert_mean

pytestmark = pytest.mark.usefixtures("x64")
AXIS = np.linspace(-8, 8, 65)
V = np.stack(np.meshgrid(AXIS, AXIS, AXIS), axis=-1).reshape(-1, 3)
VOLUME = (AXIS[1] - AXIS[0]) ** 3
EXACT = {
    14: [0.5, 0.2, 0.1, 0.15, -0.1],
    35: [0.3, -0.2, 0.1, 0.1, -0.05, -0.05, -0.04, -0.08],
}


def functions(count, v=V):
    x, rr = v[:, 0], v[:, 1] ** 2 + v[:, 2] ** 2
    if count == 35:
        return np.stack([x, x**2, rr, x**3, x * rr, x**4, x**2 * rr, rr**2], axis=1)
    return np.stack([x, x**2, rr, x * (x**2 + rr), (x**2 + rr) ** 2][: count - 9], axis=1)


@pytest.mark.long(but=["14"])
@pytest.mark.parametrize("count", EXACT)
def test_known_multipliers_are_recovered(count):
    basis, masses = Basis.moment_set(count, True), special.softmax(functions(count) @ EXACT[count])
    moments = masses @ functions(count)
    solution = maxent(moments, basis)
    np.testing.assert_allclose(solution.multipliers, EXACT[count], atol=1e-7)
    np.testing.assert_allclose(solution.density(V[::97]) * VOLUME, masses[::97], atol=1e-10)
    found = solution.expect(lambda v: v[0] * v[1] ** 4 + v[2])
    np.testing.assert_allclose(found, masses @ (V[:, 0] * V[:, 1] ** 4), rtol=1e-7)
    assert maxent(moments * np.append(np.ones(basis.size - 1), 0.3), basis).status == (
        Status.UNREALIZABLE
    )


@pytest.mark.long
def test_samples_and_particles_fill_three_dimensions():
    basis, masses = Basis.moment_set(14, True), special.softmax(functions(14) @ EXACT[14])
    moments, ten = masses @ functions(14), Basis.moment_set(10)
    v = maxent(moments, basis).sample(jax.random.key(0), 200_000)
    assert_mean(ten(v), masses @ np.asarray(ten(V)), 0.05)
    v = generate(jax.random.key(0), moments, 500, basis).velocities
    np.testing.assert_allclose(functions(14, np.asarray(v)).mean(axis=0), moments, rtol=1e-9)


@pytest.mark.slow
def test_thirteen_moments_need_the_wasserstein_closure():
    basis, moments = Basis.moment_set(13, True), [0, 1.2, 1.8, 0.5]
    assert maxent(moments, basis).status == Status.NO_SOLUTION
    masses = wasserstein(moments, basis).density(V) * VOLUME
    np.testing.assert_allclose([masses.sum(), *masses @ functions(13)], [1, *moments], atol=1e-8)


@pytest.mark.long
def test_a_thin_shell_is_regridded():
    basis, speed = Basis.moment_set(14, True), np.linspace(0, 4, 40_001)
    masses = special.softmax(40 * speed**2 - 7 * speed**4) * speed**2
    second, fourth = masses @ speed[:, None] ** np.array([2, 4]) / masses.sum()
    moments = [0, second / 3, 2 * second / 3, 0, fourth]
    # The shell is thinner than the default nodes' spacing, however they are packed.
    assert maxent(moments, basis).status == Status.UNRESOLVED
    solution = maxent(moments, basis, nodes=96)
    np.testing.assert_allclose(solution.multipliers, [0, 40, 40, 0, -7], atol=1e-4)


@pytest.mark.long
def test_a_uniform_cylinder():
    moments = [0.5, 1 / 3, 2, 1 / 4 + 1, 1 / 5 + 4 / 3 + 16 / 3]
    solution = maxent(moments, Basis.moment_set(14, True), support=((0, 1), (0, 2)))
    v = [[0.5, 0, 0], [0.9, 1.4, -1.4], [0.5, 1.5, 1.5], [1.1, 0, 0]]
    np.testing.assert_allclose(solution.density(v) * 4 * np.pi, [1, 1, 0, 0], atol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("solve", [maxent, wasserstein])
def test_gradients_match_differences(solve):
    @jax.jit
    def flux(moments):
        return solve(moments, Basis.moment_set(14, True)).expect(lambda v: v[0] * (v @ v) ** 2)

    moments = np.array([0.1, 1.1, 2, 0.7, 13.5])
    steps = [(flux(moments + d) - flux(moments - d)) / 2e-4 for d in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(jax.jit(jax.grad(flux))(moments), steps, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(support=(-1, 1)), "radius"),
        (dict(support=((-1, 1), (1, 2))), "least radius"),
        (dict(log_prior=jnp.sum), "axisymmetric"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        maxent([0, 1, 2, 0, 14], Basis.moment_set(14, True), **options)
    with pytest.raises(ValueError, match="13, 14 or 35"):
        Basis.moment_set(10, axisymmetric=True)
