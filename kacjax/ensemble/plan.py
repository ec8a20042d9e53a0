"""Choosing how replicas are laid out: the schedule, the chunk size and the devices."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxprs_in_params
from jax.tree_util import Partial

from kacjax.core import captures, checks
from kacjax.core.loops import NATIVE_LOOPS
from kacjax.ensemble.devices import (
    IN_REPLICA,
    Devices,
    chosen_devices,
    device_memory,
    require_memory,
)

SCHEDULES = ("auto", "loop", "vmap")
MAX_REPLICAS = 4_000_000_000
"""A replica's number is one 32-bit word, with room for the last, partly filled chunks."""

_MAX_CHUNK = 2**20
_LOOP_CHUNK, _CPU_LANES = 32, 1024
_CACHE_BYTES = 2**22


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Job:
    """A replica function, traced once, with the run's key and the arrays that it reads."""

    key: Array
    constants: list[Any]
    arguments: list[Any]
    program: Any = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    def replica(self, key: Array) -> Any:
        """One replica's outputs."""
        flat = jax.core.eval_jaxpr(self.program, self.constants, key, *self.arguments)
        return self.structure.unflatten(map(jnp.asarray, flat))


class Plan(NamedTuple):
    """How to run it. Chunk c goes to device c modulo the number of devices."""

    schedule: str
    chunk: int
    devices: tuple[Any, ...]


class Survey(NamedTuple):
    """What tracing one replica shows."""

    outputs: Any
    has_loops: bool
    largest_array: int
    traced: bool
    """Whether the call is itself under ``jit``, ``grad`` or ``vmap``."""
    name_bad_argument: Callable[[], None]


def _call(key: Array, fn: Partial, args: Any) -> Any:
    before = IN_REPLICA.set(True)
    try:
        return jax.tree.map(jnp.asarray, fn(key, *args))
    finally:
        IN_REPLICA.reset(before)


def make_job(fn: Any, key: Any, args: Any) -> tuple[Job, Survey]:
    """Check the arguments, and trace one replica."""
    key, fn = checks.as_key(key), checks.as_function("fn", fn)
    if "rbg" in str(jax.random.key_impl(key)):
        raise ValueError("key must not be an rbg key, whose numbers change under vmap")
    if not isinstance(args, tuple | list):
        raise ValueError(f"args must be a tuple, such as (t,); got {args!r}")
    try:
        traced, outputs = jax.make_jaxpr(_call, return_shape=True)(key, fn, tuple(args))
    except OverflowError as error:
        raise ValueError("args holds an integer too large for JAX; pass it as a float") from error
    # Noted again, so that what tracing itself changes does not count as a change.
    captures.remember(fn.func)
    if not jax.tree.leaves(outputs):
        raise ValueError("fn must return at least one array")
    arguments = jax.tree.leaves((fn, args))
    job = Job(key, list(traced.consts), arguments, traced.jaxpr, jax.tree.structure(outputs))
    equations = list(equations_in(traced.jaxpr))
    if any(equation.primitive.name == "shard_map" for equation in equations):
        raise ValueError("fn must run on one device; pass devices=1 to any driver call inside it")
    return job, Survey(
        outputs,
        any(equation.primitive.name in ("while", "scan") for equation in equations),
        max((size_of(v.aval) for e in equations for v in e.outvars), default=0),
        checks.is_traced(job, jax.lax.full((), 0)),
        partial(_name_bad_argument, key, fn, args),
    )


def _name_bad_argument(key: Array, fn: Partial, args: Any) -> None:
    """Trace a replica with concrete arguments, so that a model's own checks can raise."""
    if jax.tree.leaves((fn, args)):
        with suppress(TypeError, AttributeError):
            jax.eval_shape(lambda key: fn(key, *args), key)


def equations_in(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def size_of(arrays: Any) -> int:
    """The bytes in a pytree of arrays or of their shapes."""
    leaves = [leaf for leaf in jax.tree.leaves(arrays) if hasattr(leaf, "shape")]
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)


def auto_schedule(platform: str, has_loops: bool) -> str:
    """The faster schedule for a function on this kind of device."""
    return "loop" if platform == "cpu" and NATIVE_LOOPS and has_loops else "vmap"


def make_plan(
    seen: Survey, replicas: int, schedule: str, chunk: int | None, devices: Devices
) -> Plan:
    """Fill in what the user left open."""
    checks.one_of("schedule", schedule, SCHEDULES)
    chosen = chosen_devices(devices)
    on_cpu = chosen[0].platform == "cpu"
    if schedule == "auto":
        schedule = auto_schedule(chosen[0].platform, seen.has_loops)
    memory = device_memory(chosen)
    require_memory(
        "the largest array of one replica", seen.largest_array, memory, "make the replica smaller"
    )
    if chunk is not None:
        return Plan(schedule, checks.as_count("chunk", chunk, 1, _MAX_CHUNK), chosen)

    if schedule == "loop":
        fits, most = _CACHE_BYTES // max(size_of(seen.outputs), 1), _LOOP_CHUNK
    else:
        # A few arrays of the largest size are alive at once.
        budget, most = (_CACHE_BYTES, _CPU_LANES) if on_cpu else (memory // 16, _MAX_CHUNK)
        fits = budget // max(seen.largest_array, size_of(seen.outputs), 1)
        most = min(most, 2 * -(-replicas // len(chosen)) - 1)
    return Plan(schedule, 1 << max(min(fits, most), 1).bit_length() - 1, chosen)
