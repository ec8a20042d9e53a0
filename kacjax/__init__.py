"""Kinetic Monte Carlo in JAX.

A model is a pure function of a key that simulates one replica. :func:`replicate` and
:func:`estimate` turn any such function into an ensemble.
"""

from kacjax import closure, diffusion, jump, kac, sampling, stats
from kacjax.core.status import Status
from kacjax.ensemble import (
    Estimate,
    ReplicaError,
    ReplicaWarning,
    estimate,
    replicate,
    use_all_cores,
)
from kacjax.io.sbml import read_sbml

__version__ = "0.1.0"

__all__ = [
    "Estimate",
    "ReplicaError",
    "ReplicaWarning",
    "Status",
    "closure",
    "diffusion",
    "estimate",
    "jump",
    "kac",
    "read_sbml",
    "replicate",
    "sampling",
    "stats",
    "use_all_cores",
]
