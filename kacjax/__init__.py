"""Kinetic Monte Carlo in JAX.

A model is a pure function of a key that simulates one replica. :func:`replicate` and
:func:`estimate` turn any such function into an ensemble.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kacjax import closure, diffusion, dsmc, jump, kac, moments, sampling, stats
    from kacjax import plot as plot
    from kacjax.cache import use_compilation_cache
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
    "use_compilation_cache",
]

_HOMES = {
    "Status": "core.status",
    "load": "loading.load",
    "read_sbml": "io.sbml",
    "read_sparta_gas": "io.sparta",
    "read_sparta_surface": "io.sparta",
    "sweep": "sweeps.sweep",
    "use_compilation_cache": "cache",
} | dict.fromkeys(
    ("Estimate", "ReplicaError", "ReplicaWarning", "estimate", "replicate", "use_all_cores"),
    "ensemble",
)
"""The module of each class and function. Every other name is a sub-package."""


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that a program waits only for the models that it uses.
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"kacjax.{_HOMES[name]}"), name)
        return globals()[name]
    if name in (*__all__, "plot", "core", "ensemble", "io"):
        return importlib.import_module(f"kacjax.{name}")
    raise AttributeError(f"module 'kacjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "plot", "__version__"]
