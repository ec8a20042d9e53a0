"""Kinetic Monte Carlo in JAX.

A model is a pure function of a key that simulates one replica. :func:`replicate` and
:func:`estimate` turn any such function into an ensemble.
"""

import importlib
from typing import TYPE_CHECKING, Any

from kacjax import closure, diffusion, dsmc, jump, kac, moments, sampling, stats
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
from kacjax.io.sparta import read_sparta_gas, read_sparta_surface

if TYPE_CHECKING:
    from kacjax import plot as plot
    from kacjax.loading.load import load
    from kacjax.sweeps.sweep import sweep

__version__ = "0.1.0"

__all__ = [
    "Estimate",
    "ReplicaError",
    "ReplicaWarning",
    "Status",
    "closure",
    "diffusion",
    "dsmc",
    "estimate",
    "jump",
    "kac",
    "load",
    "moments",
    "read_sbml",
    "read_sparta_gas",
    "read_sparta_surface",
    "replicate",
    "sampling",
    "stats",
    "sweep",
    "use_all_cores",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that importing kacjax loads no plotting or file library.
    if name == "plot":
        return importlib.import_module("kacjax.plot")
    if name == "sweep":
        return importlib.import_module("kacjax.sweeps.sweep").sweep
    if name == "load":
        return importlib.import_module("kacjax.loading.load").load
    raise AttributeError(f"module 'kacjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "plot", "__version__"]
