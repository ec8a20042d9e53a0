"""A solved closure: its density, its further moments, and samples of it."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.closure import floats, symmetry
from kacjax.closure import grid as grids
from kacjax.closure.basis import as_columns, public
from kacjax.closure.family import Family
from kacjax.closure.grid import Grid
from kacjax.closure.minimum import condition_number
from kacjax.closure.tails import Density
from kacjax.core import checks, random
from kacjax.core.derivatives import no_derivative
from kacjax.core.status import Status, nan_where_failed
from kacjax.core.types import Outputs

_CELLS = {1: 16384, 2: 384, 3: 64}
_CORRECTIONS = {1: 4, 2: 12, 3: 24}
_AZIMUTHS = 16
"""Round the axis of an axisymmetric density: exact for polynomials of any lower degree."""
_COARSEST = 0.2
"""Velocities that are spaced wider than this, in deviations, would move the moments by over 1%."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """A density of mass 1 with given moments. Unless ``status`` is OK, all that it gives is NaN.

    The methods are those of one problem: for a batch, call them inside ``vmap``.

    Attributes:
        multipliers: The coefficient of each function H(v - center) in the exponent. If your units
            put one beyond the range of float32, they are NumPy doubles; under ``jit`` it is NaN.
        residual: The largest error in the mass or a standardised moment, relative to the larger of
            1 and that moment, under a finer and wider quadrature than the solver's. It is never
            less than what rounding leaves uncertain in the given moments.
        iterations: The optimiser's steps.
        status: A :class:`kacjax.Status` code.
    """

    multipliers: Array
    residual: Array
    iterations: Array
    status: Array
    _family: Family = dataclasses.field(repr=False)
    _grid: Grid = dataclasses.field(repr=False)
    _box: Array = dataclasses.field(repr=False)
    _conditioned: Array = dataclasses.field(repr=False)
    """The multipliers that the optimiser saw."""

    def density(self, v: ArrayLike) -> Array:
        """The density at the velocities ``v``."""
        solution, family = self._single(), self._family
        columns, shape = as_columns("v", v, family.basis.dim)
        dtype = self._conditioned.dtype
        offsets = floats.relative(columns, family.origin[:, None], dtype)
        single = checks.is_traced(v) or getattr(v, "dtype", None) == np.float32
        blur = np.finfo(dtype if single else float).eps
        return _density(solution, offsets, np.asarray(blur, dtype)).reshape(shape)

    def expect(self, function: Callable[[Array], Outputs]) -> Outputs:
        """The mean of a smooth ``function(v)`` of one velocity, such as a flux or a moment."""
        status = self._status_of_velocities()
        v, masses = _quadrature(self._single())

        def mean(values: Array) -> Array:
            return nan_where_failed(status, jnp.tensordot(masses, values, 1, precision="highest"))

        return jax.tree.map(mean, jax.vmap(function)(v))

    def sample(self, key: Array, count: int) -> Array:
        """``count`` independent velocities. :func:`generate` gives ones with exact moments."""
        solution = dataclasses.replace(self._single(), status=self._status_of_velocities())
        return _sample(solution, checks.as_key(key), checks.as_count("count", count))

    @property
    def condition(self) -> Array:
        """The condition number of the dual's Hessian, in the basis that the optimiser saw."""
        return _condition(self._single())

    def _single(self) -> "Solution":
        """One problem's solution, without multipliers that its precision may not hold."""
        if self.status.ndim:
            raise ValueError("this is a batch of solutions; call the method inside jax.vmap")
        return dataclasses.replace(self, multipliers=self._conditioned)

    def _status_of_velocities(self) -> Any:
        """The status, which also fails if floats near the mean are too coarse to show the shape."""
        family, dtype = self._single()._family, self._conditioned.dtype
        parts = family.origin, family.mean, family.scale, self.status
        xp: Any = jnp if checks.is_traced(parts) else np
        origin, mean, scale, status = map(xp.asarray, parts)
        coarse = np.finfo(dtype).eps * abs(origin + mean).max() > _COARSEST * scale
        if xp is np and coarse and status == Status.OK:
            raise ValueError(
                f"velocities in {dtype} cannot resolve a width of {scale:.3g} so far from 0; "
                "leave `center` out and add it afterwards, or use float64"
            )
        return xp.where(coarse, np.int32(Status.PRECISION_LIMIT), status)


