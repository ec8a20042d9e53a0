"""Abramowitz's functions T_n(x) = ∫ v^n exp(-v² - x/v) dv over v > 0.

They are the Maxwellian averages of the chance exp(-x/v) of flying a distance x.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

TABLE_ERROR = 3e-14
"""The absolute error of the float64 tables. Those in float32 are good to rounding."""
_LEAST, _MOST = -56, 9
"""The powers of two that the tables span. Beyond them the functions are held constant."""
_PIECE_BITS = 3
_TERMS = {4: 5, 8: 9}
"""For each size of float, the terms that bring a piece's error down that far."""


def speed_rule(step: float, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Speeds from exp(``least``) up, and weights for ∫ exp(-v²) f(v) dv.

    It is the trapezoid rule in log v, which resolves exp(-x/v) equally well at every x.
    """
    speeds = np.exp(step * np.arange(round(least / step), round(1.9 / step)))
    return speeds, step * speeds * np.exp(-(speeds**2))


@cache
def _table(order: int, terms: int) -> np.ndarray:
    """A polynomial on each eighth of each octave, in a variable that runs from -1/2 to 1/2."""
    pieces = 2**_PIECE_BITS
    nodes = np.polynomial.chebyshev.chebpts1(terms) / 2
    octave = 1 + (np.arange(pieces)[:, None] + 0.5 + nodes) / pieces
    x = (2.0 ** np.arange(_LEAST, _MOST)[:, None, None] * octave).reshape(-1, terms)
    speeds, weights = speed_rule(0.125, -44)
    values = np.exp(-x[..., None] / speeds) @ (weights * speeds**order)
    return np.linalg.solve(np.vander(nodes, increasing=True), values.T).T


def abramowitz(order: int, x: Array) -> Array:
    """T_order(x) for x >= 0."""
    info, whole = np.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}")
    table = jnp.asarray(_table(order, _TERMS[x.dtype.itemsize]), x.dtype)
    # A float's leading bits number its piece and the rest place it there, with no logarithm.
    spare = info.nmant - _PIECE_BITS
    word = lax.bitcast_convert_type(jnp.clip(x, 2.0**_LEAST, 2.0**_MOST - 1), whole)
    first = (info.maxexp - 1 + _LEAST) << _PIECE_BITS
    row = jnp.take(table, ((word >> spare) - first).astype(np.int32), axis=0, mode="clip")
    place = (word & (2**spare - 1)).astype(x.dtype) * 2.0**-spare - 0.5
    value = row[..., -1]
    for term in range(table.shape[1] - 2, -1, -1):
        value = value * place + row[..., term]
    return value
