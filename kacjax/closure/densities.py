"""The maximum-entropy, cross-entropy and Wasserstein-entropy densities."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.closure import floats
from kacjax.closure import moments as raw
from kacjax.closure.basis import Basis, algebra_of, as_columns, public
from kacjax.closure.given import Given, as_given
from kacjax.closure.minimum import Optimizer
from kacjax.closure.settings import as_settings
from kacjax.closure.solution import Solution
from kacjax.closure.solving import Request, solve
from kacjax.closure.transport import as_strength
from kacjax.core import checks


def maxent(
    moments: ArrayLike,
    basis: Basis | None = None,
    *,
    log_prior: Callable[[Array], Array] | None = None,
    support: ArrayLike | None = None,
    center: ArrayLike = 0.0,
    scale: ArrayLike | None = None,
    nodes: int | None = None,
    tolerance: float | None = None,
    optimizer: Optimizer | None = None,
    max_steps: int | None = None,
    start: Solution | None = None,
    covariance: ArrayLike | None = None,
) -> Solution:
    """The density prior(v) exp(lambda . H(v)) / Z that has the moments: (2.1) and (2.5).

    Args:
        moments: The means of the basis functions, in your own units. They set the precision.
            Python or NumPy doubles are standardised first, and rounded only then.
        basis: The functions H. The default is v, v^2, ... in one dimension.
        log_prior: The log of a prior density at one velocity, up to a constant. With it the
            closure minimises the cross-entropy. It must be smooth; put edges in ``support``. To
            compile once for all its parameters, bind them with ``jax.tree_util.Partial``.
        support: The bounds (low, high), for all components or for each. They may be infinite.
            An axisymmetric basis takes ``((low, high), (0, radius))``.
        center: The moments are those of v - center.
        scale: A guess of the density's width, read only if the basis gives no variance: a custom
            one, or one of order 1. The default is 1, or for the latter follows from the support.
        nodes: Quadrature nodes along each axis.
        tolerance: The largest ``residual`` that is OK: by default 1e-9, but 1e-8 for a density
            with a far peak or a Wasserstein one in three dimensions, and 1e-4 in float32. What
            rounding leaves uncertain in the given moments is allowed on top, up to 1%.
        optimizer: Any optax optimiser, in place of Newton's method.
        max_steps: The limit on its steps.
        start: The solution of a nearby problem in the same basis, to take the first step from.
            Only its shape is used, so its mean and width may differ.
        covariance: The errors of the moments, as their covariance matrix or as a vector of
            independent variances. The density then trades entropy against chi^2 / 2, and the
            moments need not be realizable.

    >>> import kacjax as kj
    >>> gaussian = kj.closure.maxent([1.0, 5.0])
    >>> [round(float(x), 3) for x in gaussian.multipliers]
    [0.25, -0.125]
    """
    given, basis, valid = as_given(moments, basis, center, covariance=covariance)
    dtype = given.values.dtype
    if log_prior is not None:
        if basis.axisymmetric:
            raise ValueError("log_prior cannot go with an axisymmetric basis; use the full set")
        v = jax.ShapeDtypeStruct(public(np.ones(basis.dim)).shape, dtype)
        if not callable(log_prior) or jax.eval_shape(log_prior, v).shape != ():
            raise ValueError("log_prior must be a function from one velocity to one number")
        log_prior = checks.as_function("log_prior", log_prior)
    request = _as_request(given, basis, valid, support, scale, start)
    kind = {"bounded": support is not None, "prior": log_prior is not None}
    settings = as_settings(basis, dtype, nodes, tolerance, optimizer, max_steps, **kind)
    return solve(request._replace(log_prior=log_prior), settings)


def wasserstein(
    moments: ArrayLike,
    basis: Basis | None = None,
    *,
    alpha: ArrayLike = 1.0,
    c0: ArrayLike | None = None,
    g: tuple[ArrayLike, ArrayLike] | None = None,
    support: ArrayLike | None = None,
    center: ArrayLike = 0.0,
    scale: ArrayLike | None = None,
    nodes: int | None = None,
    tolerance: float | None = None,
    optimizer: Optimizer | None = None,
    max_steps: int | None = None,
    start: Solution | None = None,
) -> Solution:
    """The Wasserstein-entropy closure (4.8), which exists for all realizable moments.

    It is the mean over w ~ g of exp(lambda . H(v) - alpha C0 |v - w|^p) / Z(w), where p is the
    smallest even number above the order of the basis. Distances are in standard deviations.

    Args:
        alpha: The weight of transport against entropy.
        c0: The cost's coefficient. By default, independent Gaussians cost 1 on average.
        g: The other marginal, as ``(velocities, weights)``. The default is a quadrature rule
            for the isotropic Gaussian with the target's mean and variance.

    The other arguments are those of :func:`maxent`.

    >>> import kacjax as kj
    >>> heavy = kj.closure.wasserstein([0.0, 1.0, 0.0, 5.0])
    >>> round(float(heavy.expect(lambda v: v**4)), 2)
    5.0
    """
    given, basis, valid = as_given(moments, basis, center)
    dtype = given.values.dtype
    strength, strong = as_strength(basis, alpha, c0, dtype)
    marginal = None
    if g is not None:
        if not isinstance(g, tuple | list) or len(g) != 2:
            raise ValueError("g must be a pair (velocities, weights)")
        points, shape = as_columns("g's velocities", g[0], basis.dim)
        shares = checks.as_real("g's weights", g[1], ndim=1)
        if shares.shape != shape or not shares.size:
            raise ValueError(f"g must have one weight for each velocity, got {shares.size}")
        valid &= checks.finite("g's velocities", points) & checks.positive("g's weights", shares)
        points = floats.relative(points, given.origin[:, None], dtype)
        marginal = (points, floats.rounded(shares / shares.max(), dtype))
    request = _as_request(given, basis, valid & strong, support, scale, start)
    kind = {"bounded": support is not None, "transport": True}
    settings = as_settings(basis, dtype, nodes, tolerance, optimizer, max_steps, **kind)
    return solve(request._replace(strength=strength, marginal=marginal), settings)


def _as_request(
    given: Given, basis: Basis, valid: Any, support: Any, scale: Any, start: Any
) -> Request:
    """The arguments that both closures take."""
    dtype, guess = given.values.dtype, scale is None and basis.order == 1 and algebra_of(basis)
    scale, scaled = raw.as_scale(scale, dtype)
    if support is not None:
        support, ordered = _as_support(given, basis, support)
        valid &= ordered
        if guess:
            # An exponential is about as wide as its mean is far from the nearer bound.
            reach = abs(support - (given.residue + given.values)[:, None]).min()
            scale = jnp.where(jnp.isfinite(reach) & (reach > 0), reach, 1)
    return Request(given, basis, support, scale, valid & scaled, _as_start(start, basis, dtype))


def _as_support(given: Given, basis: Basis, support: Any) -> tuple[Array, Any]:
    """The bounds of each component, measured from the origin, and whether they are valid."""
    support = checks.as_real("support", support, ndim=(1, 2))
    origin = given.origin
    valid: Any = True
    if basis.axisymmetric:
        if support.shape != (2, 2):
            raise ValueError(
                "support must be ((low, high), (0, radius)) for an axisymmetric basis; "
                f"got shape {support.shape}"
            )
        valid = checks.require("support's least radius", support[1, 0], "0", lambda x: x == 0)
        xp: Any = jnp if checks.is_traced(support) else np
        across = xp.stack([-support[1, 1], support[1, 1]])
        support = xp.stack([support[0], across, across])
        origin = origin * np.array([1, 0, 0], origin.dtype)
    if support.shape not in ((2,), (basis.dim, 2)):
        raise ValueError(
            f"support must be (low, high), or one such pair a component; got {support.shape}"
        )
    support = support.reshape(-1, 2) + np.zeros((basis.dim, 2))
    low = support[:, 0]
    valid &= checks.require("support's high", support[:, 1], "above its low", lambda x: x > low)
    return floats.relative(support, origin[:, None], given.values.dtype), valid


def _as_start(start: Any, basis: Basis, dtype: np.dtype) -> Array | None:
    """The multipliers that a solution's optimiser saw. A failed one holds the usual guess."""
    if start is None:
        return None
    if not isinstance(start, Solution):
        raise ValueError(f"start must be a Solution of maxent or wasserstein, got {start!r}")
    if start.status.ndim:
        raise ValueError("start is a batch of solutions; map over it with jax.vmap")
    if start._family.basis != basis:
        raise ValueError("start must be a solution in the same basis")
    return lax.stop_gradient(start._conditioned).astype(dtype)
