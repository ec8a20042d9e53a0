"""Keeping weights from diverging: average them over boxes in velocity, and keep their moments.

The slides smooth first, and then restore the moments by cross-entropy (3.2). For a small change
that is least squares, and here one fit does both: to a constant in each box, plus a combination of
the moment functions. So it keeps the sum in every box, and every moment.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kacjax.core import random
from kacjax.core.groups import Groups, group
from kacjax.core.loops import floor_index, take
from kacjax.dsmc.cell_fits import Terms, evaluate, product, solve

_IN_A_BOX = 10


class Stabilisation(NamedTuple):
    """What is done to the weights that collide."""

    smoothing: bool = True
    entropy: bool = True
    """Whether smoothing keeps their moments."""


def in_boxes(seed: random.Seed, cells: Groups, per_cell: float, peculiar: Array) -> Groups:
    """Index each cell's particles by boxes in velocity that hold ten to twenty of them.

    The boxes are about equally likely under the cell's Maxwellian. They never straddle v_x = 0 by
    more than the mean velocity, and are turned about x at random.
    """
    angle = 2 * math.pi * random.uniforms(seed, 0, 0, 1, peculiar.dtype)[0]
    cos, sin = lax.optimization_barrier((jnp.cos(angle), jnp.sin(angle)))
    (x, y, z), box, size = peculiar.T, cells.of, cells.counts.size
    axes = x, cos * y + sin * z, cos * z - sin * y
    for c, boxes in zip(axes, _boxes(per_cell), strict=True):
        below = (1 + c / jnp.sqrt(c * c + 0.5)) / 2
        box = box * boxes + jnp.minimum(floor_index(abs(below) * boxes), boxes - 1)
        size *= boxes
    return group(box, size, box < size)


def _boxes(particles: float) -> list[int]:
    """How many along each axis: as many as leave ten particles in each, and in pairs along x."""
    boxes = [2, 1, 1]
    while True:
        more = boxes.copy()
        axis = min(range(3), key=boxes.__getitem__)
        more[axis] += 1 if axis else 2
        if _IN_A_BOX * math.prod(more) > particles:
            return boxes
        boxes = more


def smooth(
    cells: Groups,
    boxes: Groups,
    terms: Terms,
    peculiar: Array,
    values: Array,
    sums: tuple[Array, Array] | None,
) -> Array:
    """The fitted ``values``, given their :func:`normal_sums`. Without those, each box's mean."""
    in_box = boxes.sums_of(lambda c, x: jnp.column_stack([*terms(c), x]), peculiar, values)
    count = in_box.shape[1] - values.shape[1]
    in_box = in_box.reshape(cells.counts.size, -1, in_box.shape[1])
    means = in_box / jnp.maximum(in_box[..., :1], 1)
    mean_functions, mean_values = means[..., 1:count], means[..., count:]
    if sums is None:
        return take(mean_values.reshape(-1, values.shape[1]), boxes.of)
    # The boxes take the means, and leave the functions what varies within a box.
    matrices, right_sides = sums[0][:, 1:, 1:], sums[1][:, 1:]
    functions = in_box[..., 1:count].swapaxes(1, 2)
    slopes = solve(
        matrices - product(functions, mean_functions),
        right_sides - product(functions, mean_values),
        scale=matrices,
    )
    levels = (mean_values - product(mean_functions, slopes)).reshape(-1, values.shape[1])
    slopes = jnp.pad(slopes, ((0, 0), (1, 0), (0, 0)))
    level = take(lax.optimization_barrier(levels), boxes.of)
    return level + evaluate(cells, slopes, terms(peculiar))
