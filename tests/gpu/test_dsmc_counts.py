"""Couette flow at the default resolution: 200 particles a cell, sampled every ten steps."""

from functools import partial

import pytest

from benchmarks.gpu.counter import Counter, count
from kacjax import dsmc
from kacjax.dsmc.resampling import MOST_GRADIENTS
from tests.gpu.ways import KEY, both_ways, driver, per_unit, plain_vmap

LANES = 2


def couette(particles, key, steps, **options):
    cells = particles // 200
    flow = dsmc.couette(5 / cells, 0.01)
    return dsmc.run(key, flow, steps, burn_in=0, particles=particles, cells=cells, **options)


@both_ways
def test_a_step(way, report):
    launches, waits = per_unit(way(partial(couette, 10**5), LANES), 10, 20)
    report(f"a DSMC step, 1e5 particles, {way.__name__}", launches, waits)
    assert launches <= 200 and waits <= 15
    large = per_unit(way(partial(couette, 10**6), LANES), 10, 20)
    report(f"a DSMC step, 1e6 particles, {way.__name__}", *large)
    assert large[0] <= 1.5 * launches and large[1] <= 1.5 * waits


@both_ways
def test_a_variance_reduced_step(way, report, x64):
    launches, waits = per_unit(way(partial(couette, 10**4, variance_reduction=True), 8), 10, 20)
    report(f"a variance-reduced step, 1e4 particles, {way.__name__}", launches, waits)
    assert launches <= 600


def test_a_step_with_derivatives(report):
    def one(key, steps):
        at, options = {"knudsen": 0.1, "wall_speed": 0.5}, {"particles": 10**4, "cells": 50}
        return dsmc.sensitivity(key, dsmc.couette, at, steps, wrt=list(at), burn_in=0, **options)

    launches, waits = per_unit(plain_vmap(one, 8), 10, 20)
    report("a step with two derivatives, 1e4 particles", launches, waits)
    assert launches <= 600


def resampled(cells, key):
    flow = dsmc.couette(1.0)
    return dsmc.resample(key, flow, dsmc.init(key, flow, cells=cells))[0].velocities[0]


def test_a_resampling_does_not_grow_with_the_cells(report):
    few, many = (count(driver(partial(resampled, cells), 2), KEY) for cells in (20, 400))
    report("a resampling of 20 cells, driver", *few[:2])
    report("a resampling of 400 cells, driver", *many[:2])
    # The slowest cell sets the turns of Newton's method, and a longer sum may take a second kernel.
    assert many.launches < 1.3 * few.launches


@pytest.mark.slow
def test_a_resampling_keeps_to_its_memory_bound():
    """docs/methods/dsmc.md allows four times the largest array, and 100 bytes a particle."""
    cells = 40_000
    memory = Counter(plain_vmap(partial(resampled, cells), 1), KEY).memory
    assert memory <= 4 * 4 * MOST_GRADIENTS + 100 * 200 * cells


def in_a_plane(plane, particles, key, steps):
    cells = round((particles / 20) ** 0.5)
    dt = 0.3 * plane.size[0] / cells
    return dsmc.run(key, plane, steps, burn_in=0, particles=particles, cells=cells, dt=dt)


@pytest.mark.parametrize(
    ("name", "particles"),
    [
        ("cavity", 200_000),
        pytest.param("cylinder", 200_000, marks=pytest.mark.slow),
        pytest.param("cylinder", 2_000_000, marks=pytest.mark.slow),
    ],
)
def test_a_step_in_a_plane(name, particles, report):
    plane = dsmc.cavity(0.1, 0.5) if name == "cavity" else dsmc.cylinder(0.25, 2.0, 1000, reach=3)
    launches, waits = per_unit(plain_vmap(partial(in_a_plane, plane, particles), 1), 10, 20)
    report(f"a DSMC step, {name}, {particles:,} particles", launches, waits)
    assert launches <= 400
