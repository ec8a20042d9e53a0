"""Grids for a density that is symmetric about the x axis.

Such a grid has two axes: x, and the distance r from that axis. Any other has one for each
component, and the functions here then change nothing.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.closure.basis import Basis, monomials
from kacjax.closure.grid import Grid


def axes_of(basis: Basis) -> int:
    """How many a grid has."""
    return 2 if basis.axisymmetric else basis.dim


def in_plane(basis: Basis, order: int) -> np.ndarray | slice:
    """Which monomials of the components are monomials of the grid's axes: those without z."""
    if not basis.axisymmetric:
        return slice(None)
    return np.flatnonzero([powers[2] == 0 for powers in monomials(order, 3)])


def embedded(basis: Basis, places: Array) -> Array:
    """A velocity for each column of grid coordinates: (x, r, 0)."""
    return jnp.pad(places, ((0, 1), (0, 0))) if basis.axisymmetric else places


def coordinates(basis: Basis, x: Array) -> Array:
    """The grid coordinates of columns of velocities."""
    return jnp.stack([x[0], jnp.hypot(x[1], x[2])]) if basis.axisymmetric else x


def with_measure(basis: Basis, grid: Grid) -> Grid:
    """The rule for a volume of velocities: 2 pi r dr dx."""
    if not basis.axisymmetric:
        return grid
    return grid._replace(weights=grid.weights.at[1].multiply(2 * np.pi * grid.nodes[1]))


def turned(x: Array, angles: Array | np.ndarray) -> Array:
    """Velocities, with their components first, turned about the x axis."""
    cos, sin = jnp.cos(angles).astype(x.dtype), jnp.sin(angles).astype(x.dtype)
    return jnp.stack(jnp.broadcast_arrays(x[0], cos * x[1] - sin * x[2], sin * x[1] + cos * x[2]))


def rings(basis: Basis, x: Array, count: int) -> Array:
    """Each column as ``count`` evenly turned ones, along a new last axis; or as itself alone."""
    if not basis.axisymmetric:
        return x[..., None]
    return turned(x[..., None], 2 * np.pi * np.arange(count)[None] / count)


def grid_limits(basis: Basis, bounds: Array) -> Array:
    """The (low, high) of each axis, from those of each component."""
    return bounds[:2].at[1, 0].set(0) if basis.axisymmetric else bounds


def mirrored(basis: Basis, box: Array) -> Array:
    """A box of the grid, as one in the plane z = 0 that has the axis in its middle."""
    return box.at[1, 0].set(-box[1, 1]) if basis.axisymmetric else box
