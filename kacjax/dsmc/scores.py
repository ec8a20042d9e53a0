"""What tangent weights must know of f itself: its start, its slope in velocity, its equilibrium."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core.groups import Groups, group
from kacjax.core.loops import take
from kacjax.dsmc import cell_fits, moments
from kacjax.dsmc.cell_fits import FEW, Frames
from kacjax.dsmc.checked import AnyFlow
from kacjax.dsmc.flow import Wall, temperature_tensor
from kacjax.dsmc.plane.boundaries import CLLWall, Reservoir, Vacuum
from kacjax.dsmc.plane.checked import CheckedPlane


def log_start(flow: AnyFlow, drawn_from: AnyFlow, x: Array, v: Array) -> Array:
    """The logarithm of a flow's Gaussian start at these particles, but for a constant."""
    grid = flow.start.density.shape
    sizes = drawn_from.layout.size if isinstance(drawn_from, CheckedPlane) else (drawn_from.length,)
    piece: Any = 0
    for along, size, pieces in zip(x.reshape(len(x), -1).T, sizes, grid, strict=True):
        piece = piece * pieces + jnp.clip((along / size * pieces).astype(np.int32), 0, pieces - 1)
    start = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(grid) :]), flow.start)
    # In units of the reference temperature, so that float32 holds the determinant.
    rows = temperature_tensor(start, flow.gas) / drawn_from.temperature
    cofactors = jnp.cross(rows[:, np.array([1, 2, 0])], rows[:, np.array([2, 0, 1])])
    determinant = (rows[:, 0] * cofactors[:, 0]).sum(axis=1)
    inverse = take(cofactors / determinant[:, None, None], piece)
    c = (v - take(start.velocity, piece)) / drawn_from.speed
    height = jnp.log(start.density) - jnp.log(determinant) / 2
    return take(height, piece) - (c[:, :, None] * inverse * c[:, None]).sum(axis=(1, 2))


def velocity_score(cells: Groups, c: Array) -> Array:
    """An estimate of ∂ log f / ∂c in a gap, by score matching (Hyvärinen, 2005).

    By parts, the mean of φ ∂ log f / ∂c is that of -∂φ / ∂c. So the particles give the score's fit
    to the moment functions φ. The streams that leave the two walls differ, so each has its own fit.
    f jumps between them, which no fit can follow: only the components along y and z are right.
    A stream of few particles keeps the score of its cell's Maxwellian.
    """
    frames, size = Frames.of(cells, c), cells.counts.size
    peculiar = frames.peculiar(cells, c)
    streams = group(2 * cells.of + (c[:, 0] > 0), 2 * size, cells.of < size)
    matrices, _ = cell_fits.normal_sums(streams, peculiar, peculiar[:, :0])
    slopes = cell_fits.product(matrices[:, :1], moments.gradients().astype(c.dtype))
    beyond_maxwellian = 2 * matrices[:, :, 1:4] - slopes.reshape(-1, moments.COUNT, 3)
    fit = cell_fits.solve(matrices, beyond_maxwellian)
    fit = jnp.where(streams.counts[:, None, None] < FEW, 0, fit)
    score = cell_fits.evaluate(streams, fit, moments.terms(peculiar)) - 2 * peculiar
    return score / take(frames.speed, cells.of)[:, None]


def starts_at_equilibrium(flow: AnyFlow) -> Array:
    """Whether the start and every boundary are the reference equilibrium. A force is not judged."""
    start, boundaries = flow.start, flow.boundaries or (() if flow.walls is None else (flow.walls,))  # type: ignore[union-attr]
    if start.stress is not None or start.heat_flux is not None:
        return jnp.bool_(False)
    is_at_rest = jnp.bool_(True)
    for own in (start, *boundaries):
        if isinstance(own, Vacuum) or (isinstance(own, Wall | CLLWall) and any(map(callable, own))):
            return jnp.bool_(False)
        if own is start or isinstance(own, Wall | CLLWall | Reservoir):
            is_at_rest &= jnp.all(own.velocity == 0) & jnp.all(own.temperature == flow.temperature)
        if own is start or isinstance(own, Reservoir):
            is_at_rest &= jnp.all(own.density == flow.density)
    return is_at_rest
