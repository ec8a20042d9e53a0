"""Histograms, and distances between a sample and a law."""

from kacjax.stats.discrepancy import bounded_lipschitz, discrepancy, koksma_bound
from kacjax.stats.distances import Distance, kolmogorov, total_variation
from kacjax.stats.histogram import Histogram, histogram

__all__ = [
    "Distance",
    "Histogram",
    "bounded_lipschitz",
    "discrepancy",
    "histogram",
    "koksma_bound",
    "kolmogorov",
    "total_variation",
]
