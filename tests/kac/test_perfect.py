import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kacjax as kj
from kacjax import kac
from kacjax.core import random
from kacjax.kac.perfect import coupled_step, least_eps
from tests.helpers import assert_counts, assert_law, assert_mean

KEY = jax.random.key(0)


@pytest.mark.parametrize("n", [2, pytest.param(3, marks=pytest.mark.short), 12])
def test_the_law_is_uniform_on_the_sphere(n, x64):
    draws = kj.replicate(lambda key: kac.perfect(key, n, 1e-6), KEY, 30_000)
    v = np.asarray(draws.velocities) / np.sqrt(1.5 * n)
    np.testing.assert_allclose((v**2).sum(axis=1), 1, atol=1e-6)
    coordinate = stats.beta((n - 1) / 2, (n - 1) / 2, loc=-1, scale=2)
    for direction in (np.eye(n)[0], np.eye(n)[-1], np.ones(n) / np.sqrt(n)):
        assert_law(v @ direction, coordinate.cdf)
    assert_mean(v[:, 0] ** 2 * v[:, 1] ** 2, 1 / (n * (n + 2)))
    assert_counts(np.bincount((v[:, :2] > 0) @ [1, 2]), np.ones(4))


@pytest.mark.slow
def test_the_law_at_the_papers_size(x64):
    n = 50
    v = np.asarray(kj.replicate(lambda key: kac.perfect(key, n, 1e-6), KEY, 20_000).velocities)
    v = v / np.sqrt(1.5 * n)
    coordinate = stats.beta((n - 1) / 2, (n - 1) / 2, loc=-1, scale=2)
    for direction in (np.eye(n)[0], np.eye(n)[-1], np.ones(n) / np.sqrt(n)):
        assert_law(v @ direction, coordinate.cdf)
    assert_mean((v**4).sum(axis=1), 3 / (n + 2), 0.001)


@pytest.mark.slow
def test_the_bound_holds_against_long_runs_from_any_start(dtype):
    n, energy = 7, 3.0
    eps = 1.01 * least_eps(energy, dtype)
    rng = np.random.default_rng(0)
    steps_of = jax.jit(lambda key: coupled_step(random.seed_of(key), jnp.arange(3000), n, dtype))
    for key in jax.random.split(KEY, 10):
        draw = kac.perfect(key, n, eps, energy=energy, dtype=dtype)
        assert draw.status == 0 and draw.error_bound < eps
        first, second, share = map(np.asarray, steps_of(key))
        for back in (int(draw.coupling_steps), 3000):
            # The paper's forward update, in extended precision, on corners and random starts.
            x = np.hstack([np.eye(n), rng.dirichlet(np.ones(n), 5).T]).astype(np.longdouble)
            x /= x.sum(axis=0)
            for i, j, s in zip(*(a[:back][::-1] for a in (first, second, share)), strict=True):
                x[i], x[j] = (x[i] + x[j]) * s, (x[i] + x[j]) * (1 - np.longdouble(s))
            gaps = np.sqrt(energy * x) - abs(np.asarray(draw.velocities))[:, None]
            assert np.sqrt((gaps**2).sum(axis=0)).max() <= float(draw.error_bound)


def test_the_coupling_time_is_that_of_the_printed_algorithm(x64):
    # 60 runs of the printed algorithm gave 3181 with a standard deviation of 165. Our bound is
    # the stricter and is checked less often, so our time may only be a little longer.
    result = kj.estimate(lambda key: kac.perfect(key, 50, 1e-6).coupling_steps, KEY, 500)
    assert 3181 - 4.5 * 165 / 60**0.5 < result.mean < 3181 + 165


def test_the_energy_is_exact_at_any_eps(x64):
    # The paper's mean of the corners lies inside the sphere, by a distance of order eps squared.
    draw = kac.perfect(KEY, 12, 1.0)
    np.testing.assert_allclose((draw.velocities**2).sum(), 1.5 * 12, rtol=1e-13)


def test_an_eps_out_of_reach_is_refused():
    with pytest.raises(ValueError, match=r"eps = 1e-06 is out of reach in float32"):
        kac.perfect(KEY, 50, 1e-6)
    draws = jax.vmap(lambda eps: kac.perfect(KEY, 5, eps))(jnp.array([1e-2, 1e-9, -1.0]))
    assert draws.status.tolist() == [0, kj.Status.PRECISION_LIMIT, kj.Status.INVALID_ARGUMENT]
    assert np.isnan(draws.velocities[1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 5, 12])
def test_the_coupling_time_is_close_to_the_first_passage(n, x64):
    steps_of = jax.jit(lambda key: coupled_step(random.seed_of(key), jnp.arange(3000), n, float))
    reported, first = [], []
    for key in jax.random.split(KEY, 20):
        corners = np.eye(n)
        first.append(0)
        for i, j, share in zip(*map(np.asarray, steps_of(key)), strict=True):
            corners[[i, j]] = share * corners[i] + (1 - share) * corners[j]
            first[-1] += 1
            if np.linalg.norm(np.ptp(np.sqrt(1.5 * n * corners), axis=0)) < 1e-6:
                break
        reported.append(int(kac.perfect(key, n, 1e-6).coupling_steps))
    assert np.all(np.array(reported) >= first) and sum(reported) <= 1.05 * sum(first)
