"""The host's part of the driver: compile once, then feed the devices in short bursts."""

import time
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from kacjax.core.status import Status
from kacjax.ensemble.devices import device_memory, require_memory
from kacjax.ensemble.plan import Job, Plan, Survey, size_of
from kacjax.ensemble.rounds import AXIS, Sink, Span, first_carry, mesh_of, run_rounds

_BURST_SECONDS = 0.2
"""Long enough to hide dispatch, short enough for a live progress bar and a prompt Ctrl-C."""
_LEAST_ROUNDS = 256


class Seconds(NamedTuple):
    """Where a run's time went."""

    compile: float
    run: float


@cache
def _jitted(split: NamedSharding) -> Any:
    return jax.jit(run_rounds, static_argnums=(0, 1), donate_argnums=2, out_shardings=split)


def _span(first: int, stop: int, width: int, rounds: int) -> Span:
    return Span(np.uint32(first), np.uint32(stop), np.uint32(width), np.int32(rounds))


class Runner:
    """A compiled job, with the carry of the replicas run so far."""

    def __init__(self, plan: Plan, sink: Sink, job: Job, seen: Survey) -> None:
        self._plan, self._seen = plan, seen
        self.at_once = len(plan.devices) * (plan.chunk if plan.schedule == "vmap" else 1)
        """The fewest replicas that keep every device busy."""
        split, shared = (NamedSharding(mesh_of(plan), PartitionSpec(*a)) for a in ([AXIS], []))
        self._job = jax.device_put(job, shared)
        shapes = jax.eval_shape(lambda: first_carry(plan, sink, seen.outputs))
        abstract = jax.tree.map(lambda x: x.update(sharding=split), shapes)
        span = _span(0, 0, 0, 0)
        self._step = _jitted(split).lower(plan, sink, abstract, self._job, span).compile()

        devices = len(plan.devices)
        scratch = getattr(self._step.memory_analysis(), "temp_size_in_bytes", 0)
        require_memory(
            f"running {plan.chunk if plan.schedule == 'vmap' else 1:,} replica(s) at a time "
            f"on {devices} device(s)",
            devices * scratch + size_of(shapes),
            devices * device_memory(plan.devices),
            "use a smaller chunk, fewer devices or a smaller replica",
        )
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        self.carry = jax.device_put(zeros, split)

    def run(self, first: int, stop: int, most_rounds: int = 2**30) -> Iterator[tuple[Span, int]]:
        """Run replicas ``first`` to ``stop - 1``, yielding each burst and where it ended.

        The clock sets only the rounds in a burst, never the chunks, so results do not depend on it.
        """
        devices, width = len(self._plan.devices), self._plan.chunk
        if self._plan.schedule == "loop":
            # Few replicas may be slow ones: part-fill the chunks, so that bursts can stay short.
            width = min(width, -(-(stop - first) // (devices * _LEAST_ROUNDS)))
        rounds = 1
        while first < stop:
            rounds = min(rounds, most_rounds, -(-(stop - first) // (devices * width)))
            span = _span(first, stop, width, rounds)
            began = time.perf_counter()
            try:
                self.carry = jax.block_until_ready(self._step(self.carry, self._job, span))
            except KeyboardInterrupt as interrupt:
                interrupt.add_note("JAX finishes the replicas under way before other work or exit.")
                raise
            took = time.perf_counter() - began
            if first == 0 and not self.statuses()[Status.OK]:
                self._seen.name_bad_argument()
            first = min(first + rounds * devices * width, stop)
            yield span, first
            rounds = max(1, int(rounds * min(8, _BURST_SECONDS / took)))

    def statuses(self) -> np.ndarray:
        """How many replicas have ended with each status."""
        return np.asarray(self.carry.statuses).sum(axis=0, dtype=np.int64)
