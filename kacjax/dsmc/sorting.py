"""Keeping the particles of a cell near each other in memory.

Flights mix them. Once the arrays outgrow the cache, each collision and each entry of the index by
cell then waits for main memory. So a large run puts its particles back in order now and then.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core.groups import Groups
from kacjax.core.loops import take
from kacjax.dsmc.particles import Particles

LEAST_SORTED = 2**17
"""Fewer particles fit in the cache, in any order."""
FIRST_SORT = 4
"""A call of fewer steps is not worth sorting for."""
_CELLS_FLOWN, _SHORTEST, _LONGEST = 10, 25, 200


class Sorting(NamedTuple):
    """What a run remembers of its sorts."""

    origin: Array
    """Where each particle was in the state that the run was given."""
    due: Array
    """The step after which it sorts next."""

    @classmethod
    def begin(cls, particles: int, steps: Array) -> "Sorting | None":
        """None for a run too small to need it."""
        if particles < LEAST_SORTED:
            return None
        return cls(jnp.arange(particles, dtype=np.int32), steps + FIRST_SORT)

    def sort(
        self, live: Array, cells_a_step: Array, particles: Particles, cells: Groups
    ) -> tuple["Sorting", Particles, Groups]:
        """Put the particles in the order of their cells, unless this lane is not ``live``."""
        in_place = jnp.arange(cells.of.size, dtype=np.int32)
        order = jnp.where(live, cells.order, in_place)
        origin, particles, of = _taken((self.origin, particles, cells.of), order)
        wait = jnp.clip(_CELLS_FLOWN / cells_a_step, _SHORTEST, _LONGEST).astype(np.int32)
        cells = Groups(of, jnp.where(live, in_place, cells.order), cells.counts)
        return Sorting(origin, self.due + live * wait), particles, cells

    def undone(self, particles: Particles) -> Particles:
        """The particles, each back in its first place."""
        in_place = jnp.arange(self.origin.size, dtype=np.int32)
        return _taken(particles, in_place.at[self.origin].set(in_place, unique_indices=True))


def _taken(arrays: Any, order: Array) -> Any:
    return jax.tree.map(lambda x: take(x, order), arrays)
