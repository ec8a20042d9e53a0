"""Entropy closures: densities, weights and particles with given moments (after M. Sadr)."""

from kacjax.closure.basis import Basis
from kacjax.closure.densities import maxent, wasserstein
from kacjax.closure.particles import Particles, generate
from kacjax.closure.solution import Solution
from kacjax.closure.weights import Weights, reweight

__all__ = [
    "Basis",
    "Particles",
    "Solution",
    "Weights",
    "generate",
    "maxent",
    "reweight",
    "wasserstein",
]
