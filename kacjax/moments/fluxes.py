"""Fluxes through the faces of the cells, from each cell's half-range fluxes. x is the last axis."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_SMOOTH = 1e-3
"""Differences between cells below this part of their values are not limited."""


class Halves(NamedTuple):
    """What the molecules that move right carry, and what those that move left carry."""

    right: Array
    left: Array


def without_ends(halves: Halves, periodic: bool) -> Halves:
    """The cells' own. Unless the flow is periodic, the first and last entries are the ends'."""
    return halves if periodic else Halves(*(x[..., 1:-1] for x in halves))


def limited_slope(values: Array, periodic: bool) -> Array:
    """Van Albada's slope, which is smooth in the values. A cell at an end takes its neighbour's."""
    if periodic:
        values = jnp.concatenate([values[..., -1:], values, values[..., :1]], axis=-1)
    before, here, after = values[..., :-2], values[..., 1:-1], values[..., 2:]
    size = abs(before) + abs(here) + abs(after) + jnp.finfo(values.dtype).tiny ** 0.25
    a, b = (here - before) / size, (after - here) / size
    slope = size * (a + b) * (a * b + _SMOOTH**2) / (a**2 + b**2 + 2 * _SMOOTH**2)
    if periodic:
        return slope
    return jnp.concatenate([slope[..., :1], slope, slope[..., -1:]], axis=-1)


def at_faces(
    leaving: Halves, halves: Halves, ends: tuple[str, str] | None, mass: Callable[[Array], Array]
) -> Array:
    """The net flux through every face, from x = 0 to 1.

    Args:
        leaving: What leaves each cell by its right face, and by its left.
        halves: Holds the half-range fluxes of the ends' Maxwellians, first and last.
        mass: Gives the flux of mass in a flux.
    """
    out_left, out_right = leaving.left[..., :1], leaving.right[..., -1:]
    in_left, in_right = out_right, out_left
    if ends is not None:
        in_left, in_right = halves.right[..., :1], halves.left[..., -1:]
        if ends[0] == "wall":
            in_left *= (-mass(out_left) / mass(in_left))[0]
        if ends[1] == "wall":
            in_right *= (-mass(out_right) / mass(in_right))[0]
    rightward = jnp.concatenate([in_left, leaving.right], axis=-1)
    return rightward + jnp.concatenate([leaving.left, in_right], axis=-1)
