"""The maximum-entropy and Wasserstein-entropy closures, solved in every cell by Newton's method."""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from numpy.typing import ArrayLike

from kacjax.closure import minimum
from kacjax.closure.basis import Basis
from kacjax.closure.newton import NEWTON
from kacjax.closure.transport import default_c0, gaussian_points, transport_power
from kacjax.core import checks
from kacjax.core.types import Real
from kacjax.moments import nodes as quadrature
from kacjax.moments.closure import Closure, Distribution, product
from kacjax.moments.polynomial import as_moment_set, as_reach
from kacjax.moments.system import Shape, System, standardised

_STATIC = {"static": True}
_TOLERANCE = {np.dtype(np.float32): 3e-5, np.dtype(np.float64): 1e-9}
_MOST_STEPS = 300


class FactoredDual(NamedTuple):
    """The sum over j of g_j log Z_j, less lambda . mu, where Z_j sums exp(lambda . H) K_j.

    This is the D(lambda) of ``kacjax.closure.dual``. All cells share the kernel K, so it is
    factored out: each takes one exp for a point, rather than one for each point and each j.
    """

    features: Array
    """H, at each point."""
    log_weights: Array
    kernel: Array | None = None
    """K_j at each point, for the j-th point of g. Maximum entropy has one, which is 1."""
    shares: Array | None = None
    """g_j."""

    def value(self, target: Array, multipliers: Array) -> Array:
        top, _, partitions = self._partitions(multipliers)
        logs = jnp.log(partitions)
        entropy = logs if self.shares is None else jnp.sum(self.shares * logs)
        return top + entropy - jnp.sum(multipliers * target)

    def masses(self, multipliers: Array) -> Array:
        """The distribution, at each point."""
        _, terms, partitions = self._partitions(multipliers)
        if self.kernel is None or self.shares is None:
            return terms / partitions
        return terms * product(self.kernel.T, self.shares / partitions)

    def _partitions(self, multipliers: Array) -> tuple[Array, Array, Array]:
        exponent = self.log_weights + product(self.features.T, multipliers)
        top = lax.stop_gradient(exponent.max())
        terms = jnp.exp(exponent - top)
        return top, terms, terms.sum() if self.kernel is None else product(self.kernel, terms)


class _Entropy(Closure):
    """A closure that minimises a :class:`FactoredDual` on the points of a ball."""

    nodes: int | None

    def dual(self, system: System, dtype: np.dtype) -> FactoredDual:
        ball = self.ball(system)
        features = ball.features.reshape(len(ball.features), -1)
        return FactoredDual(
            jnp.asarray(features, dtype), jnp.asarray(ball.log_weights.ravel(), dtype)
        )

    def ball(self, system: System) -> quadrature.Ball:
        count = self.nodes or quadrature.default_count(system, self.reach)
        return quadrature.ball(system, self.reach, count)

    def first_memory(self, system: System, cells: int, dtype: np.dtype) -> Array:
        return jnp.tile(jnp.asarray(self.ball(system).maxwellian, dtype), (cells, 1))

    def distribution(self, system: System, shape: Shape, memory: Array) -> Distribution:
        ball, dual = self.ball(system), self.dual(system, memory.dtype)
        moments = system.pack(standardised(shape, system.components)._replace(x=0 * shape.stress))
        targets = product(ball.to_features, moments).T
        multipliers, solved = jax.vmap(partial(_solve, dual))(targets, memory)
        masses = jax.vmap(dual.masses, out_axes=1)(multipliers).reshape(*ball.y.shape, -1)
        transverse = jnp.asarray(ball.columns, masses.dtype)
        columns = jnp.einsum("jtk,tkc->jkc", transverse, masses, precision="highest")
        return Distribution(ball.nodes, columns, lax.stop_gradient(multipliers), solved)


