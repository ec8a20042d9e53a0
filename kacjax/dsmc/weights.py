"""Variance reduction by equilibrium weights W = f_eq / f (Sadr's slides, section 1).

A moment is its value in equilibrium, plus a sum over particles that each count 1 - W.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax import closure
from kacjax.closure import linear
from kacjax.core import random
from kacjax.dsmc.cells import Cells
from kacjax.dsmc.flow import Flow, reference_speed
from kacjax.dsmc.gas import speed_exponent

MOST_SPREAD = 2.0
"""Weights whose standard deviation passes this are worse than none."""
_IN_A_BOX = 10
_MOST_CHANCE, _MOST_WEIGHT = 0.95, 8.0
_PRODUCTS = [(i, j) for i in range(5) for j in range(i, 6)]
_NORMAL = np.array(
    [[_PRODUCTS.index((min(i, j), max(i, j))) for j in range(6)] for i in range(5)], np.int32
)
_SHARE_LEFT, _ROUNDING = 0.04, 1e-13
"""The error allowed in restored moments, beside what smoothing does to a weight."""
_RIDGE = 1e-3
_LIMITS = np.array([[-4, -4, -4, -4, -0.8], [4, 4, 4, 4, 4]])


def squared(v: Array) -> Array:
    """|v|^2 of each row."""
    return v[..., 0] ** 2 + v[..., 1] ** 2 + v[..., 2] ** 2


def acceleration_ratio(flow: Flow, before: Array, after: Array) -> Array:
    """What a force does to a weight: f stays constant along a path, and f_eq does not."""
    return jnp.exp((squared(before) - squared(after)) / reference_speed(flow) ** 2)


def emission_ratio(flow: Flow, v: Array, sliding: Array, speed: Array) -> Array:
    """The equilibrium's law of emitted velocities, over that of a diffuse wall."""
    c0 = reference_speed(flow)
    return (speed / c0) ** 4 * jnp.exp(squared(v - sliding) / speed**2 - squared(v) / c0**2)


def collision(
    first: Array, second: Array, chance: Array, u: Array
) -> tuple[Array, tuple[Array, Array], Array]:
    """The accept and reject updates of two particles' (raw, smoothed) weights.

    Returns whether the pair collides, the new weights, and whether the chance had to be cut to
    keep them positive. A raw weight is never a partner, so its noise does not breed.
    """
    most = _MOST_CHANCE / jnp.maximum(1, jnp.maximum(first[1], second[1]))
    clipped, chance = chance > most, jnp.minimum(chance, most)
    accepted = u < chance

    def updated(own: Array, other: Array) -> Array:
        return jnp.where(accepted, own[1] * other[1], own * (1 - other[1] * chance) / (1 - chance))

    return accepted, (updated(first, second), updated(second, first)), clipped


class LocalMaxwellian:
    """Each cell's own equilibrium. Weights relative to it are nearer 1, so less noisy.

    It is a least-squares fit to log W, which is exact for any sample of a Maxwellian. One made from
    the sample's moments would share their noise, and collisions would then drain momentum and heat
    at a rate of about the collision rate over the particles in a cell.
    """

    def __init__(self, flow: Flow, cells: Cells, v: Array, weights: Array) -> None:
        self.c0 = reference_speed(flow)
        c = v / self.c0
        terms = [
            jnp.ones_like(weights),
            *c.T,
            squared(c),
            lax.optimization_barrier(jnp.log(weights)),
        ]
        sums = cells.sums(jnp.stack([terms[i] * terms[j] for i, j in _PRODUCTS], axis=1))[
            :, _NORMAL
        ]
        ridge = _RIDGE * jnp.eye(5, dtype=v.dtype)[None]
        fit = jax.vmap(linear.solve)(sums[..., :5] + ridge, sums[..., 5])
        # Any Maxwellian is right; these limits only keep a noisy fit from being a bad one.
        fit = lax.optimization_barrier(jnp.clip(fit, _LIMITS[None, 0], _LIMITS[None, 1]))
        self.fit = fit[cells.of]

    def peculiar(self, v: Array) -> Array:
        """Velocities from the cell's mean, in its thermal speed."""
        root = jnp.sqrt(1 + self.fit[:, 4:])
        return v / self.c0 * root + self.fit[:, 1:4] / (2 * root)

    def ratio(self, v: Array) -> Array:
        """This Maxwellian over the reference one."""
        c, (level, x, y, z, curve) = v / self.c0, self.fit.T
        return jnp.exp(-(level + x * c[:, 0] + y * c[:, 1] + z * c[:, 2] + curve * squared(c)))


