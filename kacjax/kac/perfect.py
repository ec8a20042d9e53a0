"""The ε-perfect sampler of the stationary law (section 5.2), without restarts.

In squared velocities x, a coupled step is linear: (x_i, x_j) -> (x_i + x_j) (sin²θ, cos²θ).
Row k of ``corners`` is where the k-th corner of the simplex, started n steps ago, is at time 0.
One step further into the past replaces rows i and j by the same mixture of the two. Any start
is a mixture of the corners, so it ends between the least and greatest entry of each column.

The paper returns the mean of the corners. This returns the first, which lies on the sphere.
"""

import math
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from kacjax.core import checks, random
from kacjax.core.derivatives import no_derivative
from kacjax.core.loops import draw_ahead, lane_max, once, read, repeat, write
from kacjax.core.status import Status, first_failure, nan_unless_ok
from kacjax.core.variates import small_sine
from kacjax.kac import base

Depth = TypeVar("Depth", float, Array)
_BLOCK = 64
_TURN = 2
"""The steps in one turn of the innermost loop."""
_ROW_PADDING = 8
"""A row's length is a multiple of this, so that its loop ends with no scalar remainder."""
_LEAP = 0.8
_SPARE_BITS_UP_TO = 256
"""Up to this N, a pair leaves 48 of its 64 random bits for the angle."""
_MAX_PARTICLES = 2**20


class PerfectSample(NamedTuple):
    """A point within ``error_bound`` of an exact draw from the uniform law on the sphere."""

    velocities: Array
    """Shape (N,); NaN unless the status is OK."""
    coupling_steps: Array
    """The backward coupling time: how many steps into the past the sampler went."""
    error_bound: Array
    """A bound on the Euclidean distance to the exact draw, rounding included."""
    status: Array


class _Past(NamedTuple):
    corners: Array
    depth: Array  # the longest chain of roundings behind each row


class _Search(NamedTuple):
    past: _Past
    steps: Array
    spread: Array
    rounding: Array


def perfect(
    key: Array,
    particles: int,
    eps: ArrayLike,
    *,
    energy: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
) -> PerfectSample:
    """Sample the Kac walk's stationary law to within ``eps``, by coupling from the past.

    Memory is O(N^2), and time O(N^2 log(N / eps)).

    Args:
        key: A PRNG key.
        particles: N >= 2.
        eps: The largest Euclidean error allowed. One below the precision's reach is refused:
            at N = 50, float32 reaches 1e-3 and float64 1e-11.
        energy: The sum of squared velocities. The default, 1.5 N, has :func:`limit_density`
            as its large-N marginal.
        dtype: float32 or float64; by default the widest that JAX is set to.

    >>> import jax, kacjax as kj
    >>> draw = kj.kac.perfect(jax.random.key(0), particles=10, eps=1e-3)
    >>> bool(draw.error_bound < 1e-3)
    True
    """
    key, dtype = checks.as_key(key), checks.float_dtype(dtype)
    size = checks.as_count("particles", particles, 2, 2**62)
    if size > _MAX_PARTICLES:
        needed = checks.size_text(size**2 * dtype.itemsize)
        raise ValueError(f"particles = {size:,} needs {needed} of memory for the N x N corners")
    eps = checks.as_real("eps", eps)
    energy = checks.as_real("energy", 1.5 * size if energy is None else energy)
    valid = checks.positive("eps", eps) & checks.positive("energy", energy)
    if not checks.is_traced(eps, energy) and eps < (least := least_eps(energy, dtype)):
        remedy = "use float64 or a larger eps" if dtype == np.float32 else "use a larger eps"
        raise ValueError(
            f"eps = {eps:g} is out of reach in {dtype} with {size} particles, "
            f"where rounding allows {least:.2g}; {remedy}"
        )
    eps = no_derivative("eps", eps) if checks.is_traced(eps) else eps
    return _perfect(key, eps.astype(dtype), energy.astype(dtype), valid, size)


def least_eps(energy: float, dtype: DTypeLike) -> float:
    """An eps that rounding leaves in reach: twice its allowance at a generous depth."""
    depth = -20 * math.log(np.finfo(dtype).eps)
    return float(2 * math.sqrt(energy) * _rounding(depth, np.dtype(dtype)))


def _rounding(depth: Depth, dtype: np.dtype) -> Depth:
    """The relative error of the bound, from that of the squares.

    Every term is positive, so each mixture adds at most three roundings of eps / 2. A square root
    halves that, and it counts once: the result lies in the computed box, and the exact draw in
    that box widened by this much.
    """
    return (3 * depth + 16) * float(np.finfo(dtype).eps) / 4


