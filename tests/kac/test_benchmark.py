"""The benchmark's check lets through only a contender that does the work."""

import pytest

from benchmarks.kac import check_contender
from benchmarks.kac_baselines import with_numpy


def doing(share):
    return lambda replicas, n, collisions, *rest: with_numpy(replicas, n, share * collisions, *rest)


@pytest.mark.slow(but=["1000"])
@pytest.mark.parametrize("n", [50, 1000])
def test_a_contender_that_skips_collisions_is_caught(n):
    check_contender("honest", doing(1), n, exact=False)
    for share in (0, 0.75):
        with pytest.raises(SystemExit, match="lazy gave"):
            check_contender("lazy", doing(share), n, exact=False)
