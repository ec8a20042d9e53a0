"""What a run needs to know of the space that the gas is in."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from kacjax.core import random
from kacjax.core.groups import Groups
from kacjax.dsmc.particles import Particles
from kacjax.dsmc.scheme import Scheme
from kacjax.dsmc.walls import Received

MOST_BOUNCES = 100
"""For one particle in one step."""


class WallFluxes(NamedTuple):
    """What the gas gives a unit area of each wall in unit time. The first axis is the wall."""

    pressure: Array
    shear_stress: Array
    """Two components for each: along the wall, which in one dimension is along y, and along z."""
    heat_flux: Array
    """The energy, in the wall's own frame."""


class Flight(NamedTuple):
    """The outcome of the free flight of one step."""

    particles: Particles
    received: Received | None
    unfinished: Array | bool
    """Whether some particle was still bouncing after ``MOST_BOUNCES``."""
    out_of_room: Array | bool = False
    """Whether more were about to enter than there were empty places. None then does."""


class Geometry(Protocol):
    """Cells, and the boundaries that particles meet in flight."""

    @property
    def cells(self) -> int:
        """How many there are."""

    @property
    def cell_width(self) -> Any:
        """The least, over the axes."""

    def cell_of(self, positions: Array) -> Array:
        """The cell of each position."""

    def fly(
        self,
        seed: random.Seed,
        scheme: Scheme,
        particles: Particles,
        cells: Groups,
        time: Array,
        dt: Array,
    ) -> Flight:
        """Move every particle from ``time`` for ``dt``, and let in those that enter."""

    def nothing_received(self) -> Received | None:
        """What the walls have had before any flight. None if there are no walls."""

    def wall_fluxes(
        self, received: Received | None, scale: Array, pressure: Array | float
    ) -> WallFluxes | None:
        """The fluxes of what was ``received``, with ``pressure`` added.

        ``scale`` is the mass density that a particle gives its cell, over the time taken.
        """
