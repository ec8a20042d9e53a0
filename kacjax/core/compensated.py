"""Sums that do not stall: a float32 total stops growing after about 1e7 plain additions."""

from jax import Array

Compensated = tuple[Array, Array]
"""A value, and the small part that rounding it left out."""


def compensated_add(total: Compensated, term: Array) -> Compensated:
    """Add a term by Knuth's two-sum, which keeps about twice the working precision."""
    high, low = total
    rough = high + term
    taken = rough - high
    low = low + ((high - (rough - taken)) + (term - taken))
    high = rough + low
    return high, low - (high - rough)
