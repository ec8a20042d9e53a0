"""Against Struckmeier's tables, whose values are copied here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import kacjax as kj
from kacjax import sampling
from tests.helpers import SIGMAS, assert_law

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


def point_sets(u, eps):
    """Exact, zeroth-order and first-order points."""
    return [sampling.chapman_enskog_quantile(u, eps, order=order).values for order in (None, 0, 1)]


@jax.jit
def errors(u, eps):
    """The discrepancy of each point set, and its mean of x^2."""
    sets = jnp.stack(point_sets(u, eps))
    gaps = jax.vmap(
        lambda x: kj.stats.discrepancy(x, lambda y: sampling.chapman_enskog_cdf(y, eps))
    )
    return gaps(sets), jnp.mean(sets**2, axis=1)


def second_moment(eps):
    return (32 + 105 * eps**2) / (64 + 30 * eps**2)


TABLE_I = {  # zeroth and first order, for eps = 0.1, 0.01, 0.001 and 0.0001
    10: (
        [2.8704e-2, 2.8230e-3, 2.8211e-4, 2.8209e-5],
        [2.1546e-3, 2.0662e-5, 2.0581e-7, 2.0944e-9],
    ),
    100: (
        [2.8770e-2, 2.8241e-3, 2.8211e-4, 2.8210e-5],
        [2.1957e-3, 2.0787e-5, 2.0677e-7, 2.0980e-9],
    ),
    1000: (
        [2.8770e-2, 2.8241e-3, 2.8211e-4, 2.8210e-5],
        [2.1964e-3, 2.0790e-5, 2.0677e-7, 2.0991e-9],
    ),
}
TABLE_III = {  # eps, then the errors of the exact, first-order and zeroth-order points
    10: [(0.1, 6.0721e-2, 7.5954e-3, 1.3383e-2), (0.01, 6.0112e-2, 7.7206e-5, 1.3508e-4)],
    100: [
        (0.1, 6.0979e-3, 7.5492e-3, 1.4244e-2),
        (0.01, 6.3409e-3, 7.7921e-5, 1.4487e-4),
        (0.001, 6.3451e-3, 7.7947e-7, 1.4490e-6),
    ],
    1000: [
        (0.1, 6.0226e-4, 7.1951e-3, 1.4045e-2),
        (0.01, 6.4869e-4, 7.3504e-5, 1.4200e-4),
        (0.001, 6.5006e-4, 7.3519e-7, 1.4202e-6),
    ],
    10000: [
        (0.1, None, 7.1137e-3, 1.3985e-2),
        (0.01, None, 7.2185e-5, 1.4090e-4),
        (0.001, None, 7.2193e-7, 1.4091e-6),
    ],
}


@pytest.mark.parametrize("n", TABLE_I)
def test_table_i(n):
    ours = np.array([errors(sampling.midpoints(n), eps)[0] for eps in (0.1, 0.01, 1e-3, 1e-4)])
    exact, zeroth, first = ours.T - 1 / (2 * n)
    np.testing.assert_allclose(exact, 0, atol=1e-14)
    np.testing.assert_allclose(zeroth, TABLE_I[n][0], rtol=1e-3)
    np.testing.assert_allclose(first[:3], TABLE_I[n][1][:3], rtol=1e-3)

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


@pytest.mark.parametrize("n", TABLE_III)
def test_table_iii(n):
    for eps, *printed in TABLE_III[n]:
        exact, zeroth, first = np.asarray(errors(sampling.midpoints(n), eps)[1])
        ours = np.abs([exact - second_moment(eps), exact - first, exact - zeroth])
        # None marks the paper's less accurate entries; test_table_i shows our points are exact.
        kept = [value is not None for value in printed]
        np.testing.assert_allclose(ours[kept], np.array(printed, float)[kept], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "table_ii", "table_iv"),
    [  # at eps = 0.1; exact, zeroth and first order
        (10, [0.255126, 0.257716, 0.254742], [1.8532e-1, 4.4908e-2, 7.7183e-3]),
        (100, [8.48946e-2, 9.34267e-2, 8.48618e-2], [5.7927e-2, 1.9255e-2, 7.1100e-3]),
        (1000, [2.67922e-2, 4.56819e-2, 2.68315e-2], [1.8476e-2, 1.4041e-2, 7.1336e-3]),
    ],
)
def test_tables_ii_and_iv(n, table_ii, table_iv):
    def one(key):
        gaps, (exact, zeroth, first) = errors(sampling.random_points(key, n), 0.1)
        return jnp.append(gaps, abs(exact - jnp.array([second_moment(0.1), zeroth, first])))

    result = kj.estimate(one, KEY, 4000)
    # The paper does not say how many sets it averaged. Its discrepancies lie within 1.7% of
    # Kolmogorov's means, as those of 500 to 1000 sets would; we allow for 500.
    bound = SIGMAS * np.sqrt(result.variance * (1 / 4000 + 1 / 500))
    assert np.all(abs(result.mean - (table_ii + table_iv)) < bound)
    assert abs(result.mean[0] - stats.kstwo(n).mean()) < SIGMAS * result.stderr[0]


@pytest.mark.parametrize("order", [0, 1, 2, 3, 6])
def test_the_error_of_order_k_falls_as_the_next_power(order):
    u = np.array([0.3, 0.6, 0.8])

    def error(eps):
        # The one real root of the cubic (4).
        root = 2 / eps**0.5 * np.sinh(np.arcsinh(u * (3 + eps) * eps**0.5 / 2) / 3)
        x = sampling.asymptotic_quantile(u, eps, jnp.asarray, sampling.quadratic_cdf, order=order)
        return abs(x.values - root).max()

    assert np.log2(error(0.08) / error(0.04)) == pytest.approx(order + 1, abs=0.15)


@pytest.mark.parametrize("order", [2, pytest.param(4, marks=pytest.mark.slow)])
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
