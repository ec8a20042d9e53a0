"""A key gives the same replica down a GPU's branches as down a CPU's."""

from functools import partial

import jax
import numpy as np
import pytest

from benchmarks.gpu.replay import as_on_gpu
from kacjax import dsmc
from kacjax.dsmc import resampling

KEYS = jax.random.split(jax.random.key(0), 2)
SOFT = dsmc.Flow(dsmc.Gas.dimensionless(0.3, 0.8, 1.4), (dsmc.Wall(1.2, 0.3, 0.6), dsmc.Wall()))
pytestmark = pytest.mark.slow


def on_both(one, *args):
    return (device(jax.vmap(one))(KEYS, *args) for device in (jax.jit, as_on_gpu))


def assert_close(cpu, gpu, tolerance):
    assert not cpu.status.any() and (cpu.counts.collisions > 0).all()
    for ours, theirs in zip(*map(jax.tree.leaves, (cpu, gpu)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


@pytest.mark.filterwarnings("ignore:A step is")
@pytest.mark.parametrize(
    ("flow", "dt"),
    [(dsmc.couette(0.2, 0.5), None), (SOFT, 0.7)],
    ids=["hard spheres", "soft spheres that cross the gap in a step"],
)
def test_particles_are_the_same_bit_for_bit(flow, dt):
    def one(key, steps):
        return dsmc.step(key, flow, dsmc.init(key, flow, particles=3000, dt=dt), steps)

    cpu, gpu = on_both(one, np.array([20, 7]))
    assert not cpu[0].status.any() and (cpu[1].collisions > 500).all()
    jax.tree.map(np.testing.assert_array_equal, cpu, gpu)


def test_weighted_runs_agree_to_rounding(x64):
    options = {"burn_in": 5, "sample_every": 1, "variance_reduction": True}
    cpu, gpu = on_both(lambda key: dsmc.run(key, dsmc.poiseuille(1.0, 0.01), 40, **options))
    assert_close(cpu, gpu, 1e-12)


def test_resampling_in_batches_agrees_to_rounding(x64, monkeypatch):
    """Room for three of the eight parts at a time."""
    monkeypatch.setattr(resampling, "MOST_GRADIENTS", 3 * 39 * 290)
    options = {"snapshots": 2, "resample_every": 5, "cells": 7, "particles": 1400}
    flow = dsmc.shock_tube(1.0, 1.2)
    cpu, gpu = on_both(lambda key: dsmc.run(key, flow, 12, **options))
    assert_close(cpu, gpu, 1e-9)


def test_derivatives_agree_to_rounding(x64):
    at = {"knudsen": 1.0, "acceleration": 0.3}
    options = {"burn_in": 5, "cells": 4, "wrt": list(at)}
    cpu, gpu = on_both(lambda key: dsmc.sensitivity(key, dsmc.poiseuille, at, 20, **options))
    assert not cpu.status.any() and (cpu.spread > 0).all()
    jax.tree.map(partial(np.testing.assert_allclose, rtol=0, atol=1e-9), cpu, gpu)
