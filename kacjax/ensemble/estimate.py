"""Running replicas and keeping only their statistics."""

import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import checks
from kacjax.core.status import Status
from kacjax.core.types import AnyArray, Outputs, PyTree
from kacjax.ensemble import failures, ledger
from kacjax.ensemble.devices import Devices
from kacjax.ensemble.exhaustion import memory_errors
from kacjax.ensemble.kept import kept_job
from kacjax.ensemble.plan import MAX_REPLICAS, Plan, make_plan
from kacjax.ensemble.progress import progress_bar
from kacjax.ensemble.rounds import Carry, run_traced, static_layout
from kacjax.ensemble.runner import Runner, Seconds
from kacjax.ensemble.summary import Estimate, by_output, summarise
from kacjax.ensemble.tally import Tally
from kacjax.ensemble.totals import to_estimate
from kacjax.stats.histogram import as_edges

Edges = Sequence[float] | AnyArray
Bins = Edges | Mapping[str, Edges]
"""The same bin edges for every output, or those of some outputs by name."""
_PILOT = 1024
_GROWTH = 4
_CONSTANT_AFTER = 2**20


def estimate(
    fn: Callable[..., Outputs],
    key: Array,
    replicas: int | None = None,
    *,
    args: Sequence[PyTree] = (),
    stderr: float | Mapping[str, float] | None = None,
    bins: Bins | None = None,
    schedule: str = "auto",
    chunk: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    on_failure: str = "warn",
) -> Estimate[Outputs]:
    """The mean of every output of ``fn`` over replicas, with its error, in constant memory.

    The replicas, and the arguments not listed here, are those of :func:`replicate`.

    Args:
        replicas: How many; with ``stderr``, the most to run.
        stderr: Run until every output's standard error is at most this. A dictionary sets it
            for some outputs by name. It is not available under ``jit`` or ``grad``.
        bins: Bin edges for a histogram of every output, or a dictionary of them by name.
        on_failure: Failed replicas are left out and counted, and then ``"warn"``, ``"raise"`` or
            ``"ignore"`` applies. Traced code cannot warn or raise, so there the first two make
            the statistics NaN.

    >>> import jax, kacjax as kj
    >>> result = kj.estimate(jax.random.uniform, jax.random.key(0), stderr=0.002)
    >>> bool(result.stderr <= 0.002), round(float(result.mean), 1)
    (True, 0.5)
    """
    checks.one_of("on_failure", on_failure, failures.POLICIES)
    result, _ = timed_estimate(
        fn, key, replicas, args, stderr, bins, schedule, chunk, devices, progress
    )
    if checks.is_traced(result):
        return result if on_failure == "ignore" else _withheld_if_failed(result)
    consequence = "They are left out, which can bias the estimate."
    failures.report(result.statuses, on_failure, consequence)
    return result


