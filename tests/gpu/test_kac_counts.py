from functools import partial

import pytest

import kacjax as kj
from benchmarks.gpu.counter import count
from tests.gpu.ways import KEY, both_ways, driver, slow_if

SIZE = 10**6


def replica(method, size, key):
    return method(key, kj.kac.krook_wu_sample(key, size), 2.0).velocities[0]


@both_ways
@pytest.mark.parametrize(
    "method", [kj.kac.bird, slow_if(True, kj.kac.poisson)], ids=["bird", "poisson"]
)
def test_a_million_particles_collide_in_rounds(method, way, report):
    cost = count(way(partial(replica, method, SIZE), 4), KEY)
    report(f"`{method.__name__}`, N = 1e6, t = 2, {way.__name__}", *cost[:2])
    assert cost.launches <= 2000
    assert max(loop.largest_copy for loop in cost.loops) < SIZE


@pytest.mark.parametrize("method", [kj.kac.nanbu, kj.kac.nanbu_babovsky], ids=["nanbu", "pairs"])
def test_a_time_step_takes_no_turn_for_each_particle(method, report):
    small, large = (
        count(driver(partial(replica, partial(method, dt=0.1), size), 4), KEY)
        for size in (10**3, 10**5)
    )
    report(f"`{method.__name__}`, N = 1e5, 20 steps, driver", *large[:2])
    assert large.launches < 2 * small.launches
