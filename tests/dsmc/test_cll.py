"""The Cercignani-Lampis-Lord wall, against its kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from kacjax.core import random
from kacjax.dsmc import cll
from tests.helpers import assert_law, assert_mean, assert_same_law

SIZE, SPEED = 100_000, 1.3
WALLS = [(0.3, 0.8), (0.9, 0.2), (0.5, 1.5), (1.0, 1.0)]


@jax.jit
def scattered(incident, alpha_n, sigma_t, speed=SPEED):
    seed, index = random.seed_of(jax.random.key(0)), jnp.arange(len(incident), dtype=np.int32)
    return cll.scatter(seed, index, incident, speed, alpha_n, sigma_t)


def arriving_from_equilibrium(speed):
    generator = np.random.default_rng(1)
    normal = -np.sqrt(generator.exponential(size=(SIZE, 1)))
    return speed * np.hstack([normal, generator.normal(0, 0.5**0.5, (SIZE, 2))])


@pytest.mark.parametrize(("alpha_n", "sigma_t"), WALLS)
def test_a_beam_leaves_with_the_kernels_laws(alpha_n, sigma_t, dtype):
    beam = np.array([-2.0, 1.5, -0.5])
    leaving = np.asarray(scattered(jnp.tile(beam.astype(dtype), (SIZE, 1)), alpha_n, sigma_t))
    assert leaving.dtype == dtype
    scale = SPEED * (alpha_n / 2) ** 0.5
    assert_law(leaving[:, 0], stats.rice(2 * (1 - alpha_n) ** 0.5 / scale, scale=scale).cdf)
    for axis in (1, 2):
        spread = SPEED * (sigma_t * (2 - sigma_t) / 2) ** 0.5
        assert_law(leaving[:, axis], stats.norm((1 - sigma_t) * beam[axis], spread).cdf)
    # What defines alpha_n: the share of the way to the wall's own normal energy.
    assert_mean((4 - leaving[:, 0] ** 2) / (4 - SPEED**2), alpha_n, resolves=0.02)
    assert abs(np.corrcoef(leaving.T)[np.triu_indices(3, 1)]).max() < 4.5 / SIZE**0.5


def test_no_accommodation_is_a_mirror():
    incident = arriving_from_equilibrium(1.0)
    np.testing.assert_allclose(scattered(incident, 0.0, 0.0), incident * [-1, 1, 1], rtol=1e-6)


@pytest.mark.parametrize(("alpha_n", "sigma_t"), WALLS)
def test_detailed_balance(alpha_n, sigma_t):
    """In equilibrium, a reflection is as likely as its reverse in time."""
    incident = arriving_from_equilibrium(SPEED)
    leaving = np.asarray(scattered(incident, alpha_n, sigma_t))
    assert_law(leaving[:, 0] ** 2, stats.expon(scale=SPEED**2).cdf)
    assert_law(leaving[:, 1], stats.norm(0, SPEED / 2**0.5).cdf)
    first, second = slice(SIZE // 2), slice(SIZE // 2, None)
    for mix in np.random.default_rng(2).normal(size=(4, 6)):
        forward = np.hstack([incident[first], leaving[first]]) @ mix
        assert_same_law(forward, np.hstack([-leaving[second], -incident[second]]) @ mix)


@pytest.mark.parametrize(("alpha_n", "sigma_t"), WALLS)
def test_weights_turn_what_a_hot_moving_wall_emits_into_the_equilibrium(alpha_n, sigma_t):
    wall, speed = np.tile([0.0, 0.15, -0.1], (SIZE, 1)), 1.1
    incident = arriving_from_equilibrium(1.0) - wall
    leaving = scattered(incident, alpha_n, sigma_t, speed)
    weights = np.exp(cll.log_weight_ratio(1.0, speed, wall, incident, leaving))
    normal, along, z = np.asarray(leaving + wall).T
    moments = np.stack([1 + 0 * z, along, z, normal**2, along**2], axis=1)
    assert_mean(weights[:, None] * moments, [1, 0, 0, 1, 0.5], resolves=0.025)
