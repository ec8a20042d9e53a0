"""How particles stand for the gas: each alike in plain DSMC, or by a weight that it carries."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from kacjax.core import random
from kacjax.core.groups import Groups
from kacjax.dsmc.checked import AnyFlow
from kacjax.dsmc.collisions import Tally
from kacjax.dsmc.flow import Profiles
from kacjax.dsmc.inflow import Entrants
from kacjax.dsmc.particles import Particles
from kacjax.dsmc.walls import Reflection, tally_rows

InAFlow = Callable[[AnyFlow], Array]
"""What some values would be in any flow, with the particles held fixed. It gives derivatives."""


class Push(NamedTuple):
    """The velocity that a force adds to each particle in one step."""

    kick: Array
    kick_in: InAFlow


class Collided(NamedTuple):
    """The outcome of the collisions of one step."""

    particles: Particles
    tally: Tally
    memory: Any


class Scheme(Protocol):
    """Everything in which plain, weighted and differentiated runs differ.

    A scheme's memory is what it keeps from step to step, apart from the particles.
    """

    def begin(self, particles: Particles) -> tuple[Particles, Any]:
        """A state's particles with all that they carry during a run, and the first memory."""

    def accelerated(
        self, particles: Particles, memory: Any, cells: Groups, push: Push
    ) -> tuple[Particles, Any]:
        """The particles and the memory, once a force has acted."""

    def collide(
        self,
        seed: random.Seed,
        particles: Particles,
        memory: Any,
        cells: Groups,
        majorants: Array,
        dt: Array,
    ) -> Collided:
        """The collisions of a time ``dt``."""

    def reflected(self, weights: Any, arriving: Any, reflection: Reflection) -> Any:
        """The weights of particles that leave a wall. ``arriving`` is each wall's mean weight."""

    def entering(self, entrants: Entrants) -> Any:
        """The weights of particles that enter from reservoirs."""

    def counted(self, weights: Any, values: Array, values_in: InAFlow | None = None) -> Array:
        """Each particle's row of ``values``, as it counts in a sum."""

    @property
    def uncounted_pressure(self) -> Array | float:
        """The pressure on a wall that such sums leave out."""

    def sums(self, particles: Particles, cells: Groups, averaged: bool) -> Any:
        """What :meth:`profiles` needs of this instant; ``averaged`` if it joins many others."""

    def profiles(self, sums: Any, samples: Any) -> Profiles:
        """The profiles of ``samples`` instants, from their added sums."""

    def sparse_cells(self, sums: Any) -> Array:
        """How many cells met too few particles for those profiles."""

    def spread(self, particles: Particles) -> Array | None:
        """The standard deviation of the weights: over their mean, unless they are tangents."""


def counted_by_wall(scheme: Scheme, weights: Any, reflection: Reflection, v: Array) -> Array:
    """What particles of velocity ``v`` carry in the frames of their walls, as rows of a tally."""
    return scheme.counted(
        weights,
        tally_rows(v - reflection.surface.velocity),
        lambda flow: tally_rows(v - reflection.surface_in(flow).velocity),
    )