@memory_errors("make each replica smaller, free some memory, or from Python pass a smaller chunk")
def timed_estimate(
    fn: Callable[..., Any],
    key: Array,
    replicas: int | None,
    args: Sequence[PyTree] = (),
    stderr: float | Mapping[str, float] | None = None,
    bins: Bins | None = None,
    schedule: str = "auto",
    chunk: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> tuple[Estimate, Seconds]:
    """:func:`estimate` with its timing, leaving failures for the caller to report."""
    began = time.perf_counter()
    if replicas is None and stderr is None:
        raise ValueError("give replicas, or the stderr to run until")
    most = checks.as_count(
        "replicas", MAX_REPLICAS if replicas is None else replicas, 1, MAX_REPLICAS
    )
    job, seen = kept_job(fn, key, args)
    outputs = _averaged(seen.outputs)
    plan = make_plan(seen, most, schedule, chunk, devices)
    edges = by_output(
        "bins", bins, outputs, lambda x: tuple(as_edges("bins", x, checks.float_dtype()).tolist())
    )
    targets = by_output("stderr", stderr, outputs, _as_target)
    sink = Tally(tuple(edges))

    def summary(carry: Carry) -> Estimate:
        return summarise(carry, outputs, edges)

    if seen.traced:
        if stderr is not None:
            raise ValueError("stderr cannot be used under jit, grad or vmap; give replicas")
        plan, span = static_layout(plan, most)
        return summary(run_traced(plan, sink, job, span)), Seconds(0, 0)

    if stderr is None and (open_ledger := ledger.OPEN.get()):
        totals, seconds = open_ledger.run(plan, sink, job, seen, most)
        return to_estimate(totals, outputs, edges), seconds

    lanes = plan if stderr is None else _widened(plan, 0)
    runner = Runner(lanes, sink, job, seen)
    compiled = time.perf_counter()
    done, wanted = 0, most if stderr is None else min(most, _PILOT)
    with progress_bar(progress) as show:
        while done < wanted:
            for _, reached in runner.run(done, stop := min(wanted, _GROWTH * done or wanted)):
                show(reached, wanted)
            result, done = summary(runner.carry), stop
            needed = done if stderr is None else _replicas_needed(result, targets, done)
            if replicas is None and needed > _GROWTH * most:
                raise ValueError(
                    f"stderr is out of reach: it needs about {needed:.2g} replicas, "
                    f"and the limit is {most:.2g}"
                )
            wanted = min(most, needed)
            if done < wanted and (wider := _widened(plan, done)) != lanes:
                runner.compile(lanes := wider)
    if needed > done:
        result = result._replace(status=result.status or Status.STEP_LIMIT)
        message = f"stderr was not reached in {done:,} replicas; it needs about {needed:,}"
        warnings.warn(message, failures.ReplicaWarning, stacklevel=4)
    return result, Seconds(compiled - began, time.perf_counter() - compiled)


def _widened(plan: Plan, done: int) -> Plan:
    """The lanes for a run to a standard error, whose length is not known, after ``done`` replicas.

    A GPU could take a million at once. It starts with the pilot's, and takes sixteen times as many,
    at the cost of compiling again, whenever those would be under an eighth of what it has run.
    """
    if plan.chunk <= _PILOT:
        return plan
    at_once = _PILOT
    while 16 * at_once <= done / 8:
        at_once *= 16
    return plan.for_replicas(min(at_once, plan.chunk * len(plan.devices)))


def _averaged(outputs: PyTree) -> PyTree:
    outputs = failures.without_status(outputs)
    leaves = jax.tree.leaves(outputs)
    if not leaves:
        raise ValueError("fn must return something to average besides its status")
    for leaf in leaves:
        if not any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
            raise ValueError(f"fn must return real numbers to average, got {leaf.dtype}")
    return outputs


def _as_target(value: Any) -> float:
    target = checks.as_real("stderr", value)
    checks.positive("stderr", target)
    return float(target)


def _replicas_needed(result: Estimate, targets: list[float | None], done: int) -> int:
    """How many replicas the variances so far call for."""
    if result.replicas < 2:
        return done
    errors = zip(jax.tree.leaves(result.stderr), targets, strict=True)
    shortfalls = [float(np.nanmax(error, initial=0)) / target for error, target in errors if target]
    worst = min(max(shortfalls), 1e100)
    needed = math.ceil(1.05 * done * worst**2) if worst > 1 else done
    if min(shortfalls) == 0 and done < _CONSTANT_AFTER:
        # An output has not varied yet, which may only mean that its event is rare.
        return max(needed, _GROWTH * done)
    return needed


def _withheld_if_failed(result: Estimate) -> Estimate:
    def nan_if_failed(x: Array) -> Array:
        return x * jnp.where(result.failed > 0, jnp.nan, 1).astype(x.dtype)

    mean, variance, stderr = jax.tree.map(
        nan_if_failed, (result.mean, result.variance, result.stderr)
    )
    return result._replace(mean=mean, variance=variance, stderr=stderr)
