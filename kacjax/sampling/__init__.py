"""Variates from fixed laws, and indices from weights that keep changing."""

from kacjax.sampling.alias import AliasTable, alias_table
from kacjax.sampling.dynamic import DynamicSampler
from kacjax.sampling.dynamic_rejection import Rejection
from kacjax.sampling.examples import (
    chapman_enskog_cdf,
    chapman_enskog_density,
    chapman_enskog_quantile,
    quadratic_cdf,
    singular_sample,
)
from kacjax.sampling.interpolation import QuantileTable, quantile_table
from kacjax.sampling.inversion import Quantiles, asymptotic_quantile, exact_quantile
from kacjax.sampling.marsaglia import MarsagliaTable, marsaglia_table
from kacjax.sampling.points import midpoints, random_points
from kacjax.sampling.reduced_rejection import ReducedRejection
from kacjax.sampling.static_rejection import Draws, reduced_rejection_sample, rejection_sample
from kacjax.sampling.stream import Stream
from kacjax.sampling.sum_tree import SumTree
from kacjax.sampling.wide_tree import WideTree

__all__ = [
    "AliasTable",
    "Draws",
    "DynamicSampler",
    "MarsagliaTable",
    "QuantileTable",
    "Quantiles",
    "ReducedRejection",
    "Rejection",
    "Stream",
    "SumTree",
    "WideTree",
    "alias_table",
    "asymptotic_quantile",
    "chapman_enskog_cdf",
    "chapman_enskog_density",
    "chapman_enskog_quantile",
    "exact_quantile",
    "marsaglia_table",
    "midpoints",
    "quadratic_cdf",
    "quantile_table",
    "random_points",
    "reduced_rejection_sample",
    "rejection_sample",
    "singular_sample",
]
