"""Any replica function over named parameter axes."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from kacjax.core import captures, checks
from kacjax.core.status import Status
from kacjax.core.types import AnyArray, PyTree
from kacjax.ensemble import failures
from kacjax.ensemble.devices import Devices
from kacjax.ensemble.estimate import timed_estimate
from kacjax.ensemble.job import Job, make_job
from kacjax.ensemble.plan import MAX_REPLICAS
from kacjax.ensemble.text import named_outputs
from kacjax.io.results import header
from kacjax.results import Axis, Outcome, versions
from kacjax.sweeps.grid import (
    CHECKPOINT_SECONDS,
    MAX_POINTS,
    Checkpoint,
    Grid,
    as_dataset,
    check_axes,
    noting_changes,
    run_grid,
    worst_status,
)
from kacjax.sweeps.outputs import as_results
from kacjax.sweeps.overflow import Watch

if TYPE_CHECKING:
    import xarray


def sweep(
    fn: Callable[..., PyTree],
    key: Array,
    replicas: int,
    over: Mapping[str, Sequence[float] | Sequence[str] | AnyArray],
    *,
    static: str | Iterable[str] = (),
    common_random_numbers: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    units: Mapping[str, str] | None = None,
    schedule: str = "auto",
    chunk: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    on_failure: str = "warn",
    allow_changed_code: bool = False,
) -> "xarray.Dataset":
    """:func:`estimate` at every combination of some parameters' values.

    An output ``x`` gives the variables ``x`` and ``x:stderr``; a lone array is named ``value``.
    ``replicas``, ``failed`` and ``status`` describe each point. Under ``jax.distributed`` the hosts
    share the replicas, and each gets the whole result. The arguments from ``schedule`` to
    ``on_failure`` are those of :func:`estimate`.

    Args:
        fn: Called as ``fn(key, **parameters)``, with one value from each axis.
        replicas: How many at each point.
        over: The values of each axis, by name: numbers, strings or booleans.
        static: The axes whose numbers set an array's shape. ``fn`` gets them, and all strings and
            booleans, as Python values, and compiles once for each combination. Other numbers are
            traced. Integers stay integers, and a ``ValueError`` says so if one overflows, on its
            axis or in ``fn``'s arithmetic; write a physical value as 1e5, not 100000.
        common_random_numbers: Give every point the same keys. Differences between points are then
            more precise than their error bars suggest. By default points are independent.
        checkpoint: A file to save progress in. If it exists the sweep goes on from it, also to
            more replicas; that of another sweep is refused. :func:`load` opens it.
        checkpoint_every: Seconds between saves.
        units: The units of axes and outputs, by name.
        allow_changed_code: Go on from a checkpoint although ``fn`` now traces differently, as it
            may under a new JAX or kacjax. You vouch that it computes the same thing, since old and
            new replicas are averaged together. The key, the axes, the precision and the outputs
            must still match. The result and the checkpoint record the change.

    >>> import jax, kacjax as kj
    >>> def one(key, width):
    ...     return {"x": width * jax.random.uniform(key)}
    >>> found = kj.sweep(one, jax.random.key(0), 10_000, over={"width": [1.0, 2.0]})
    >>> found["x"].values.round(1), found["x:stderr"].dims
    (array([0.5, 1. ]), ('width',))
    """
    key, function = checks.as_key(key), checks.as_function("fn", fn)
    if checks.is_traced(key, function, jax.lax.full((), 0)):
        raise ValueError("sweep cannot be used under jit, grad or vmap; use estimate")
    replicas = checks.as_count("replicas", replicas, 1, MAX_REPLICAS)
    checks.one_of("on_failure", on_failure, failures.POLICIES)
    if allow_changed_code not in (True, False):
        raise ValueError(f"allow_changed_code must be True or False, got {allow_changed_code!r}")
    units, values_of = units or {}, _as_axes(over)
    fixed = {static} if isinstance(static, str) else set(static)
    if not fixed <= set(values_of):
        raise ValueError(f"static must name axes ({', '.join(values_of)}), got {sorted(fixed)}")
    fixed |= {name for name, values in values_of.items() if isinstance(values[0], str | bool)}
    for name in values_of.keys() - fixed:
        _check_range(name, values_of[name])
    axes = tuple(Axis(name, values, units.get(name, "")) for name, values in values_of.items())
    grid = Grid(axes, bool(common_random_numbers))
    points = grid.points()
    statuses = np.zeros((len(points), len(Status)), np.int64)

    def arguments(n: int) -> tuple[Partial, _Static, dict[str, Any]]:
        known = _Static(tuple((k, x, type(x)) for k, x in points[n].items() if k in fixed))
        return function, known, {k: x for k, x in points[n].items() if k not in fixed}

    unchecked: dict[_Static, list[int]] = {}
    if any(type(values[0]) is int for values in values_of.values()):
        for n in range(len(points)):
            unchecked.setdefault(arguments(n)[1], []).append(n)

    def job(n: int) -> Job:
        return make_job(_replica, grid.key(key, n), arguments(n))[0]

    def first_overflow(alike: list[int]) -> int | None:
        """Among the points that share their compiled code."""
        first, (_, known, traced) = job(alike[0]), arguments(alike[0])
        swept = [type(x) is int for x in jax.tree.leaves(traced)]
        swept = [False] * (len(first.arguments) - len(swept)) + swept
        watch = Watch(first, swept, [x for _, x, kind in known.items if kind is int])
        return next(
            (n for n in alike if watch.is_needed and watch.overflows(job(n), replicas)), None
        )

    def run(n: int) -> Outcome:
        args = arguments(n)
        try:
            alike = unchecked.pop(args[1], None)
            wrapped = first_overflow(alike) if alike else None
            if wrapped is None:
                estimate, seconds = timed_estimate(
                    _replica, grid.key(key, n), replicas, args, None, None, schedule, chunk, devices
                )
        except (TypeError, ValueError) as error:
            hint = " An axis that sets a shape must be named in static."
            error.add_note(f"At {points[n]}." + hint * ("trace" in str(error).lower()))
            raise
        finally:
            captures.remember(function.func)
        if wrapped is not None:
            whole = ", ".join(f"{k} = {x}" for k, x in points[wrapped].items() if type(x) is int)
            raise ValueError(f"fn's integer arithmetic overflows at {whole}. {_remedy()}")
        statuses[n] = estimate.statuses
        results = as_results(named_outputs(estimate.mean), named_outputs(estimate.stderr), units)
        if unknown := units.keys() - results.keys() - values_of.keys():
            raise ValueError(f"units names no axis or output: {', '.join(sorted(unknown))}")
        return Outcome(results, seconds, estimate.status, estimate.failed, (), estimate.replicas)

    study = grid.parameters() | {
        "key": np.asarray(jax.random.key_data(key)),
        "precision": 8 * checks.float_dtype().itemsize,
    }
    saved = None
    if checkpoint is not None:
        labels = {"units": {name: str(unit or "") for name, unit in units.items()}}
        saved = Checkpoint(Path(checkpoint), checkpoint_every, True, allow_changed_code, labels)
    outcomes, changes = run_grid(
        run, len(points), replicas, study, saved, progress, compare_code=True
    )
    failures.report(statuses.sum(0), on_failure, "They are left out, which can bias their points.")
    status, failed = worst_status(outcomes), int(statuses[:, 1:].sum())
    about = header("sweep", status, failed, [], study | {"replicas": replicas}, versions())
    return as_dataset(grid, outcomes, **noting_changes(about, changes))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """Names, values and types that are part of the compiled code."""

    items: tuple[tuple[str, Any, type], ...]


def _replica(key: Array, fn: Partial, known: _Static, traced: dict[str, Any]) -> Any:
    return fn(key, **{name: value for name, value, _ in known.items}, **traced)


def _remedy() -> str:
    wider = "" if jax.config.jax_enable_x64 else ", or turn on jax_enable_x64"
    return (
        f"Write the values as floats (1e5, not 100000), convert them in fn with 1.0 * n{wider}. "
        "If it is meant to wrap, make it jnp.uint32"
    )


def _check_range(name: str, values: Sequence[Any]) -> None:
    """Refuse a whole number that a traced integer cannot hold."""
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(int))
    for value in values:
        if type(value) is int and not limits.min <= value <= limits.max:
            raise ValueError(
                f"{name} = {value} overflows JAX's {limits.bits}-bit integers. Write the values as "
                f"floats, such as {float(value):g}, or name the axis in static"
            )


def _as_axes(over: Any) -> dict[str, list[Any]]:
    if not isinstance(over, Mapping) or not all(isinstance(name, str) for name in over):
        raise ValueError(f'over must map names to values, such as {{"t": [1, 2]}}; got {over!r}')
    axes = {}
    for name, values in over.items():
        listed = isinstance(values, Sequence) and not isinstance(values, str)
        if not (listed or getattr(values, "ndim", 0) == 1):
            raise ValueError(f"{name} must be a list of values, got {values!r}")
        if len(values) > MAX_POINTS:
            raise ValueError(f"{name} has {len(values):,} points, and the limit is {MAX_POINTS:,}")
        words = [isinstance(value, str) for value in values] if listed else []
        if listed and any(type(value) is int and abs(value) >= 2**63 for value in values):
            raise ValueError(f"{name} overflows 64-bit integers; write its values as floats")
        array = np.asarray(values)
        if array.ndim != 1 or array.dtype.kind not in "biufU" or any(words) != all(words or [0]):
            raise ValueError(f"{name} must be all numbers, all strings or all booleans")
        axes[name] = array.tolist()
    check_axes(axes)
    return axes
