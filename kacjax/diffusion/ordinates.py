"""The plate problem without Monte Carlo: discrete ordinates in speed, exact in position.

With ρ the Maxwellian average of f, the equation is v ∂f/∂z = ρ - f, with f = 1 leaving the emitter
and f = 0 leaving the absorber. Its solutions are 1, z - v, and exp(-z/ν) ν / (ν - v) for each root
ν of the dispersion relation.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.core.types import Real
from kacjax.diffusion.abramowitz import speed_rule
from kacjax.diffusion.gap import as_gap
from kacjax.diffusion.products import dot


class Profile(NamedTuple):
    """Values at each position, relative to those of the emitted molecules."""

    flux: Real
    """The net flux, ``forward - backward``."""
    forward: Real
    backward: Real
    density: Real


def solve(inverse_knudsen: ArrayLike, positions: ArrayLike = 1.0) -> Profile:
    """The deterministic solution that :func:`walk` estimates.

    Concrete arguments give float64 NumPy values, good to 1e-9. Traced ones give JAX arrays in
    their own precision, which can be differentiated; an invalid one gives NaN.

    Args:
        inverse_knudsen: The gap l in mean free paths.
        positions: A fraction of the gap, or a vector of them. The emitter is at 0.

    >>> import kacjax as kj
    >>> round(float(kj.diffusion.solve(1.0).flux), 6)
    0.600729
    """
    given = inverse_knudsen
    inverse_knudsen, fractions, valid = as_gap(given, positions)
    traced = checks.is_traced(inverse_knudsen, fractions)
    xp: Any = jnp if traced else np
    dtype = checks.dtype_of(given) if traced else np.float64
    inverse_knudsen, fractions, speeds, weights, lengths, along, against = (
        xp.asarray(x, dtype) for x in (inverse_knudsen, fractions, *_modes())
    )

    def basis(z: Any, rest: Any) -> Any:
        """Forward values of the solutions that are odd about mid-gap, by speed and solution."""
        near, far = (xp.exp(-x / lengths)[None] for x in (z, rest))
        linear = (speeds + (rest - z) / 2) / (1 + inverse_knudsen)
        return xp.concatenate([linear[:, None], along * near - against * far], axis=1)

    amplitudes = xp.linalg.solve(
        basis(0 * inverse_knudsen, inverse_knudsen), xp.full_like(speeds, 0.5)
    )

    def moment(weight: Any, z: Any, rest: Any) -> Any:
        near, far = (xp.exp(-x[:, None] / lengths[None]) for x in (z, rest))
        linear = (dot(weight, speeds) + weight.sum() * (rest - z) / 2) / (1 + inverse_knudsen)
        layers = dot(near, dot(weight, along) * amplitudes[1:])
        return amplitudes[0] * linear + layers - dot(far, dot(weight, against) * amplitudes[1:])

    z, rest = inverse_knudsen * fractions.ravel(), inverse_knudsen * (1 - fractions.ravel())
    current = 2 * math.sqrt(math.pi) * weights * speeds
    # The boundary layers carry no net flux. Leaving them out keeps a small flux accurate.
    flux = 2 * amplitudes[0] * dot(current, speeds) / (1 + inverse_knudsen) + 0 * z
    backward = xp.where(rest > 0, 0.5 - moment(current, rest, z), 0)
    density = 1 + moment(2 * weights, z, rest) - moment(2 * weights, rest, z)
    values = (flux, flux + backward, backward, density)
    return Profile(*(xp.where(valid, x, np.nan).reshape(fractions.shape)[()] for x in values))


@cache
def _modes() -> tuple[np.ndarray, ...]:
    """Speeds, weights, decay lengths ν, and each mode's shape along and against its decay."""
    speeds, weights = speed_rule(0.16, -30)
    weights = weights / (2 * weights.sum())

    def dispersion(pole: np.ndarray, offset: np.ndarray) -> np.ndarray:
        v = speeds[:, None]
        return (weights * speeds**2) @ (1 / (((pole - v) + offset) * (pole + v + offset)))

    # One root lies between each two speeds, often within rounding of one of them. So bisect the
    # logarithm of its offset from the nearer.
    half = np.diff(speeds) / 2
    side = np.where(dispersion(speeds[:-1], half) < 0, 1, -1)
    pole = np.where(side > 0, speeds[:-1], speeds[1:])
    low, high = 1e-60 * half, half
    for _ in range(64):
        middle = np.sqrt(low * high)
        short = side * dispersion(pole, side * middle) > 0
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    lengths = pole + side * high
    along = high / ((pole - speeds[:, None]) + side * high)
    return speeds, weights, lengths, along, high / (lengths + speeds[:, None])
