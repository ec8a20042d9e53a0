"""Cross-entropy on weighted particles: (2.5) to (2.8), and (3.2)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kacjax.closure import floats
from kacjax.closure import moments as raw
from kacjax.closure.basis import Basis, algebra_of, as_columns
from kacjax.closure.dual import Dual
from kacjax.closure.family import Family
from kacjax.closure.given import Given, as_given
from kacjax.closure.linear import apply
from kacjax.closure.minimum import (
    Descent,
    Optimizer,
    as_optimizer,
    condition_number,
    implicit,
    minimise,
)
from kacjax.closure.multipliers import Multipliers, in_user_units
from kacjax.closure.newton import NEWTON
from kacjax.core import checks
from kacjax.core.status import Status, first_failure, nan_where_failed

ENOUGH_STEPS = 20
"""Before so many steps, errors as small as rounding's may be only a stage on the way down."""
_CREEPING = 1000


class Weights(NamedTuple):
    """New weights for the same particles. They and the multipliers are NaN unless status is OK."""

    weights: Array
    """Positive, with the sum of the prior ones; 0 where the prior is 0 or the mask is false."""
    multipliers: Array
    """log(weight / prior weight) is multipliers . H(v - center), plus a constant. Those beyond the
    range of float32 are as in :class:`Solution`."""
    residual: Array
    """The largest relative error in a standardised moment."""
    iterations: Array
    condition: Array
    """Of the dual's Hessian. Inside ``jit`` it is computed only if it is used."""
    status: Array


def reweight(
    velocities: ArrayLike,
    moments: ArrayLike,
    basis: Basis | None = None,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    center: ArrayLike = 0.0,
    tolerance: ArrayLike | None = None,
    optimizer: Optimizer | None = None,
    max_steps: int | None = None,
) -> Weights:
    """The weights closest in cross-entropy to the prior ones that give particles these moments.

    Args:
        velocities: Shape (n,), or (n, dim). They set the precision.
        moments: The weighted means of the basis functions, for unit total weight.
        basis: The functions H. The default is v, v^2, ... in one dimension.
        weights: The prior weights. The default is 1 each.
        mask: Which particles exist, so that ``vmap`` can take cells of different sizes. The
            entries of the others are never read.
        center: The moments are those of v - center.
        tolerance: The largest ``residual`` that is OK: by default 1e-11, or 1e-5 in float32.
        optimizer: Any optax optimiser, in place of Newton's method.
        max_steps: The limit on its steps.

    >>> import kacjax as kj
    >>> [round(float(w), 3) for w in kj.closure.reweight([0.0, 1.0], [0.75]).weights]
    [0.5, 1.5]
    """
    dtype = checks.dtype_of(velocities)
    given, basis, valid = as_given(moments, basis, center, dtype)
    v, shape = as_columns("velocities", velocities, basis.dim)
    if len(shape) != 1 or not v.size:
        raise ValueError(f"velocities must list at least one particle, got shape {shape}")
    prior = checks.as_real("weights", np.ones(shape) if weights is None else weights, ndim=1)
    if prior.shape != shape:
        raise ValueError(f"weights must have shape {shape}, got {prior.shape}")
    mask = as_mask(mask, shape[0])
    v = floats.relative(v, given.origin[:, None], dtype)
    xp: Any = jnp if checks.is_traced(v, prior, mask) else np
    v, prior = xp.where(mask[None], v, 0), xp.where(mask, prior, 0)
    valid &= checks.finite("velocities", v) & checks.non_negative("weights", prior)
    valid &= floats.require_size("the sum of the weights", prior.sum(), dtype)
    valid &= floats.require_size("the largest weight", prior.max(), dtype)
    if not checks.is_traced(tolerance):
        tolerance = raw.as_tolerance(tolerance, dtype, 1e-11, 1e-5)
    optimizer, max_steps = as_optimizer(optimizer, max_steps, 60)
    prior = floats.rounded(prior, dtype)
    found, multipliers = _reweight(v, prior, given, basis, valid, tolerance, optimizer, max_steps)
    return found._replace(multipliers=multipliers.widest())


def as_mask(mask: Any, count: int) -> Any:
    """One flag for each particle; by default all true."""
    if mask is None:
        return np.ones(count, bool)
    mask = jnp.asarray(mask) if checks.is_traced(mask) else np.asarray(mask)
    if mask.dtype != bool or mask.shape != (count,):
        raise ValueError(f"mask must be {count} booleans, got {mask.dtype} of shape {mask.shape}")
    return mask


