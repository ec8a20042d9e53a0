"""Point sets on (0, 1), to be mapped through a quantile function."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kacjax.core import checks, random


def midpoints(count: int, dtype: DTypeLike | None = None) -> Array:
    """The points (2i - 1) / 2n, whose discrepancy 1 / 2n is the least possible.

    >>> import kacjax as kj
    >>> kj.sampling.midpoints(4).tolist()
    [0.125, 0.375, 0.625, 0.875]
    """
    dtype = checks.float_dtype(dtype)
    most = min(2 ** np.finfo(dtype).nmant, checks.INT32_MAX)
    count = checks.as_count(f"count, in {dtype},", count, 1, most)
    return (jnp.arange(count, dtype=dtype) + 0.5) / count


def random_points(
    key: Array, shape: int | Sequence[int] = (), dtype: DTypeLike | None = None
) -> Array:
    """Pseudo-random points. Unlike ``jax.random.uniform``'s they are never 0, where a quantile
    may be infinite."""
    seed, shape = random.seed_of(checks.as_key(key)), checks.as_shape(shape)
    n = jnp.arange(checks.as_count("the size of shape", math.prod(shape)))
    return random.uniforms(seed, 0, n, 1, checks.float_dtype(dtype))[0].reshape(shape)