@partial(jax.jit, static_argnames="size")
def _perfect(key: Array, eps: Array, energy: Array, valid: Array, size: int) -> PerfectSample:
    seed, dtype = random.seed_of(key), eps.dtype
    radius = jnp.sqrt(energy)
    tolerance = eps / lax.stop_gradient(radius)

    def leap(search: _Search) -> _Search:
        # Measuring the spread costs as much as N steps. It falls by a factor e in about
        # 4 (N - 4) steps, so go part of the way that this predicts, and measure again.
        predicted = 4 * (size - 4) * jnp.log(search.spread / tolerance)
        count = jnp.maximum(_LEAP * predicted, size // 8 + 1).astype(np.int32)
        count = jnp.where(unfinished(search), count, 0)
        past = _extend(seed, search.past, search.steps, count)
        return _Search(past, search.steps + count, *_error(past))

    def unfinished(search: _Search) -> Array:
        far = search.spread + search.rounding >= tolerance
        return valid & far & (search.rounding < tolerance)

    corners = jnp.eye(size, size + -size % _ROW_PADDING, dtype=dtype)
    past = _Past(corners, jnp.zeros(size, np.int32))
    start = _Search(past, jnp.int32(0), jnp.sqrt(jnp.asarray(size, dtype)), jnp.zeros((), dtype))
    end = lax.while_loop(lambda search: lane_max(unfinished(search)), leap, start)

    bound = end.spread + end.rounding
    status = first_failure(
        (jnp.logical_not(valid), Status.INVALID_ARGUMENT),
        (bound >= tolerance, Status.PRECISION_LIMIT),
    )
    speeds = radius * jnp.sqrt(end.past.corners[0, :size])
    signs, _ = random.bits(seed, base.LAST, jnp.arange(size))
    velocities = nan_unless_ok(status, jnp.where(signs >> 31 == 1, -speeds, speeds))
    return PerfectSample(velocities, end.steps, radius * bound, status)


def coupled_step(seed: random.Seed, n: Array, size: int, dtype: np.dtype) -> list[Array]:
    """The pair (i, j) and sin²θ of the step that is n + 1 before time 0."""
    i, j, spare = random.take_pair(once(random.bits(seed, base.PAIRS, n)), size)
    if size > _SPARE_BITS_UP_TO:
        spare = random.bits(seed, base.ANGLES, n)
    # The pair is ordered at random, so θ < π/4 loses nothing; the small share keeps its digits.
    angle = random.to_uniform(spare, dtype) * (math.pi / 4)
    # In a short loop of its own, the sines of several vectors overlap.
    return [i, j, small_sine(lax.optimization_barrier(angle)) ** 2]


def _extend(seed: random.Seed, past: _Past, start: Array, count: Array) -> _Past:
    """Go ``count`` steps further into the past."""
    size, dtype = len(past.corners), past.corners.dtype

    def draw(n: Array) -> list[Array | tuple[Array, Array]]:
        # Past the last step, mix a row with itself in shares that leave it as it is.
        i, j, share = coupled_step(seed, n, size, dtype)
        live = n < start + count
        # Unsigned indices are the cheaper to keep in bounds.
        pair = i.astype(np.uint32), jnp.where(live, j, i).astype(np.uint32)
        return [pair, jnp.where(live, share, 0)]

    def run_block(b: Array, past: _Past) -> _Past:
        event = draw_ahead(draw, start + b * _BLOCK, _BLOCK)

        def run_turn(turn: Array, past: _Past) -> _Past:
            for n in range(_TURN):
                # The remainder changes nothing, but shows the compiler that n is in bounds.
                past = _mix(past, *event((turn * _TURN + n).astype(np.uint32) % _BLOCK))
            return past

        steps = jnp.minimum(count - b * _BLOCK, _BLOCK)
        return repeat((steps + _TURN - 1) // _TURN, run_turn, past)

    return repeat((count + _BLOCK - 1) // _BLOCK, run_block, past)


def _mix(past: _Past, i: Array, j: Array, share: Array) -> _Past:
    """One step further into the past: rows i and j both become their mixture."""
    corners, depths = past
    # Bounded once here, an index is not read and bounded again at each of its uses.
    i, j = lax.optimization_barrier([jnp.minimum(k, len(corners) - 1) for k in (i, j)])
    row = _in_registers(share * read(corners, i) + (1 - share) * read(corners, j))
    depth = jnp.maximum(read(depths, i), read(depths, j)) + (i != j).astype(np.int32)
    return _Past(
        _write_row(_write_row(corners, i, row), j, row), write(depths, (i, depth), (j, depth))
    )


def _in_registers(row: Array) -> Array:
    """A row of squares, which its absolute value leaves as it is.

    LLVM unrolls a bare copy instead of vectorising it. With this one operation, which it then
    shares, a row goes from the mixture to both its places without leaving the vector registers.
    """
    return abs(row)


def _write_row(corners: Array, index: Array, row: Array) -> Array:
    corners, row = lax.optimization_barrier((corners, row))
    row = _in_registers(row)
    return lax.dynamic_update_index_in_dim(corners, row, index, 0, allow_negative_indices=False)


def _error(past: _Past) -> tuple[Array, Array]:
    """On the unit sphere: the diagonal of the box that holds every end point, and rounding."""
    corners = past.corners

    def widen(k: Array, box: tuple[Array, Array]) -> tuple[Array, Array]:
        # A loop over rows vectorises along them; XLA's own reduction goes down each column.
        (low, high), row = box, read(corners, k)
        # Unlike minimum and maximum, these make no test for NaN.
        return jnp.where(row < low, row, low), jnp.where(row > high, row, high)

    low, high = lax.fori_loop(1, len(corners), widen, (corners[0], corners[0]))
    spread = jnp.sqrt(jnp.sum((jnp.sqrt(high) - jnp.sqrt(low)) ** 2))
    return spread, _rounding(jnp.max(past.depth).astype(corners.dtype), corners.dtype)
