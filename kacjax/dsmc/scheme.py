"""How particles stand for the gas: each alike in plain DSMC, or by a weight that it carries."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from kacjax.core import random
from kacjax.core.groups import Groups
from kacjax.dsmc.collisions import Tally
from kacjax.dsmc.flow import Profiles
from kacjax.dsmc.particles import Particles
from kacjax.dsmc.walls import Reflection


class Collided(NamedTuple):
    """The outcome of the collisions of one step."""

    particles: Particles
    tally: Tally
    failed_cells: Array | int = 0
    unstable: Array | bool = False
    """Whether the weights have spread too far to trust."""


class Scheme(Protocol):
    """Everything in which plain and weighted runs differ. The rest of a run asks only this."""

    def accelerated(self, particles: Particles, velocities: Array) -> Particles:
        """The particles, once a force has given them these velocities."""

    def collide(
        self, seed: random.Seed, particles: Particles, cells: Groups, majorants: Array, dt: Array
    ) -> Collided:
        """The collisions of a time ``dt``."""

    def arriving(self, weights: Any, at_wall: Array) -> Any:
        """What each wall keeps of the weights that reach it; ``at_wall`` is (walls, particles)."""

    def reflected(self, weights: Any, arriving: Any, reflection: Reflection) -> Any:
        """The weights of particles that leave a wall."""

    def entering(self, density: Array, drift: Array, thermal_speed: Array, v: Array) -> Any:
        """The weights of particles that enter from these Maxwellians with the velocities ``v``."""

    def counted(self, weights: Any, values: Array) -> Array:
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
        """The standard deviation of the weights, over their mean."""
