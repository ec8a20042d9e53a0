"""The points of c on which the entropy closures solve: a ball, with more near its centre."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from kacjax.moments.system import System, at_nodes, columns_at

_CORE = 3.0
"""Beyond about this many standard deviations, the spacing grows in proportion to the distance."""
ANGLES = (np.arange(4) + 0.5) * math.pi / 4
"""About the x axis, in a sheared gas. Their mirror images in z are implied."""


class Ball(NamedTuple):
    """Arrays over (points across, nodes in c_x), after any leading axis."""

    nodes: np.ndarray
    y: np.ndarray
    z: np.ndarray
    log_weights: np.ndarray
    columns: np.ndarray
    """The system's transverse functions."""
    features: np.ndarray
    """The moments' functions but for 1, combined to be orthonormal under the Maxwellian."""
    to_features: np.ndarray
    """The matrix that combines them, with a first column for 1."""
    maxwellian: np.ndarray
    """Its multipliers."""


@cache
def ball(system: System, reach: float, count: int) -> Ball:
    """``count`` nodes in c_x out to ``reach``, each with a Gauss rule on its disc of the ball."""
    x, weights = _stretched((2 * np.arange(count) + 1) / count - 1, 2 / count, reach)
    y = z = np.zeros((1, count))
    weights = weights[None]
    if system.components == 3:
        points, shares = leggauss(math.ceil(0.4 * count))
        radius = np.sqrt(reach**2 - x**2)
        r, widths = _stretched((points[:, None] + 1) / 2, shares[:, None] / 2, radius)
        angles = (ANGLES if system.sheared else np.array([math.pi / 4]))[:, None, None]
        y, z = ((r * trig(angles)).reshape(-1, count) for trig in (np.cos, np.sin))
        weights = np.tile(weights * r * widths, (len(angles), 1))
    transverse = columns_at(y, z**2)
    each = at_nodes(x, transverse)
    functions = np.array([getattr(each, name) for name in system.names])
    masses = weights * np.exp(-each.vv / 2)
    masses /= masses.sum()
    gram = np.einsum("atk,btk,tk->ab", functions, functions, masses)
    to_features = np.linalg.inv(np.linalg.cholesky(gram))[1:]
    features = np.tensordot(to_features, functions, 1)
    maxwellian = np.einsum("atk,tk->a", features, -masses * each.vv / 2)
    columns = np.array([getattr(transverse, name) for name in system.columns])
    return Ball(x, y, z, np.log(weights), columns, features, to_features, maxwellian)


def default_count(system: System, reach: float) -> int:
    """Nodes 0.43 standard deviations apart at the centre, or 0.15 with one component."""
    spacing = 0.43 if system.components == 3 else 0.15
    return 2 * math.ceil(_CORE * math.asinh(reach / _CORE) / spacing)


def _stretched(
    points: np.ndarray, weights: np.ndarray | float, reach: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """A rule on [-1, 1] or [0, 1], mapped by sinh so that 1 goes to ``reach``."""
    rate = np.arcsinh(reach / _CORE)
    return _CORE * np.sinh(rate * points), _CORE * rate * np.cosh(rate * points) * weights
