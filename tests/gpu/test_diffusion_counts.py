"""On an A100, no loop of a walk, a pilot or a distance takes a turn for each of many things."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.gpu.counter import count
from kacjax import diffusion, stats

KEY = jax.random.key(0)
POSITIONS = np.array([0.25, 0.5, 0.75, 1])


@pytest.mark.parametrize("name", ["analog", "roulette", "learned"])
def test_a_batch_of_walks_takes_the_turns_of_its_longest(name):
    estimator = diffusion.learn(KEY, 10.0, POSITIONS) if name == "learned" else name
    walks = jax.vmap(lambda key: diffusion.walk(key, 10.0, POSITIONS, estimator))
    keys = jax.random.split(KEY, 1024)
    cost, flights = count(walks, keys), int(walks(keys).flights.max())
    assert cost.launches < 12 * flights and cost.waits < 1.2 * flights
    # A lane's state is a few scalars and its tallies, which every flight changes anyway.
    assert max(loop.largest_copy for loop in cost.loops) <= len(keys) * len(POSITIONS)


def test_the_deterministic_solution_has_no_loop():
    cost = count(jax.vmap(lambda l: diffusion.solve(l, POSITIONS)), jnp.linspace(0.1, 50, 64))
    assert cost.launches < 30 and not cost.loops


def test_every_position_is_learned_at_once():
    cost = count(lambda key: diffusion.learn(key, 10.0, np.linspace(0, 1, 50)), KEY)
    assert cost.launches < 150 and cost.waits == 0


def test_the_pilot_walks_of_a_trial_run_together():
    few, many = (
        count(partial(diffusion.tune_roulette, inverse_knudsen=1.0, walks=n), KEY)
        for n in (200, 20_000)
    )
    # Only the longest walk grows, as the logarithm of their number.
    assert many.launches < min(2.5 * few.launches, 20_000)


def test_a_chain_takes_a_turn_for_each_event_and_none_for_each_state():
    def one(key, states=300, events=10):
        moves = jax.random.uniform(key, (states, states)) / states
        chain = diffusion.Chain(np.eye(states)[0], moves, np.ones(states))
        bias = diffusion.minimum_variance_bias(chain, events)
        return diffusion.chain_moments(chain, bias), diffusion.chain_walk(key, chain, bias)

    cost = count(jax.vmap(one), jax.random.split(KEY, 4))
    assert max(loop.turns for loop in cost.loops) <= 11


def test_distances_take_no_turn_for_each_sample():
    def distances(x):
        cdf, counts = jax.nn.sigmoid, stats.histogram(x, np.linspace(-3, 3, 31))
        cheap = stats.kolmogorov(x, cdf), stats.total_variation(counts, cdf)
        return cheap, stats.bounded_lipschitz(x, cdf)

    cost = count(distances, jax.random.normal(KEY, (100_000,)))
    assert max(loop.turns for loop in cost.loops) <= 256
    assert cost.launches < 1500 and cost.waits == 0 and cost.memory < 500 * 100_000
