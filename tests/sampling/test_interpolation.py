"""Tables of quantiles, against SciPy's distribution functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import kacjax as kj
from kacjax import sampling

normal_cdf = jax.scipy.stats.norm.cdf


def levels(dtype):
    """Even over (0, 1), and reaching far into both tails."""
    tail = np.geomspace(np.finfo(dtype).eps, 0.01, 5000)
    return np.sort(np.concatenate([tail, (np.arange(10**5) + 0.5) / 10**5, 1 - tail])).astype(dtype)


def two_peaks(cdf, x):
    return 0.3 * cdf(x + 20) + 0.7 * cdf(10 * (x - 5))


LAWS = {
    "normal": (normal_cdf, stats.norm.cdf),
    "cauchy": (lambda x: jnp.arctan2(1, -x) / np.pi, stats.cauchy.cdf),
    "exponential": (lambda x: -jnp.expm1(-jnp.maximum(x, 0)), stats.expon.cdf),
    "two peaks": (lambda x: two_peaks(normal_cdf, x), lambda x: two_peaks(stats.norm.cdf, x)),
}


@pytest.mark.slow(but=["float64-normal"])
@pytest.mark.parametrize("law", LAWS)
def test_the_error_is_within_the_tolerance_everywhere(law, dtype):
    ours, theirs = LAWS[law]
    tolerance = 1e-10 if dtype == np.float64 else 2e-6
    table, u = sampling.quantile_table(ours, tolerance, dtype=dtype), levels(dtype)
    x, status = table.quantile(u)
    assert status == kj.Status.OK and x.dtype == dtype and table.u_error <= tolerance
    assert abs(theirs(np.float64(x)) - u).max() <= tolerance


@pytest.mark.slow
def test_derivatives_are_those_of_the_quantile(x64):
    def quantile(u, scale):
        cdf = Partial(lambda scale, x: normal_cdf(x / scale), scale)
        return sampling.quantile_table(cdf).quantile(u).values

    z = stats.norm.ppf(0.8)
    slopes = jax.grad(quantile, (0, 1))(0.8, 2.0)
    np.testing.assert_allclose(slopes, [2 / stats.norm.pdf(z), z], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cdf", "pieces", "status"),
    [
        (normal_cdf, 4, kj.Status.PRECISION_LIMIT),
        (lambda x: (normal_cdf(x) + (x > 1)) / 2, 512, kj.Status.PRECISION_LIMIT),
        (lambda x: normal_cdf(x) - x * jnp.exp(-x * x), 512, kj.Status.NOT_MONOTONE),
        (lambda x: normal_cdf(x) / 2, 512, kj.Status.NON_FINITE),
    ],
    ids=["too few pieces", "an atom", "falling", "half a law"],
)
def test_a_table_that_misses_its_tolerance_gives_no_number(cdf, pieces, status):
    x = sampling.quantile_table(cdf, pieces=pieces).quantile([0.1, 0.6])
    assert x.status == status and np.isnan(x.values).all()


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match=r"tolerance must be between 1e-06 and 0\.01 in float32"):
        sampling.quantile_table(normal_cdf, 1e-10, dtype=np.float32)
    table = sampling.quantile_table(normal_cdf)
    with pytest.raises(ValueError, match="u must be strictly between 0 and 1"):
        table.quantile(1.0)
    x = jax.jit(table.quantile)(jnp.array([0.5, 2.0]))
    assert x.status == kj.Status.INVALID_ARGUMENT and np.isnan(x.values).tolist() == [False, True]
