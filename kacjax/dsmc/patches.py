"""The patches of a boundary, over which a diffuse wall averages the weights that reach it.

Weight that arrives at one end of a patch may leave at the other, which acts as a false diffusion
along the wall. Its effect falls as the square of the patch's length.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core.loops import take
from kacjax.dsmc.region import Region

_IN_A_CELL = 4


class Patches(NamedTuple):
    """Each field has an entry for each segment."""

    first: np.ndarray
    number: np.ndarray
    per_length: np.ndarray
    """The segment's tangent, over the length of its patches."""

    @classmethod
    def of(cls, region: Region) -> "Patches":
        """None is longer than a quarter of a cell. An end of a gap is one patch."""
        if len(region.shape) == 1:
            return cls(np.arange(2), np.ones(2, int), np.zeros((2, 1)))
        length = abs(region.tangent) @ np.divide(region.size, region.shape) / _IN_A_CELL
        # They are laid from the origin, so a segment may have a part of one at each end.
        count = np.where(region.length > length, np.ceil(region.length / length) + 1, 1).astype(int)
        return cls(np.cumsum(count) - count, count, region.tangent / length[:, None])

    @property
    def total(self) -> int:
        return int(self.number.sum())

    def at(self, segment: Array, positions: Array) -> Array:
        """The patch at each of these places on each of these segments."""
        first, count = (take(jnp.asarray(x, np.int32), segment) for x in self[:2])
        per_length = take(jnp.asarray(self.per_length, positions.dtype), segment)
        return first + jnp.floor((positions * per_length).sum(axis=1)).astype(np.int32) % count
