"""A flow's results, with their derivatives in its parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kacjax.core import checks
from kacjax.core.status import nan_unless_ok
from kacjax.core.types import PyTree, Real
from kacjax.dsmc.flow import Flow
from kacjax.dsmc.plane.flow import Plane
from kacjax.dsmc.results import AnyRun
from kacjax.dsmc.runs import as_request, differentiated


class Sensitivity(NamedTuple):
    """One replica's sample, for :func:`kacjax.estimate` to average. NaN unless the status is OK."""

    value: PyTree
    """The ``output``; by default the run, with None for its status."""
    gradient: PyTree
    """Its derivatives, with a last axis over the parameters in ``wrt``.

    By default it is like the run, with None for what is not a property of the gas.
    """
    status: Array
    spread: Array
    """For each parameter θ, the largest standard deviation of ∂ log f / ∂θ among the particles."""


def sensitivity(
    key: Array,
    make_flow: Callable[..., Flow | Plane],
    parameters: Mapping[str, Real],
    steps: ArrayLike | None = None,
    *,
    wrt: str | Sequence[str],
    output: Callable[[Any], PyTree] | None = None,
    **options: Any,
) -> Sensitivity:
    """Simulate one replica of a flow, with the derivatives of its results in several parameters.

    Each particle carries s = ∂ log f / ∂θ for each parameter θ, and all share one run. The cells,
    the time step and the number of steps are held fixed, though their defaults depend on the flow.

    Args:
        key: A PRNG key.
        make_flow: A function that takes the parameters by name, and returns the flow.
        parameters: Their values.
        steps: As in :func:`run`.
        wrt: The names of those to differentiate in, in the order of the gradient's last axis. Each
            is one number. They may act through walls, reservoirs, the force, the density, the
            gas's diameter and omega, or a Gaussian start. Anything else, such as a body's shape,
            is refused.
        output: A function of the run that picks or combines its results.
        **options: Those of :func:`run`, but for ``variance_reduction`` and resampling. The default
            ``particles`` is that of variance reduction.

    >>> import jax, kacjax as kj
    >>> at_rest = {"knudsen": 1.128, "wall_speed": 0.0}
    >>> found = kj.dsmc.sensitivity(jax.random.key(0), kj.dsmc.couette, at_rest, wrt="wall_speed")
    >>> round(float(found.gradient.profiles.stress[:, 0, 1].mean()), 1)
    -0.7
    """
    if not callable(make_flow):
        raise ValueError(
            "make_flow must be a function of the parameters, such as kj.dsmc.couette; "
            f"got {type(make_flow).__name__}"
        )
    if not (output is None or callable(output)):
        raise ValueError(f"output must be a function of the run, got {output!r}")
    names, request = _as_names(parameters, wrt), as_request("sensitivity", steps, **options)
    values = [checks.as_real(name, parameters[name]) for name in names]
    for name, value in zip(names, values, strict=True):
        checks.finite(f"for a derivative in it, {name}", value)
    # In units of each parameter's size, so that float32 holds a derivative in 1e22 molecules.
    sizes = jnp.stack([jnp.maximum(abs(jnp.asarray(x, checks.float_dtype())), 1) for x in values])

    def shifted(offsets: Array) -> Flow | Plane:
        moved = {name: values[n] + sizes[n] * offsets[n] for n, name in enumerate(names)}
        return _made(make_flow, parameters, moved)

    flow = make_flow(**parameters)
    run, changes, spread = differentiated(key, flow, request, shifted, len(names), generous=True)

    def per_unit(x: Array) -> Array:
        return jax.vmap(jnp.divide, -1, -1)(x, sizes.astype(x.dtype))

    changes = jax.tree.map(per_unit, changes)
    if output is None:
        value, gradient = run._replace(status=None), changes._replace(counts=None)
    else:
        value, gradient = _through(output, run, changes)
    return Sensitivity(value, gradient, run.status, per_unit(spread))


def _as_names(parameters: Any, wrt: Any) -> list[str]:
    if not isinstance(parameters, Mapping):
        raise ValueError(f"parameters must be a dictionary of numbers, got {parameters!r}")
    names = list(wrt) if isinstance(wrt, list | tuple) else [wrt]
    for name in names:
        checks.one_of("each name in wrt", name, tuple(parameters))
    if not names or len(set(names)) < len(names):
        raise ValueError(f"wrt must name one or more distinct parameters, got {names}")
    return names


def _made(
    make_flow: Callable[..., Any], parameters: Mapping[str, Any], moved: dict[str, Array]
) -> Any:
    """The flow with some parameters traced. If it needs one as a plain number, say which."""

    def failure(names: Sequence[str]) -> Exception | None:
        try:
            make_flow(**{**parameters, **{name: moved[name] for name in names}})
        except (TypeError, ValueError) as error:
            return error
        return None

    try:
        return make_flow(**{**parameters, **moved})
    except (TypeError, ValueError):
        for name in moved:
            if error := failure([name]):
                raise ValueError(
                    f"cannot differentiate with respect to {name}: the flow needs it as a plain "
                    "number. A shape or a mesh has no derivative; for anything else, use jax.numpy "
                    f"in make_flow. ({str(error).splitlines()[0]})"
                ) from error
        raise


def _through(output: Callable[[Any], PyTree], run: AnyRun, changes: Any) -> tuple[PyTree, PyTree]:
    """The output of a run, and its derivatives by the chain rule."""
    leaves, structure = jax.tree.flatten(run, is_leaf=lambda x: x is None)
    columns = structure.flatten_up_to(changes)  # type: ignore[attr-defined]
    places = [n for n, column in enumerate(columns) if column is not None]

    def of_fields(*fields: Array) -> PyTree:
        given = dict(zip(places, fields, strict=True))
        whole = jax.tree.unflatten(structure, [given.get(n, x) for n, x in enumerate(leaves)])
        return jax.tree.map(lambda x: jnp.asarray(x, run.time.dtype), output(whole))

    def along(*change: Array) -> tuple[PyTree, PyTree]:
        return jax.jvp(of_fields, [leaves[n] for n in places], list(change))

    both = jax.vmap(along, -1, (None, -1))(*(columns[n] for n in places))
    return jax.tree.map(lambda x: nan_unless_ok(run.status, x), both)
