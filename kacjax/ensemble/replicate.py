"""Running replicas and keeping every output."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax.core import checks
from kacjax.core.types import Outputs, PyTree
from kacjax.ensemble import failures
from kacjax.ensemble.devices import Devices, device_memory, host_memory, require_memory
from kacjax.ensemble.exhaustion import memory_errors
from kacjax.ensemble.job import size_of
from kacjax.ensemble.kept import kept_job
from kacjax.ensemble.plan import MAX_REPLICAS, make_plan
from kacjax.ensemble.progress import progress_bar
from kacjax.ensemble.rounds import run_traced, static_layout
from kacjax.ensemble.runner import Runner, Seconds

_BUFFER_BYTES = 2**20


class _Buffers(NamedTuple):
    """A sink with room for some rounds of outputs. Keys are kept as their words."""

    rounds: int

    def start(self, outputs: PyTree, chunk: int) -> Any:
        shapes = jax.eval_shape(_plain, outputs)
        return jax.tree.map(lambda x: jnp.zeros((self.rounds, chunk, *x.shape), x.dtype), shapes)

    def add(self, state: PyTree, outputs: PyTree, ok: Array, round_: Array) -> Any:
        return jax.tree.map(
            lambda kept, x: lax.dynamic_update_index_in_dim(kept, x, round_, 0),
            state,
            _plain(outputs),
        )


def replicate(
    fn: Callable[..., Outputs],
    key: Array,
    replicas: int,
    *,
    args: Sequence[PyTree] = (),
    schedule: str = "auto",
    chunk: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    on_failure: str = "warn",
) -> Outputs:
    """Every replica's output, stacked along a new first axis.

    Replica i is ``fn(jax.random.fold_in(key, i), *args)``, whatever the schedule, chunk or devices.

    Args:
        fn: A pure function of a key, returning a pytree of arrays.
        key: A PRNG key.
        replicas: How many.
        args: Further arguments for ``fn``. They are traced, so new values do not recompile.
        schedule: ``"loop"`` runs one replica at a time on each device, ``"vmap"`` a chunk at a
            time, and ``"auto"`` picks for the hardware.
        chunk: The most replicas that a device takes at a time.
        devices: A number or a list; by default all. See :func:`use_all_cores`.
        progress: Whether to draw a bar; by default for long runs in a terminal or notebook.
        on_failure: ``"warn"``, ``"raise"`` or ``"ignore"``. A replica has failed if an output
            named ``status`` is not zero, or any output is not finite.

    >>> import jax, kacjax as kj
    >>> kj.replicate(lambda key: jax.random.normal(key, (3,)), jax.random.key(0), 10).shape
    (10, 3)
    """
    checks.one_of("on_failure", on_failure, failures.POLICIES)
    outputs, statuses, _ = timed_replicate(
        fn, key, replicas, args, schedule, chunk, devices, progress
    )
    if statuses is not None:
        failures.report(statuses, on_failure, "They are still among the outputs.")
    return outputs


@memory_errors("use a smaller chunk, fewer replicas or a smaller replica")
def timed_replicate(
    fn: Callable[..., Any],
    key: Array,
    replicas: int,
    args: Sequence[PyTree] = (),
    schedule: str = "auto",
    chunk: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> tuple[Any, np.ndarray | None, Seconds]:
    """:func:`replicate`, with the count of each status (None if traced) and the timing."""
    began = time.perf_counter()
    replicas = checks.as_count("replicas", replicas, 1, MAX_REPLICAS)
    job, seen = kept_job(fn, key, args)
    plan = make_plan(seen, replicas, schedule, chunk, devices)
    # The outputs are gathered on the host, then copied to a device.
    on_cpu = plan.devices[0].platform == "cpu"
    require_memory(
        f"keeping {replicas:,} replicas",
        replicas * size_of(seen.outputs) * (2 if on_cpu else 1),
        min(host_memory(), device_memory(plan.devices[:1])),
        "return less from each, or use estimate, which keeps none",
    )
    if seen.traced:
        plan, span = static_layout(plan, replicas)
        kept = run_traced(plan, _Buffers(span.rounds), job, span).sink
        stacked = jax.tree.map(lambda x: _in_order(x)[:replicas], kept)
        return jax.tree.map(_restore, seen.outputs, stacked), None, Seconds(0, 0)

    sink = _Buffers(max(1, _BUFFER_BYTES // (plan.chunk * max(size_of(seen.outputs), 4))))
    runner = Runner(plan, sink, job, seen)
    compiled = time.perf_counter()
    outputs = jax.tree.map(_restore, seen.outputs, _gather(runner, sink, replicas, progress))
    return outputs, runner.statuses(), Seconds(compiled - began, time.perf_counter() - compiled)


def _gather(runner: Runner, sink: _Buffers, replicas: int, progress: bool | None) -> Any:
    stacked = jax.tree.map(lambda x: np.empty((replicas, *x.shape[3:]), x.dtype), runner.carry.sink)
    with progress_bar(progress) as show:
        for span, done in runner.run(0, replicas, sink.rounds):
            buffers = jax.tree.leaves(runner.carry.sink)
            for whole, buffer in zip(jax.tree.leaves(stacked), buffers, strict=True):
                part = _in_order(np.array(buffer)[:, : span.rounds, : span.width])
                whole[span.first : done] = part[: done - span.first]
            show(done, replicas)
    return stacked


def _in_order(x: Any) -> Any:
    """From axes (device, round, replica in chunk, ...) to (replica, ...)."""
    devices, rounds, width, *shape = x.shape
    return x.swapaxes(0, 1).reshape(devices * rounds * width, *shape)


def _is_key(x: Any) -> bool:
    return bool(jnp.issubdtype(x.dtype, jax.dtypes.prng_key))


def _plain(outputs: PyTree) -> Any:
    return jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, outputs)


def _restore(shape: Any, stacked: Any) -> Array:
    if _is_key(shape):
        return jax.random.wrap_key_data(
            stacked, impl=jax.random.key_impl(jnp.zeros((), shape.dtype))
        )
    return jnp.asarray(stacked)
