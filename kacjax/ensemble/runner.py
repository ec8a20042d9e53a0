"""The host's part of the driver: compile once, then feed the devices in short bursts."""

import dataclasses
import math
import time
from collections.abc import Iterator
from contextlib import nullcontext
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from kacjax.cache import programs
from kacjax.core.status import Status
from kacjax.ensemble import forecast, kept
from kacjax.ensemble.devices import device_memory, require_memory
from kacjax.ensemble.job import Job, Survey, size_of
from kacjax.ensemble.plan import Plan
from kacjax.ensemble.rounds import AXIS, Carry, Sink, Span, first_carry, mesh_of, run_rounds

_BURST_SECONDS = 0.2
"""Long enough to hide dispatch, short enough for a live progress bar and a prompt Ctrl-C."""
_LEAST_ROUNDS = 256


class Seconds(NamedTuple):
    """Where a run's time went."""

    compile: float
    run: float


def _options(split: NamedSharding, one_thread: bool) -> dict[str, Any]:
    # Seeing several cores, XLA cuts kernels into parts for its threads. Inside a native loop no
    # thread takes a part, and the kernel, its bounds no longer constant, is not vectorised.
    passes = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if one_thread else None
    return {"out_shardings": split, "compiler_options": passes}


@cache
def _jitted(split: NamedSharding, one_thread: bool) -> Any:
    options = _options(split, one_thread)
    return jax.jit(run_rounds, static_argnums=(0, 1), donate_argnums=2, **options)


def _span(first: int, stop: int, width: int, rounds: int) -> Span:
    return Span(np.uint32(first), np.uint32(stop), np.uint32(width), np.int32(rounds))


class Runner:
    """A compiled job, with the carry of the replicas run so far."""

    def __init__(self, plan: Plan, sink: Sink, job: Job, seen: Survey) -> None:
        self._sink, self._seen = sink, seen
        self._split = NamedSharding(mesh_of(plan), PartitionSpec(AXIS))
        self._job = jax.device_put(job, NamedSharding(mesh_of(plan), PartitionSpec()))
        self.compile(plan)
        self._forecast = forecast.CURRENT.get()
        if self._forecast:
            self._forecast.rehearse(self.at_once, self._seconds_with)
        self.carry = self._empty_carry()

    def _empty_carry(self) -> Carry:
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self._shapes)
        carry: Carry = jax.device_put(zeros, self._split)
        return carry

    def _seconds_with(self, args: Any) -> float:
        """Time one round with other values of the function's arguments, and discard its results."""
        own, others = self._job.arguments, jax.tree.leaves(args)
        others = jax.device_put(others, NamedSharding(mesh_of(self.plan), PartitionSpec()))
        job = dataclasses.replace(self._job, arguments=own[: len(own) - len(others)] + others)
        span = _span(0, self.at_once, self.at_once // len(self.plan.devices), 1)
        carry, began = self._empty_carry(), time.perf_counter()
        jax.block_until_ready(self._step(carry, job, span))
        return time.perf_counter() - began

    @property
    def at_once(self) -> int:
        """The fewest replicas that keep every device busy."""
        return len(self.plan.devices) * (self.plan.chunk if self.plan.schedule == "vmap" else 1)

    def compile(self, plan: Plan) -> None:
        """Take up a plan. If the driver chose its lanes and they do not fit, take fewer."""
        self.plan, devices = plan, len(plan.devices)
        platform = plan.devices[0].platform
        self._shapes = jax.eval_shape(lambda: first_carry(plan, self._sink, self._seen.outputs))
        # Threads help only whole-array work that has a CPU to itself.
        one_thread = platform == "cpu" and (devices > 1 or self._seen.has_loops(platform))
        carry = jax.tree.map(lambda x: x.update(sharding=self._split), self._shapes)
        self._step = programs.compiled(
            _jitted(self._split, one_thread),
            (plan._replace(most_lanes=None), self._sink),
            (carry, self._job, _span(0, 0, 0, 0)),
            lambda: kept.trace_now(self._job),
            donate_argnums=0,
            **_options(self._split, one_thread),
        )

        scratch = getattr(self._step.memory_analysis(), "temp_size_in_bytes", 0)
        needed = devices * scratch + size_of(self._shapes)
        available = devices * device_memory(plan.devices)
        if needed > available and plan.most_lanes and plan.chunk > 1:
            parts = math.ceil(needed / max(available, 1))
            lanes = math.ceil(plan.chunk / parts)
            return self.compile(plan._replace(chunk=lanes, most_lanes=lanes))
        require_memory(
            f"running {self.at_once // devices:,} replica(s) at a time on {devices} device(s)",
            needed,
            available,
            "use a smaller chunk, fewer devices or a smaller replica",
        )

    def run(self, first: int, stop: int, most_rounds: int = 2**30) -> Iterator[tuple[Span, int]]:
        """Run replicas ``first`` to ``stop - 1``, yielding each burst and where it ended.

        The clock sets only the rounds in a burst, never the chunks, so results do not depend on it.
        """
        devices, width = len(self.plan.devices), self.plan.chunk
        if self.plan.schedule == "loop":
            # Few replicas may be slow ones: part-fill the chunks, so that bursts can stay short.
            width = min(width, -(-(stop - first) // (devices * _LEAST_ROUNDS)))
        rounds = 1
        while first < stop:
            rounds = min(rounds, most_rounds, -(-(stop - first) // (devices * width)))
            span = _span(first, stop, width, rounds)
            reached = min(first + rounds * devices * width, stop)
            began = time.perf_counter()
            try:
                with self._forecast.burst(first, reached) if self._forecast else nullcontext():
                    self.carry = jax.block_until_ready(self._step(self.carry, self._job, span))
            except KeyboardInterrupt as interrupt:
                interrupt.add_note("JAX finishes the replicas under way before other work or exit.")
                raise
            took = time.perf_counter() - began
            if first == 0 and not self.statuses()[Status.OK]:
                self._seen.name_bad_argument()
            first = reached
            yield span, first
            rounds = max(1, int(rounds * min(8, _BURST_SECONDS / took)))

    def statuses(self) -> np.ndarray:
        """How many replicas have ended with each status."""
        return np.asarray(self.carry.statuses).sum(axis=0, dtype=np.int64)
