"""Plain DSMC, in which every particle stands for as many molecules as any other."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import random
from kacjax.core.groups import Groups
from kacjax.dsmc import moments
from kacjax.dsmc.collisions import Attempts, collide_in_cells
from kacjax.dsmc.flow import Profiles
from kacjax.dsmc.inflow import Entrants
from kacjax.dsmc.particles import Particles, Reference
from kacjax.dsmc.scheme import Collided, InAFlow, Push
from kacjax.dsmc.walls import Reflection


class Plain(NamedTuple):
    """The :class:`Scheme` without weights."""

    reference: Reference
    uncounted_pressure: float = 0.0

    def begin(self, particles: Particles) -> tuple[Particles, None]:
        return particles, None

    def accelerated(
        self, particles: Particles, memory: None, cells: Groups, push: Push
    ) -> tuple[Particles, None]:
        return particles._replace(velocities=particles.velocities + push.kick), None

    def collide(
        self,
        seed: random.Seed,
        particles: Particles,
        memory: None,
        cells: Groups,
        majorants: Array,
        dt: Array,
    ) -> Collided:
        attempts = Attempts.of(seed, self.reference, cells, majorants, dt)
        velocities, tally = collide_in_cells(attempts, particles.velocities)
        return Collided(particles._replace(velocities=velocities), tally, None)

    def reflected(self, weights: None, arriving: None, reflection: Reflection) -> None:
        return None

    def entering(self, entrants: Entrants) -> None:
        return None

    def counted(self, weights: None, values: Array, values_in: InAFlow | None = None) -> Array:
        return values

    def sums(self, particles: Particles, cells: Groups, averaged: bool) -> Array:
        return cells.sums_of(
            lambda v: moments.functions(v / self.reference.speed), particles.velocities
        )

    def profiles(self, sums: Array, samples: Array) -> Profiles:
        """With Bessel's correction, which makes the central moments of a sample unbiased."""
        n = moments.named(sums).zeroth
        density = self.reference.over_openness(n / samples * self.reference.share)
        found = moments.profiles(self.reference, density, sums / jnp.maximum(n, 1)[:, None])
        second = jnp.where(n > 1, n / (n - 1), 0)
        third = jnp.where(n > 2, second * n / (n - 2), 0)
        return found._replace(
            temperature=second * found.temperature,
            stress=second[:, None, None] * found.stress,
            heat_flux=third[:, None] * found.heat_flux,
        )

    def sparse_cells(self, sums: Array) -> Array:
        sparse, openness = moments.named(sums).zeroth < 3, self.reference.openness
        return jnp.sum(sparse if openness is None else sparse & (openness > 0), dtype=np.int32)

    def spread(self, particles: Particles) -> None:
        return None
