import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import optimize, sparse, stats

import kacjax as kj
from benchmarks.gpu.replay import as_on_gpu


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.1, 1, 5])
def test_bounded_lipschitz_matches_a_linear_programme(scale):
    x = np.random.default_rng(0).normal(0.5 * scale, scale, 12)
    grid = np.unique(np.concatenate([x, np.linspace(-6, 6, 3001) * scale]))
    cells = np.diff(stats.norm.cdf((grid[1:] + grid[:-1]) / 2, 0, scale), prepend=0, append=1)
    steps = sparse.eye(len(grid) - 1, len(grid), 1) - sparse.eye(len(grid) - 1, len(grid))
    best = optimize.linprog(
        cells - np.isin(grid, x) / len(x),
        sparse.vstack([steps, -steps]),
        np.tile(np.diff(grid), 2),
        bounds=(0, 1),
    )
    ours = kj.stats.bounded_lipschitz(x, lambda y: norm.cdf(y, 0, scale))
    assert float(ours) == pytest.approx(-best.fun, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 257, 3000])
@pytest.mark.long(only=["257"])
def test_bounded_lipschitz_is_the_same_on_the_gpu_s_path(count, x64):
    def distance(x):
        return kj.stats.bounded_lipschitz(x, norm.cdf)

    # A wide sample makes paths switch sides often.
    x = np.random.default_rng(0).normal(0.3, [[1], [30]], (2, count))
    np.testing.assert_allclose(
        as_on_gpu(jax.vmap(distance))(x), jax.vmap(distance)(x), rtol=1e-11, equal_nan=False
    )


def test_midpoints_have_the_known_distances_and_meet_koksmas_bound():
    def uniform(x):
        return jnp.clip(x, 0, 1)

    x = kj.sampling.midpoints(12)
    assert float(kj.stats.bounded_lipschitz(x, uniform)) == pytest.approx(1 / 48, rel=2e-3)
    # A step just past a point is the worst function of its variation.
    error = abs(np.mean(3 * (np.asarray(x) > 0.5417)) - 3 * (1 - 0.5417))
    assert float(kj.stats.koksma_bound(x, uniform, 3)) == pytest.approx(error, rel=2e-3)


def test_a_far_point_costs_the_same_however_far():
    near, far = (float(kj.stats.bounded_lipschitz([0.0, x], norm.cdf)) for x in (10, 1e6))
    # Half the mass goes far, and the nearest half moves to 0.
    exact = 0.5 + 2 * (stats.norm.pdf(0) - stats.norm.pdf(stats.norm.ppf(0.75)))
    assert [near, far] == pytest.approx([exact, exact], rel=2e-3)
