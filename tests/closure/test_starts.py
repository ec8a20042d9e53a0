"""A solve that starts from another's solution."""

import jax
import numpy as np
import pytest

from kacjax import Status
from kacjax.closure import maxent, wasserstein
from tests.closure.oracles import LINE, assert_has_moments, standard

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.long(but=["maxent"])
@pytest.mark.parametrize("solve", [maxent, wasserstein])
def test_a_nearby_start_saves_steps_and_any_start_is_safe(solve):
    easy, hard, other, bad = standard((0.5, 2.5), (0.7, 1.5), (-2.1, 5.46), (0, 0.5))
    for moments in (easy, hard):
        cold, nearby = solve(moments), solve(moments * [1, 1, 1, 1.0001])
        assert solve(moments, start=nearby).iterations <= cold.iterations / 2
        for start in (nearby, solve(other), solve(bad)):
            assert_has_moments(solve(moments, start=start).density(LINE), moments)
    assert solve(bad, start=cold).status == Status.UNREALIZABLE
    assert solve(easy * 1e3 ** np.arange(1, 5), start=solve(easy)).iterations == 0


@pytest.mark.long
def test_a_batch_follows_a_path_in_a_scan():
    path = np.stack([standard((0.1 * n, 2.5), (0.7, 1.6 - 0.02 * n)) for n in range(6)])

    def step(last, moments):
        solution = jax.vmap(lambda m, start: maxent(m, start=start))(moments, last)
        return solution, solution.multipliers

    found = jax.lax.scan(step, jax.vmap(maxent)(path[0]), path)[1]
    cold = [[maxent(moments).multipliers for moments in row] for row in path]
    np.testing.assert_allclose(found, cold, rtol=1e-6, atol=1e-8)


def test_a_bad_start_is_named():
    with pytest.raises(ValueError, match="start must be a Solution"):
        maxent([0, 1], start=[0, -0.5])
    with pytest.raises(ValueError, match="same basis"):
        maxent([0, 1], start=maxent([0, 1, 0.5, 2.5]))
