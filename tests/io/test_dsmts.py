"""The Discrete Stochastic Model Test Suite of Evans, Gillespie and Wilkinson.

KACJAX_DSMTS names a folder with NNNNN-results.csv and NNNNN-sbml-*.xml, at any depth.
"""

import os
from pathlib import Path

import jax
import numpy as np
import pytest

import kacjax as kj
from tests.helpers import SIGMAS

FOLDER = os.environ.get("KACJAX_DSMTS")
CASES = sorted(Path(FOLDER).rglob("*-results.csv")) if FOLDER else []
REPLICAS = 10_000


@pytest.mark.slow
@pytest.mark.skipif(not FOLDER, reason="KACJAX_DSMTS is not set")
@pytest.mark.parametrize("results", CASES or [None], ids=lambda path: path and path.name[:5])
def test_means_and_variances(results, x64):
    level_2, net = (
        kj.read_sbml(results.with_name(f"{results.name[:5]}-sbml-{level}.xml"))
        for level in ("l2v4", "l3v1")
    )
    for field in ("species", "initial", "_reactions", "_derive"):
        assert getattr(level_2, field) == getattr(net, field)
    assert level_2.parameters == net.parameters
    exact = np.genfromtxt(results, delimiter=",", names=True, deletechars="")
    times = np.array(exact["time"])
    run = kj.replicate(lambda key: kj.jump.react(key, net, times), jax.random.key(0), REPLICAS)
    outputs = np.concatenate([run.counts, run.derived], axis=-1)
    checked = [name[:-5] for name in exact.dtype.names if name.endswith("-mean")]
    assert checked
    for name in checked:
        mean, sd = exact[f"{name}-mean"], exact[f"{name}-sd"]
        gaps = outputs[..., (net.species + net.derived).index(name)] - mean
        np.testing.assert_allclose(gaps[:, sd == 0], 0, atol=1e-6)
        scaled = gaps[:, sd > 0] / sd[sd > 0]
        # The suite's Z; its limit of 3 expects chance excursions, and SIGMAS does not.
        assert np.all(abs(scaled.mean(axis=0)) * REPLICAS**0.5 < SIGMAS)
        # Its Y, scaled by the sample's kurtosis instead of a normal law's.
        squares = scaled**2
        assert np.all(abs(squares.mean(axis=0) - 1) * REPLICAS**0.5 < 5 * squares.std(axis=0))
