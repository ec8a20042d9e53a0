"""A batch's hard problems take turns on a CPU, and are solved together on a GPU."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.gpu.replay import as_on_gpu
from kacjax import Status
from kacjax.closure import Basis, maxent, wasserstein
from kacjax.closure.batching import if_hard
from tests.closure.oracles import (
    assert_has_moments,
    assert_multipliers_have_moments,
    from_multipliers,
    standard,
)

EASY = [(0.1, 2.5)]
NEAR_THE_LIMIT = [(0.7, 1.491), (2.1, 5.4106)]
FAR_PEAKS = [(0.02, 4), (-0.05, 4)]
FAILING = [(0, 3.5), (0, 0.5), (np.nan, 3)]


def both_ways(solve, batch):
    """The statuses and multipliers on the GPU's path, after checking them against the CPU's."""

    def one(moments):
        solution = solve(moments)
        return solution.status, solution.multipliers, solution.expect(jnp.cos)

    in_turn, together = (way(jax.vmap(one))(batch) for way in (jax.jit, as_on_gpu))
    np.testing.assert_array_equal(together[0], in_turn[0])
    # Each holds its moments to the tolerance, and cos is a smooth function of about their size.
    tolerance = 1e-8 if batch.dtype == np.float64 else 1e-4
    np.testing.assert_allclose(together[2], in_turn[2], rtol=0, atol=2 * tolerance)
    return together[:2]


@pytest.mark.slow
@pytest.mark.short
@pytest.mark.parametrize("way", [jax.jit, as_on_gpu])
def test_only_hard_lanes_change_however_the_batch_is_nested(way):
    def finish(hard, problem, state):
        return jnp.where(hard, state + problem["own"] * problem["shared"], state)

    def one(hard, own):
        return if_hard(hard, finish, {"own": own, "shared": jnp.int32(3)}, jnp.int32(1))

    hard, own = np.array([[0, 1, 0, 1], [0, 0, 0, 0], [1, 1, 1, 1]], bool), np.arange(4, dtype="i4")
    expected = 1 + 3 * hard * own
    for row, flags in enumerate(hard):
        np.testing.assert_array_equal(way(jax.vmap(one))(flags, own), expected[row])
    np.testing.assert_array_equal(way(jax.vmap(jax.vmap(one), (0, None)))(hard, own), expected)
    np.testing.assert_array_equal(way(jax.vmap(one, (None, 0)))(True, own), expected[2])


@pytest.mark.slow
def test_both_paths_regrid_follow_a_far_peak_and_fail_alike(x64):
    batch = standard(*EASY, *NEAR_THE_LIMIT, *FAR_PEAKS, *FAILING)
    status, multipliers = both_ways(maxent, batch)
    failures = [Status.NO_SOLUTION, Status.UNREALIZABLE, Status.INVALID_ARGUMENT]
    assert status.tolist() == [Status.OK] * 5 + failures
    for found, moments in zip(multipliers[:3], batch[:3], strict=True):
        assert_has_moments(from_multipliers(found), moments)
    for found, moments in zip(multipliers[3:5], batch[3:5], strict=True):
        assert_multipliers_have_moments(found, moments)


@pytest.mark.long
def test_both_paths_agree_on_the_wasserstein_closure():
    batch = standard(*EASY, (0, 1.01), (2.1, 5.8), (0, 20), (0, 0.5)).astype(np.float32)
    status, _ = both_ways(wasserstein, batch)
    assert status.tolist() == [Status.OK] * 4 + [Status.UNREALIZABLE]


@pytest.mark.long
def test_both_paths_agree_in_three_dimensions(x64):
    # Isotropic shells, the second so thin that the first grid cannot resolve it.
    batch = np.array([[0, 0, 0, 1, 0, 0, 1, 0, 1, 0, 0, 0, v4] for v4 in (14.5, 11.0)])
    status, _ = both_ways(partial(maxent, basis=Basis.moment_set(14)), batch)
    assert status.tolist() == [Status.OK] * 2