def headroom(flow: Flow, cells: Cells, smoothed: Array) -> Array:
    """The factor on each cell's attempts that keeps max(1, W) x chance well below 1."""
    largest = jnp.ones(cells.counts.size, smoothed.dtype).at[cells.of].max(smoothed)
    # A rejection adds more noise the likelier the pair was, and soft molecules are all likely.
    return jnp.minimum(largest, _MOST_WEIGHT) * (3.7 - 1.5 * speed_exponent(flow.gas))


def smooth(seed: random.Seed, cells: Cells, peculiar: Array, weights: Array) -> Array:
    """Average the weights of each cell over boxes in velocity that hold ten to twenty particles.

    The boxes are equally likely under the cell's Maxwellian. They never straddle v_x = 0 by more
    than the mean velocity, and are turned about x at random. It costs O(n).
    """
    size = cells.counts.size
    angle = 2 * math.pi * random.uniforms(seed, 0, 0, 1, weights.dtype)[0]
    (x, y, z), cos, sin = peculiar.T, jnp.cos(angle), jnp.sin(angle)
    box = cells.of
    axes = x, cos * y + sin * z, cos * z - sin * y
    for c, boxes in zip(axes, _boxes(weights.size / size), strict=True):
        below = (1 + c / jnp.sqrt(c * c + 0.5)) / 2
        box = box * boxes + jnp.clip((below * boxes).astype(np.int32), 0, boxes - 1)
        size *= boxes
    totals = jax.ops.segment_sum(jnp.stack([weights, jnp.ones_like(weights)], axis=1), box, size)
    return (totals[:, 0] / totals[:, 1])[box]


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


def restore(cells: Cells, peculiar: Array, raw: Array, smoothed: Array) -> tuple[Array, Array]:
    """Give smoothed weights the raw ones' moments, up to the heat flux, by cross-entropy (3.2).

    Returns them and the number of cells whose solve failed. Those cells keep their raw weights,
    as do the last particles of an unusually full cell: raw weights are noisier, but unbiased.
    """
    basis, mean = closure.Basis.moment_set(13), raw.size / cells.counts.size
    members, exists = cells.table(min(raw.size, math.ceil(1.05 * mean + 3 * math.sqrt(mean))))

    def solve(members: Array, exists: Array) -> tuple[Array, Any]:
        v, own, prior = (
            a.at[members].get(mode="fill", fill_value=0) for a in (peculiar, raw, smoothed)
        )
        moments = jnp.matmul(own, basis(v), precision="highest") / own.sum()
        # In a slow flow, one Newton step meets this.
        tolerance = _SHARE_LEFT * jnp.sqrt(jnp.mean((own - prior) ** 2)) + _ROUNDING
        options: Any = {"mask": exists, "tolerance": jnp.minimum(tolerance, 1e-3), "max_steps": 12}
        found = closure.reweight(v, moments, basis, weights=prior, **options)
        solved = found.status == 0
        return jnp.where(solved, found.weights * (own.sum() / prior.sum()), own), ~solved

    restored, failed = jax.vmap(solve)(members, exists)
    failed &= cells.counts > 1
    return raw.at[members].set(restored, mode="drop"), failed.sum(dtype=np.int32)
