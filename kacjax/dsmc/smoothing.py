"""Keeping equilibrium weights from diverging: smooth them, then restore their moments."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax import closure
from kacjax.core import random
from kacjax.core.groups import Groups, group
from kacjax.dsmc.invariants import FEW

_IN_A_BOX = 10
_SHARE_LEFT, _ROUNDING = 0.04, 1e-13
"""The error allowed in restored moments, beside what smoothing does to a weight."""


def smooth(
    seed: random.Seed, cells: Groups, per_cell: float, peculiar: Array, weights: Array
) -> Array:
    """Average the weights of each cell over boxes in velocity that hold ten to twenty particles.

    The boxes are equally likely under the cell's Maxwellian. They never straddle v_x = 0 by more
    than the mean velocity, and are turned about x at random. It costs O(n).
    """
    size = cells.counts.size
    angle = 2 * math.pi * random.uniforms(seed, 0, 0, 1, weights.dtype)[0]
    (x, y, z), cos, sin = peculiar.T, jnp.cos(angle), jnp.sin(angle)
    box = cells.of
    axes = x, cos * y + sin * z, cos * z - sin * y
    for c, boxes in zip(axes, _boxes(per_cell), strict=True):
        below = (1 + c / jnp.sqrt(c * c + 0.5)) / 2
        box = box * boxes + jnp.clip((below * boxes).astype(np.int32), 0, boxes - 1)
        size *= boxes
    present = box < size
    in_boxes = group(box, size, present)
    means = in_boxes.sums(weights) / in_boxes.counts.astype(weights.dtype)
    return jnp.where(present, means[box], weights)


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


def restore(
    cells: Groups, per_cell: float, peculiar: Array, raw: Array, smoothed: Array
) -> tuple[Array, Array]:
    """Give smoothed weights the raw ones' moments, up to the heat flux, by cross-entropy (3.2).

    Returns them and the number of cells whose solve failed. Those cells keep their raw weights,
    as do cells of few particles and the last particles of an unusually full cell: raw weights are
    noisier, but unbiased.
    """
    basis, room = closure.Basis.moment_set(13), 1.05 * per_cell + 3 * math.sqrt(per_cell)
    members, exists = cells.table(min(raw.size, math.ceil(room)))

    def solve(members: Array, exists: Array) -> tuple[Array, Any]:
        v, own, prior = (
            a.at[members].get(mode="fill", fill_value=0) for a in (peculiar, raw, smoothed)
        )
        # With nothing to restore, such a cell does not hold up the others' solves.
        prior = jnp.where(exists.sum() < FEW, own, prior)
        moments = jnp.matmul(own, basis(v), precision="highest") / own.sum()
        # In a slow flow, one Newton step meets this.
        tolerance = _SHARE_LEFT * jnp.sqrt(jnp.mean((own - prior) ** 2)) + _ROUNDING
        options: Any = {"mask": exists, "tolerance": jnp.minimum(tolerance, 1e-3), "max_steps": 12}
        found = closure.reweight(v, moments, basis, weights=prior, **options)
        solved = found.status == 0
        return jnp.where(solved, found.weights * (own.sum() / prior.sum()), own), ~solved

    restored, failed = jax.vmap(solve)(members, exists)
    failed &= cells.counts >= FEW
    return raw.at[members].set(restored, mode="drop"), failed.sum(dtype=np.int32)
