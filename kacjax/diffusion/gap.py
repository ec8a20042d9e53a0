"""The gap between the plates and its scoring positions, as every function takes them."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.core.types import AnyArray

_COARSEST = 1e-3
"""The largest spacing of floats at the far wall, in mean free paths, that a walk accepts."""


def as_gap(
    inverse_knudsen: ArrayLike, positions: ArrayLike
) -> tuple[AnyArray, AnyArray, Array | bool]:
    """The gap in mean free paths, the positions as fractions of it, and their validity."""
    inverse_knudsen = checks.as_real("inverse_knudsen", inverse_knudsen)
    fractions = checks.as_real("positions", positions, ndim=(0, 1))
    if fractions.size == 0:
        raise ValueError("positions must hold at least one position")
    valid = checks.positive("inverse_knudsen", inverse_knudsen)
    inside = "fractions of the gap, from 0 to 1"
    valid &= checks.require("positions", fractions, inside, lambda x: (x >= 0) & (x <= 1))
    return inverse_knudsen, fractions, valid


def is_resolved(inverse_knudsen: AnyArray, dtype: np.dtype) -> Array | bool:
    """Require an l at which this precision resolves both a flight and the gap."""
    eps = float(np.finfo(dtype).eps)
    least, most = eps, _COARSEST / eps
    remedy = " (float64 allows more)" if dtype == np.float32 else ""
    condition = f"between {least:.2g} and {most:.4g} for a walk in {dtype}{remedy}"
    return checks.require(
        "inverse_knudsen", inverse_knudsen, condition, lambda x: (x >= least) & (x <= most)
    )
