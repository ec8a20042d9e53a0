"""Conformance cases of kacjax.jump."""

from functools import partial
from pathlib import Path

import numpy as np

import kacjax as kj
from kacjax import jump, sampling

DIMERS = jump.network(
    [("2 A -> B", 0.1), ("B -> 2 A", lambda x, k: 0.5 * x["B"])], {"A": 20, "B": 0}
)
CYCLE = jump.network_from_arrays(np.eye(3), np.eye(3)[[1, 2, 0]], [1, 2, 3], [9, 0, 0])
DOSED = kj.read_sbml(Path(__file__).parents[3] / "examples" / "dosed_enzyme.xml")


def _react(net, sampler, k, d):
    return jump.react(k, net, np.array([0.5, 3.0], d), sampler=sampler)


def _pairs(sampler, k, d):
    return jump.recombination(k, sampling.random_points(k, 12, d), 60, burn_in=5, sampler=sampler)


CASES = dict(
    network=partial(_react, DIMERS, "direct"),
    network_from_arrays=partial(_react, CYCLE, "tree"),
    react=lambda k, d: jump.react(k, DOSED, np.array([20, 40], d), initial={"S": 30}),
    sensitivity=lambda k, d: jump.sensitivity(k, DIMERS, np.array([0.5, 3.0], d)),
    recombination=partial(_pairs, "rejection"),
    recombination__reduced=partial(_pairs, sampling.ReducedRejection(limit=3)),
)
