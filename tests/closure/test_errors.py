"""Maximum entropy from moments that have errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

from kacjax import Status
from kacjax.closure import maxent
from tests.closure.oracles import LINE, from_multipliers

pytestmark = pytest.mark.usefixtures("x64")
ORDERS = np.arange(1, 5)


def sampled(v):
    powers = v[:, None] ** ORDERS
    return powers.mean(axis=0), np.cov(powers.T) / len(v)


def moments_of(solution):
    return from_multipliers(solution.multipliers) @ LINE[:, None] ** ORDERS * (LINE[1] - LINE[0])


def test_the_misfit_is_the_covariance_times_the_multipliers():
    """The condition for the largest entropy less chi^2 / 2, in any units."""
    moments, covariance = sampled(np.random.default_rng(0).uniform(0, 3, 200))
    solution = maxent(moments, covariance=covariance)
    misfit = moments_of(solution) - moments
    np.testing.assert_allclose(misfit, -covariance @ solution.multipliers, rtol=1e-5)
    units = 1e-20**ORDERS
    small = maxent(moments * units, covariance=covariance * np.outer(units, units))
    np.testing.assert_allclose(small.multipliers * units, solution.multipliers, rtol=1e-7)
    exact = maxent(moments, covariance=np.zeros(4))
    np.testing.assert_allclose(moments_of(exact), moments, rtol=1e-8)


def test_sampled_gaussians_all_have_a_density_near_the_true_one():
    rng, v, beyond_the_border = np.random.default_rng(0), np.linspace(-4, 4, 81), 0
    for _ in range(30):
        moments, covariance = sampled(rng.normal(size=10_000))
        density = maxent(moments, covariance=covariance).density(v)
        # Sampling moves each of four Hermite terms by 0.01, and none of them exceeds 0.5.
        assert abs(density - np.exp(-(v**2) / 2) / np.sqrt(2 * np.pi)).max() < 4 * 0.01
        beyond_the_border += moments[3] > 3 * moments[1] ** 2
    assert beyond_the_border > 5


@pytest.mark.slow
def test_unrealizable_moments_are_fitted_only_within_their_errors():
    moments, variances = np.array([0, 1, 0, 0.98]), np.array([1, 1, 4, 9]) * 1e-4
    v = np.linspace(-3, 3, 1201)
    powers = v[:, None] ** ORDERS

    def loss(coefficients):
        masses = special.softmax(powers @ coefficients)
        return np.sum((masses @ powers - moments) ** 2 / variances) / 2 - special.entr(masses).sum()

    best = optimize.minimize(lambda c: loss([0, c[0], 0, c[1]]), [8, -4], method="Nelder-Mead").x
    solution = maxent(moments, covariance=variances)
    np.testing.assert_allclose(solution.multipliers, [0, best[0], 0, best[1]], atol=1e-3)
    assert maxent([0, 1, 0, 0.5], covariance=variances).status == Status.UNREALIZABLE
    assert maxent([0, 1, 0, 5.0], covariance=variances).status == Status.NO_SOLUTION


@pytest.mark.slow
def test_a_gaussian_is_not_returned_if_the_errors_together_rule_it_out():
    """Each of its Hermite moments is within four standard errors, but chi^2 is over 400."""
    correlated = np.diag([1e-6, 1e-6, 0.04, 0.25])
    correlated[2, 3] = correlated[3, 2] = 0.0999
    for moments, covariance in ([0, 1, 0, 0.9], np.eye(4) / 100), ([0, 1, -0.3, 4.5], correlated):
        solution = maxent(moments, covariance=covariance)
        misfit = solution.expect(lambda v: v**ORDERS) - np.array(moments)
        np.testing.assert_allclose(misfit, -covariance @ solution.multipliers, atol=1e-7)


@pytest.mark.long
def test_gradients_with_respect_to_the_moments_and_their_errors():
    @jax.jit
    def sixth(x):
        return maxent(x[:4], covariance=x[4:] / 100).expect(lambda v: v**6)

    for moments in ([0.2, 1, 0.7, 2.4], [0, 1, 0.001, 3.2]):
        x = np.array([*moments, 1, 2, 6, 20])
        steps = [(sixth(x + d) - sixth(x - d)) / 2e-4 for d in 1e-4 * np.eye(8)]
        np.testing.assert_allclose(jax.jit(jax.grad(sixth))(x), steps, rtol=1e-4, atol=1e-4)
    assert jnp.isnan(sixth(x * np.repeat([1, -1], 4)))


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [
        ([1, 1, 1], "2 variances or a 2 x 2"),
        ([1, -1], "diagonal"),
        ([1, np.nan], "finite"),
        ([[1, 2], [2, 1]], "positive semi-definite"),
        ([[1, 0.5], [0, 1]], "symmetric"),
    ],
)
def test_a_bad_covariance_is_named(covariance, cause):
    with pytest.raises(ValueError, match=cause):
        maxent([0, 1], covariance=covariance)
