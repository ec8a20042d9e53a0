"""Rarefied diffusion between plates, and the theory of biased Markov walks (Perlmutter, 1973)."""

from kacjax.diffusion.chain import (
    Chain,
    ChainMoments,
    chain_moments,
    chain_walk,
    minimum_variance_bias,
    zero_variance_bias,
)
from kacjax.diffusion.estimators import Estimator, Roulette
from kacjax.diffusion.learning import learn, tune_roulette
from kacjax.diffusion.markov import Payoff, markov_walk
from kacjax.diffusion.ordinates import Profile, solve
from kacjax.diffusion.walk import Scores, walk

__all__ = [
    "Chain",
    "ChainMoments",
    "Estimator",
    "Payoff",
    "Profile",
    "Roulette",
    "Scores",
    "chain_moments",
    "chain_walk",
    "learn",
    "markov_walk",
    "minimum_variance_bias",
    "solve",
    "tune_roulette",
    "walk",
    "zero_variance_bias",
]