def _frame(basis: Basis, given: Given, v: Array, shares: Array) -> tuple[Array, ...]:
    """A mean and a scale for v - origin, the target there, and whether rounding has erased it."""
    algebra = algebra_of(basis)
    if algebra is None:
        return given.residue, jnp.ones((), v.dtype), given.values, jnp.bool_(False)
    moments, uncertainty, unit = raw.balance(algebra, given)
    fixed = lax.stop_gradient(moments)
    mean = given.residue + unit * algebra.mean_of(fixed)
    # Errors are measured in the target's own width; the particles', if the target has none.
    scale = jnp.zeros_like(unit)
    if basis.order > 1:
        scale = unit * jnp.sqrt(raw.mean_and_variances(basis, fixed)[1].mean())
    farthest = jnp.max(abs(lax.stop_gradient(v) - mean[:, None]), where=shares[None] > 0, initial=0)
    if basis.order == 1:
        farthest = floats.root_mean_square(v - mean[:, None], shares).max()
    otherwise = jnp.where(farthest > 0, farthest, jnp.maximum(unit, abs(given.shift + mean).max()))
    scale = jnp.where(scale > 0, scale, otherwise)
    target, rounding = raw.in_frame(
        algebra, moments, uncertainty, algebra.mean_of(fixed), scale / unit
    )
    return mean, scale, target, raw.is_erased(target, rounding)


@partial(jax.jit, static_argnums=(6, 7))
def _reweight(
    v: Array,
    prior: Array,
    given: Given,
    basis: Basis,
    valid: Array,
    tolerance: Array,
    optimizer: Optimizer,
    max_steps: int,
) -> tuple[Weights, Multipliers]:
    present = prior > 0
    usable = valid & present.any()
    present |= ~usable
    prior = jnp.where(usable & present, prior, 1)
    v = jnp.where(usable & present[None], v, 0)
    total = jnp.sum(prior, where=present)
    log_prior = jnp.where(present, jnp.log(prior / total), -jnp.inf)

    given = given._replace(values=jnp.where(usable, given.values, 0))
    mean, scale, target, rounded = _frame(basis, given, v, jnp.exp(log_prior))
    x = jnp.where(present[None], (v - mean[:, None]) / scale, 0)
    family = Family(basis, mean, jnp.ones_like(scale), target, jnp.maximum(1, abs(target)))
    if not algebra_of(basis):
        deviations = jnp.where(present[None], family.functions(x) - target[:, None], 0)
        family = family._replace(units=raw.custom_units(deviations, jnp.exp(log_prior))[0])
    family = family._replace(units=lax.stop_gradient(family.units))
    points, frozen = family.points(x, log_prior), family.frozen()
    dual = Dual(points, points.shares)

    # The dual is at least minus the cross-entropy of any solution, and so at least this.
    least = lax.stop_gradient(jnp.min(log_prior, where=present, initial=0)) - 0.01

    def going(descent: Descent) -> Array:
        open_ = (frozen.error(descent.gradient) > tolerance) & (descent.value >= least)
        return open_ & (descent.steps < max_steps) & usable & ~rounded

    found = minimise(lax.stop_gradient(dual).value, jnp.zeros_like(target), optimizer, going)
    residual = frozen.error(found.gradient)
    failed = ~(residual <= tolerance)
    stalled = found.steps >= ENOUGH_STEPS
    if max_steps >= ENOUGH_STEPS:
        stalled &= frozen.is_at_rounding(*lax.stop_gradient((x, points, found.multipliers)))
    # Newton's method creeps when its Hessian is too ill-conditioned for float32.
    stalled |= (found.steps >= _CREEPING) & (optimizer is NEWTON and v.dtype == np.float32)
    too_few = jnp.sum(present) <= basis.size
    status = first_failure(
        (~usable, Status.INVALID_ARGUMENT),
        (rounded, Status.MOMENTS_ROUNDED),
        (raw.is_misplaced(given, scale) & bool(algebra_of(basis)), Status.PRECISION_LIMIT),
        (failed & ((found.value < least) | too_few), Status.UNREALIZABLE),
        (failed & (found.stuck | stalled), Status.PRECISION_LIMIT),
        (failed, Status.STEP_LIMIT),
    )
    ok = status == Status.OK
    conditioned = implicit(dual.value, jnp.where(ok, found.multipliers, 0), ok)
    weights = jnp.maximum(total * points.masses(conditioned), jnp.finfo(v.dtype).tiny)
    multipliers = apply(family.conditioner().T, conditioned)
    hessian = lax.stop_gradient(jax.hessian(dual.value)(conditioned))
    raw_multipliers = in_user_units(basis, multipliers, given.shift + mean, scale, status)
    result = Weights(
        nan_where_failed(status, jnp.where(present, weights, 0)),
        raw_multipliers.values,
        jnp.where(usable, residual, jnp.nan),
        found.steps,
        nan_where_failed(status, condition_number(hessian)),
        status,
    )
    return result, raw_multipliers