def _log_density(solution: Solution) -> Callable[[Array], Array]:
    family, multipliers = solution._family, solution._conditioned
    sums = family.dual(solution._grid).integral.sums(multipliers)
    return Density(family, multipliers, sums.log_partitions).log


@jax.jit
def _density(solution: Solution, offsets: Array, blur: Array) -> Array:
    """At the columns of v - origin, where v has been rounded by up to ``blur`` of itself."""
    family, low, high = solution._family, solution._box[:, :1], solution._box[:, 1:]
    x = family.standardised(offsets)
    # The slack keeps a bound of the support inside, however it was rounded.
    slack = 4 * jnp.finfo(x.dtype).eps * (high - low)
    slack += blur * abs(family.origin + family.mean)[: len(low), None] / family.scale
    places = symmetry.coordinates(family.basis, lax.stop_gradient(x))
    outside = jnp.any((places < low - slack) | (places > high + slack), axis=0)
    middle = symmetry.embedded(family.basis, (low + high) / 2)
    density = jnp.exp(_log_density(solution)(jnp.where(outside[None], middle, x)))
    exponent = floats.exponent_of(family.scale)
    density /= floats.times_power_of_two(family.scale, -exponent) ** len(x)
    density = floats.times_power_of_two(density, -exponent * len(x))
    return nan_where_failed(solution.status, jnp.where(outside, 0, density))


@jax.jit
def _quadrature(solution: Solution) -> tuple[Array, Array]:
    family = solution._family
    x, points = family.on(solution._grid)
    rings = symmetry.rings(family.basis, x, _AZIMUTHS)
    masses = jnp.repeat(points.masses(solution._conditioned) / rings.shape[-1], rings.shape[-1])
    return public(family.velocities(rings.reshape(len(x), -1))), masses


@jax.jit
def _condition(solution: Solution) -> Array:
    dual = solution._family._replace(covariance=None).dual(solution._grid)
    hessian = jax.hessian(dual.value)(solution._conditioned)
    return nan_where_failed(solution.status, condition_number(hessian))


@partial(jax.jit, static_argnums=2)
def _sample(solution: Solution, key: Array, count: int) -> Array:
    """Draw from a fine histogram, and remove its bias by Metropolis steps that propose from it."""
    family, dtype = solution._family, solution.multipliers.dtype
    basis, dim, seed = family.basis, len(solution._box), random.seed_of(key)
    of_velocities = _log_density(solution)

    def log_density(places: Array) -> Array:
        ring = jnp.log(abs(places[1])) if basis.axisymmetric else 0
        return of_velocities(symmetry.embedded(basis, places)) + ring

    coarse = grids.spanning(solution._box, _CELLS[dim])
    live = grids.live_cells(log_density(coarse.points()), dim, np.log(np.finfo(dtype).eps) - 4)
    half = coarse.weights / 2
    low = jnp.where(live, coarse.nodes - half, jnp.inf).min(axis=1)
    high = jnp.where(live, coarse.nodes + half, -jnp.inf).max(axis=1)
    cells = grids.spanning(jnp.stack([low, high], axis=1), _CELLS[dim])
    centres = cells.points()
    heights = log_density(centres)
    levels = jnp.cumsum(jnp.exp(heights - heights.max()))
    index = jnp.arange(count, dtype=np.uint32)

    def propose(turn: Array) -> tuple[Array, Array, Array]:
        pick, test, *place = random.uniforms(seed, turn * random.SLOT_WIDTH, index, 2 + dim, dtype)
        cell = jnp.searchsorted(levels, pick * levels[-1])
        x = centres[:, cell] + cells.weights[:, :1] * (jnp.stack(place) - 0.5)
        return x, log_density(x) - heights[cell], test

    def correct(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, excess, test = propose(turn)
        accept = (turn == 0) | (jnp.log(test) < excess - state[1])
        return jnp.where(accept[None], x, state[0]), jnp.where(accept, excess, state[1])

    empty = (jnp.zeros((dim, count), dtype), jnp.zeros(count, dtype))
    x = lax.fori_loop(0, 1 + _CORRECTIONS[dim], correct, empty)[0]
    if basis.axisymmetric:
        slot = (1 + _CORRECTIONS[dim]) * random.SLOT_WIDTH
        turns = random.uniforms(seed, slot, index, 1, dtype)[0]
        x = symmetry.turned(symmetry.embedded(basis, x), 2 * np.pi * turns)
    v = no_derivative("the parameters of a sampled closure", family.velocities(x))
    return nan_where_failed(solution.status, public(v))
