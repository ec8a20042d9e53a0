"""Against Struckmeier's tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import kacjax as kj
from kacjax import sampling
from kacjax.papers.struckmeier import SETS, TABLE_I, TABLE_II, TABLE_III, TABLE_IV, errors
from tests.helpers import SIGMAS, assert_law

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


@pytest.mark.parametrize("n", [10, 100, 1000])
def test_table_i(n):
    epsilons = (0.1, 0.01, 1e-3, 1e-4)
    ours = np.array([errors(sampling.midpoints(n), eps)[0] for eps in epsilons])
    exact, zeroth, first = ours.T - 1 / (2 * n)
    printed = np.transpose([TABLE_I[n, eps] for eps in epsilons])
    np.testing.assert_allclose(exact, 0, atol=1e-14)
    np.testing.assert_allclose(zeroth, printed[0], rtol=1e-3)
    np.testing.assert_allclose(first[:3], printed[1][:3], rtol=1e-3)

    # The paper's smallest entries break its own eps^2 law, so SciPy's quadrature stands in.
    def gaussian(y):
        return np.exp(-y * y) / np.sqrt(np.pi)

    def density(y):
        return (1 + 1e-4 / 2 * y**3) ** 2 * gaussian(y) / (1 + 15 / 32 * 1e-8)

    gaps = [
        integrate.quad(density, x0, x0 + 1e-4 * (1 + x0 * x0) / 2)[0]
        + integrate.quad(lambda y: density(y) - gaussian(y), -9, x0, epsabs=1e-14)[0]
        for x0 in special.erfinv((2 * np.arange(n) + 1) / n - 1)
    ]
    assert first[3] == pytest.approx(np.abs(gaps).max(), rel=1e-3)


@pytest.mark.parametrize(("n", "eps"), TABLE_III)
def test_table_iii(n, eps):
    ours = np.asarray(errors(sampling.midpoints(n), eps)[1])
    # The paper's exact points are less accurate at N = 10,000; test_table_i shows ours are exact.
    kept = slice(1 if n == 10_000 else 0, None)
    np.testing.assert_allclose(ours[kept], TABLE_III[n, eps][kept], rtol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("n", [10, 100, 1000])
def test_tables_ii_and_iv(n):
    def one(key):
        return jnp.concatenate(errors(sampling.random_points(key, n), 0.1))

    result = kj.estimate(one, KEY, 4000)
    bound = SIGMAS * np.sqrt(result.variance * (1 / 4000 + 1 / SETS))
    assert np.all(abs(result.mean - (TABLE_II[n, 0.1] + TABLE_IV[n, 0.1])) < bound)
    assert abs(result.mean[0] - stats.kstwo(n).mean()) < SIGMAS * result.stderr[0]


@pytest.mark.slow
@pytest.mark.parametrize("order", [0, 1, 2, 3, 6])
@pytest.mark.long(only=["6"])
def test_the_error_of_order_k_falls_as_the_next_power(order):
    u = np.array([0.3, 0.6, 0.8])

    def error(eps):
        # The one real root of the cubic (4).
        root = 2 / eps**0.5 * np.sinh(np.arcsinh(u * (3 + eps) * eps**0.5 / 2) / 3)
        x = sampling.asymptotic_quantile(u, eps, jnp.asarray, sampling.quadratic_cdf, order=order)
        return abs(x.values - root).max()

    assert np.log2(error(0.08) / error(0.04)) == pytest.approx(order + 1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.long(only=["4"])
def test_higher_orders_of_chapman_enskog(order):
    def error(eps):
        ours, exact = (
            sampling.chapman_enskog_quantile(0.7, eps, order=k)[0] for k in (order, None)
        )
        return abs(ours - exact)

    assert np.log2(error(0.01) / error(0.005)) == pytest.approx(order + 1, abs=0.15)


def test_autodiff_finds_the_corrected_first_order_term():
    u = np.array([0.01, 0.4, 0.9])
    x0 = special.erfinv(2 * u - 1)
    derived = sampling.asymptotic_quantile(
        u, 0.1, lambda u: jax.lax.erf_inv(2 * u - 1), sampling.chapman_enskog_cdf
    )
    np.testing.assert_allclose(derived.values, x0 + 0.1 * (1 + x0**2) / 2, rtol=1e-12)


def test_the_distribution_function_integrates_the_density():
    density = jax.jit(lambda x: sampling.chapman_enskog_density(x, 0.7))
    for x in (-2.0, 0.5, 9.0):
        integral = integrate.quad(density, -9, x, epsabs=1e-13)[0]
        assert float(sampling.chapman_enskog_cdf(x, 0.7)) == pytest.approx(integral, abs=1e-11)


def test_a_map_that_turns_back_is_reported():
    # The slope is 1 + eps x0, so with eps = 0.5 the map turns at x0 = -2.
    x = sampling.chapman_enskog_quantile(special.erfc([2.01, 1.99, 0.0]) / 2, 0.5)
    assert x.status == kj.Status.NOT_MONOTONE and np.isnan(x.values).tolist() == [
        True,
        False,
        False,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_exact_inversion_crosses_the_zero_of_the_density(precision):
    x = sampling.chapman_enskog_quantile(
        sampling.random_points(KEY, 10**5, precision), 1.5, order=None
    )
    assert x.status == 0
    assert_law(x.values, lambda y: sampling.chapman_enskog_cdf(y, 1.5))


def test_exact_inversion_finds_far_quantiles_and_their_derivatives():
    def quantile(scale):
        return sampling.exact_quantile(0.9, lambda x: jax.nn.sigmoid((x - 1e6) / scale)).values

    value, slope = jax.value_and_grad(quantile)(3.0)
    np.testing.assert_allclose([value - 1e6, slope], [3 * np.log(9), np.log(9)], rtol=1e-8)
    assert sampling.exact_quantile(0.9, lambda x: jax.nn.sigmoid(x) / 2).status != 0
    with pytest.raises(ValueError, match="u must be strictly between"):
        sampling.exact_quantile(1.0, jax.nn.sigmoid)


def test_exact_inversion_leaves_a_singular_guess():
    x = sampling.exact_quantile([0.1, 0.9], lambda x: jnp.sqrt(jnp.clip(x, 0, 1)))
    np.testing.assert_allclose(x.values, [0.01, 0.81])


def test_a_wrong_base_quantile_is_refused():
    with pytest.raises(ValueError, match="base_quantile"):
        sampling.asymptotic_quantile(0.9, 0.1, jax.scipy.special.ndtri, sampling.chapman_enskog_cdf)
