"""A time step of the moment equations takes all the cells together."""

import pytest

from benchmarks.gpu.counter import count
from kacjax import moments
from tests.gpu.ways import slow_if

STEPS = 16


def per_step(closure, cells):
    def run(knudsen):
        # The limit on steps ends the run, so that every block is full.
        flow = moments.riemann(knudsen)
        return moments.run(flow, closure, 10.0, cells=cells, max_steps=STEPS).time

    return [total / STEPS for total in count(run, 0.01)[:2]]


@pytest.mark.parametrize(
    ("name", "most_launches", "most_waits"),
    [slow_if(True, "kinetic", 100, 1), ("grad", 150, 4), slow_if(True, "maxent", 600, 60)],
)
def test_a_step(name, most_launches, most_waits, report, x64):
    closure = moments.kinetic(64) if name == "kinetic" else name
    few, many = (per_step(closure, cells) for cells in (50, 1000))
    report(f"a step of the moment equations, {name}, 50 cells", *few)
    report(f"a step of the moment equations, {name}, 1000 cells", *many)
    assert few[0] <= most_launches and few[1] <= most_waits
    assert many[0] <= 1.5 * few[0]
