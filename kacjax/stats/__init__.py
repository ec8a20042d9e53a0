"""Histograms, and distances between a sample and a law."""

from kacjax.stats.distances import Distance, kolmogorov, total_variation
from kacjax.stats.histogram import Histogram, histogram

__all__ = ["Distance", "Histogram", "histogram", "kolmogorov", "total_variation"]
