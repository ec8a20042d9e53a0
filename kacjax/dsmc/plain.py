"""Plain DSMC, in which every particle stands for as many molecules as any other."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import random
from kacjax.core.groups import Groups
from kacjax.core.variates import exponential
from kacjax.dsmc import moments
from kacjax.dsmc.collisions import Decision, Molecule, collide_in_cells
from kacjax.dsmc.flow import Profiles
from kacjax.dsmc.gas import Gas, speed_exponent
from kacjax.dsmc.particles import Particles, Reference
from kacjax.dsmc.scheme import Collided
from kacjax.dsmc.walls import Reflection


class BirdAcceptance(NamedTuple):
    """Accept when u < (g / g_max)^p, where σ(g) g grows as g^p."""

    gas: Gas
    headroom: float = 1.0

    def lots(self, cell: Array, majorant: Array, uniform: Array) -> Array:
        """The g^2 above which each pair is accepted. Solving for it spares the loop a power."""
        return majorant**2 * jnp.exp(-2 / speed_exponent(self.gas) * exponential(uniform))

    def decide(self, lot: Array, speed_squared: Array, first: None, second: None) -> Decision:
        return Decision(speed_squared > lot)


class Plain(NamedTuple):
    """The :class:`Scheme` without weights."""

    reference: Reference
    uncounted_pressure: float = 0.0

    def accelerated(self, particles: Particles, velocities: Array) -> Particles:
        return particles._replace(velocities=velocities)

    def collide(
        self, seed: random.Seed, particles: Particles, cells: Groups, majorants: Array, dt: Array
    ) -> Collided:
        acceptance, before = BirdAcceptance(self.reference.gas), Molecule(particles.velocities)
        after, tally = collide_in_cells(
            seed, self.reference, acceptance, before, cells, majorants, dt
        )
        return Collided(particles._replace(velocities=after.velocity), tally)

    def arriving(self, weights: None, at_wall: Array) -> None:
        return None

    def reflected(self, weights: None, arriving: None, reflection: Reflection) -> None:
        return None

    def entering(self, density: Array, drift: Array, thermal_speed: Array, v: Array) -> None:
        return None

    def counted(self, weights: None, values: Array) -> Array:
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