def _solve(dual: FactoredDual, target: Array, start: Array) -> tuple[Array, Array]:
    """One cell's multipliers, and whether they give its moments."""
    frozen, goal = lax.stop_gradient((dual, target))
    tolerance = _TOLERANCE[target.dtype] * (1 + abs(goal).max())

    def going(descent: minimum.Descent) -> Array:
        return (abs(descent.gradient).max() > tolerance) & (descent.steps < _MOST_STEPS)

    found = minimum.minimise(partial(frozen.value, goal), start, NEWTON, going)
    solved = abs(found.gradient).max() <= tolerance
    return minimum.implicit(partial(dual.value, target), found.multipliers, solved), solved


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MaxEnt(_Entropy):
    """See :func:`maxent`."""

    reach: float = dataclasses.field(metadata=_STATIC)
    nodes: int | None = dataclasses.field(metadata=_STATIC)
    moments: int = dataclasses.field(default=14, metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Wasserstein(_Entropy):
    """See :func:`wasserstein`. Any real values of its leaves make a closure."""

    log_alpha: Array
    points: Array
    """Of g: rows of c_x and, with three components, the radius of a ring about the x axis."""
    log_weights: Array
    """Of g, which is normalised afterwards."""
    reach: float = dataclasses.field(metadata=_STATIC)
    nodes: int | None = dataclasses.field(metadata=_STATIC)
    moments: int = dataclasses.field(default=13, metadata=_STATIC)

    def check(self, system: System) -> Array | bool:
        if np.shape(self.points)[1] != min(system.components, 2):
            raise ValueError(
                f"the gas has components={system.components}, which the closure must have too: "
                f"use kj.moments.wasserstein(components={system.components})"
            )
        valid = checks.finite("log_alpha", self.log_alpha) & checks.finite("points", self.points)
        return valid & checks.finite("log_weights", self.log_weights)

    def dual(self, system: System, dtype: np.dtype) -> FactoredDual:
        ball, plain = self.ball(system), super().dual(system, dtype)
        basis = Basis.moment_set(self.moments) if system.components == 3 else Basis.polynomials(4)
        strength = jnp.exp(jnp.asarray(self.log_alpha, dtype)) * default_c0(basis)
        squares = _square_distances(system, ball, jnp.asarray(self.points, dtype))
        cost = strength * squares ** (transport_power(basis) // 2)
        log_kernel = logsumexp(-cost, axis=0)
        # What the points of g share moves into the exponent, so that no kernel underflows whole.
        shared = lax.stop_gradient(log_kernel.max(axis=0))
        shares = jax.nn.softmax(jnp.asarray(self.log_weights, dtype))
        copies = len(log_kernel) // len(shares)
        kernel = jnp.exp(log_kernel - shared[None])
        return FactoredDual(
            plain.features, plain.log_weights + shared, kernel, jnp.tile(shares, copies) / copies
        )


def _square_distances(system: System, ball: quadrature.Ball, points: Array) -> Array:
    """|c - w|^2, over (the images of w that symmetry equates, the points w of g, the points c).

    A ring is eight points. They are all one without shear, and pairs in z with it.
    """
    places = np.broadcast_arrays(ball.nodes, ball.y, ball.z)
    x, y, z = (jnp.asarray(c.reshape(1, 1, 1, -1), points.dtype) for c in places)
    along, radius = (points[None, None, :, n, None] for n in (0, -1))
    if system.components == 1:
        return ((x - along) ** 2)[0]
    angles = np.array([quadrature.ANGLES, -quadrature.ANGLES])
    angles = angles if system.sheared else angles.reshape(-1, 1)
    cos, sin = (jnp.asarray(f(angles)[..., None, None], points.dtype) for f in (np.cos, np.sin))
    squares = (x - along) ** 2 + (y - radius * cos) ** 2 + (z - radius * sin) ** 2
    return squares.reshape(len(squares), -1, x.size)


def maxent(reach: float = 8.0, nodes: int | None = None) -> MaxEnt:
    """Maximum entropy with 14 moments, or five with one velocity component.

    Args:
        reach: The distribution lives within this many sqrt(R T) of the mean velocity. Without such
            a bound, some realizable moments would have none.
        nodes: How many in c_x. The default is 24 at the default reach, or 70 with one component.
    """
    return MaxEnt(as_reach(reach, 5), _as_nodes(nodes))


def wasserstein(
    alpha: Real = 1.0,
    g: tuple[ArrayLike, ArrayLike] | None = None,
    components: int = 3,
    reach: float = 8.0,
    nodes: int | None = None,
    moments: int = 13,
) -> Wasserstein:
    """The Wasserstein-entropy closure of 13 or 14 moments, or of five with one velocity component.

    Its leaves, for optax to train, are ``log_alpha``, ``points`` and ``log_weights``.

    Args:
        alpha: The strength of the transport cost, as in :func:`kacjax.closure.wasserstein`.
        g: Points and their weights, in sqrt(R T) from the mean velocity. With three components a
            point is a row (c_x, r), and stands for a ring of radius r about the x axis. The
            default is a Gauss rule for the Maxwellian.
        components: Those of the gas.
        reach: As for :func:`maxent`.
        nodes: Likewise.
        moments: 13 or 14. The transport cost is |c - w|^4 for the first, |c - w|^6 for the second.
    """
    checks.as_count("components", components, 1, 3)
    points, weights = _gauss_rule(components) if g is None else g
    alpha, weights = checks.as_real("alpha", alpha), checks.as_real("g's weights", weights, 1)
    points = checks.as_real("g's points", points, (1, 2))
    points = points[:, None] if points.ndim == 1 else points
    if components == 2 or points.shape != (len(weights), min(components, 2)) or not len(weights):
        raise ValueError(
            "components must be 3, with a row (c_x, r) of g for each weight, or 1, with a number; "
            f"got {components}, and points of shape {points.shape} for {len(weights)} weights"
        )
    checks.positive("alpha", alpha), checks.positive("g's weights", weights)
    leaves = jnp.log(alpha), jnp.asarray(points), jnp.log(weights)
    return Wasserstein(*leaves, as_reach(reach, 5), _as_nodes(nodes), as_moment_set(moments))


def _gauss_rule(components: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite points in c_x, times Gauss-Laguerre ones in r^2 / 2."""
    if components == 3:
        rings, weights = gaussian_points(Basis.moment_set(13, axisymmetric=True))
        points = rings[:2].T
    else:
        points, weights = np.polynomial.hermite_e.hermegauss(8)
    return points, weights / math.sqrt(2 * math.pi)


def _as_nodes(nodes: Any) -> int | None:
    return None if nodes is None else checks.as_count("nodes", nodes, 12, 1000)
