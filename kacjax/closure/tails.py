"""Probes of a density away from the solver's nodes: where it lives, and whether it rises again."""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.closure import grid as grids
from kacjax.closure import symmetry
from kacjax.closure.basis import algebra_of
from kacjax.closure.family import Family
from kacjax.closure.moments import mean_and_variances
from kacjax.closure.settings import Settings

SCAN = {1: 4096, 2: 384, 3: 60}
"""Points along each axis of a scan, by the number of axes."""
_PROBES = {1: 4096, 2: 512, 3: 128}
"""Points along each ray, where a user's function may hide a peak."""


class Density(NamedTuple):
    """A member of a family, normalised on the solver's grid."""

    family: Family
    multipliers: Array
    log_partitions: Array

    def log(self, x: Array) -> Array:
        """At the columns of x."""
        return self.family.points(x).log_masses(self.multipliers, self.log_partitions)

    def height(self, places: Array) -> Array:
        """The log of what the density adds to the highest moment, at these places of a grid."""
        basis = self.family.basis
        # A ring's length adds one more power of the distance.
        growth = (basis.order + basis.axisymmetric) / 2 * jnp.log1p(jnp.sum(places**2, axis=0))
        return self.log(symmetry.embedded(basis, places)) + growth


def live_cells(density: Density, box: Array, settings: Settings, margin: float = 0) -> Array:
    """Along each axis, the cells of a box where the density matters to a moment."""
    scan = grids.spanning(box, max(SCAN[len(box)], 3 * settings.nodes // 2))
    negligible = math.log(settings.tolerance) - 5 - margin
    return grids.live_cells(density.height(scan.points()), len(box), negligible)


def leaks(density: Density, box: Array, limits: Array, tolerance: float) -> Array:
    """Whether the density rises along rays out of the box, by more than ``tolerance`` explains."""
    family, basis = density.family, density.family.basis
    box, limits = symmetry.mirrored(basis, box), symmetry.mirrored(basis, limits)
    axes, order = len(box), basis.order
    sides = _directions(axes, basis.axisymmetric).astype(box.dtype)
    surface = box.mean(axis=1, keepdims=True) + sides * (box[:, 1:] - box[:, :1]) / 2
    farthest = min((0.01 / tolerance) ** (1 / max(order - 2, 1)), 1e6) / 10
    near = np.geomspace(1, max(farthest, 1), _PROBES[axes] if family.is_opaque else 16)
    # At high orders that is not far enough: a tail that falls steeply can still turn up.
    longer = order > 4 and algebra_of(basis) is not None
    beyond = near[-1] * np.geomspace(1, 1000, 129 if axes == 1 else 9)[1:] if longer else near[:0]
    factors = np.append(near, beyond).astype(box.dtype)
    x = (surface[:, :, None] * factors[None, None]).reshape(axes, -1)
    slack = 1e-4 * (box[:, 1:] - box[:, :1])
    inside = jnp.all((x > limits[:, :1] + slack) & (x < limits[:, 1:] - slack), axis=0)
    height = density.height(x)
    if longer:
        # Out there, the solver's own error in the highest multipliers must be allowed for.
        variances = mean_and_variances(basis, family.target)[1]
        uncertainty = 50 * tolerance * jnp.sum(x**2 / variances[:, None], axis=0) ** (order / 2)
        height -= jnp.where(
            np.tile(factors > factors[near.size - 1], sides.shape[1]), uncertainty, 0
        )
    return jnp.any(inside & (height > math.log(tolerance)))


def _directions(axes: int, upper_half: bool) -> np.ndarray:
    """Columns of points on the surface of the cube from -1 to 1."""
    steps = (-1, 1) if axes == 1 else np.linspace(-1, 1, 9 if upper_half else 5)
    cube = np.array(list(itertools.product(steps, repeat=axes)))
    return cube[(abs(cube).max(axis=1) == 1) & ((cube[:, -1] >= 0) | (not upper_half))].T
