"""The totals of a sweep so far, from which it can go on with any devices and hosts.

While a ledger is open at a point, every estimate goes through it. So a study with steps of its own,
such as a pilot run, resumes and spreads over hosts like any other: it is simply run again, and
replicas that the ledger already holds are not repeated.
"""

import dataclasses
import hashlib
import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from kacjax.ensemble import hosts
from kacjax.ensemble.archive import pack, unpack
from kacjax.ensemble.failures import without_status
from kacjax.ensemble.job import Job, Survey, equations_in
from kacjax.ensemble.plan import Plan
from kacjax.ensemble.runner import Runner, Seconds
from kacjax.ensemble.stages import shared_plan, stages
from kacjax.ensemble.tally import Tally
from kacjax.ensemble.text import named_outputs
from kacjax.ensemble.totals import Layout, Output, Totals, from_carry, merge, sizes_of

MAX_VALUES = 50_000_000
"""The most points times numbers at a point."""
OPEN: ContextVar["Ledger | None"] = ContextVar("ledger", default=None)
_OTHER_CODE = (
    "the checkpoint is of another study: the function, a value that it reads, or the version of "
    "JAX or kacjax differs. If it still computes the same thing, pass allow_changed_code=True to "
    "go on; otherwise name another checkpoint. kj.load opens this one as it is"
)


def require_size(points: int, values: int) -> None:
    """Refuse a sweep whose results would be too large."""
    if points * values > MAX_VALUES:
        raise ValueError(
            f"{points:,} points of {values:,} numbers each exceed the limit of {MAX_VALUES:,} "
            "numbers in a sweep; split it, or return less"
        )


@dataclasses.dataclass
class Ledger:
    """Totals by name: ``"3.0"`` is the first estimate made at point 3."""

    points: int
    entries: dict[str, Totals]
    store: Callable[[dict[str, Totals]], None] | None
    every: float
    """Seconds between calls of ``store``."""
    show: Callable[[float], None]
    """Takes how many points are done."""
    compare_code: bool
    """Whether a job is known by its traced code too, for want of a name and parameters."""
    _point: int = 0
    _calls: int = 0
    _changed: bool = False
    _relabelled: dict[str, Totals] | None = None
    """While :meth:`accept_code` traces the points, their entries under the new digests."""
    _saved: float = dataclasses.field(default_factory=time.monotonic)

    @contextmanager
    def at(self, point: int) -> Iterator[None]:
        """Take over the estimates of one point."""
        self._point, self._calls = point, 0
        before = OPEN.set(self)
        try:
            yield
        finally:
            OPEN.reset(before)
        if self._relabelled is None:
            self.show(point + 1)

    def held_sizes(self) -> tuple[int, int] | None:
        """The numbers and histogram counts of this point's first estimate, if it has been begun."""
        held = self.entries.get(f"{self._point}.0")
        return held.sizes if held else None

    def held_replicas(self) -> list[int]:
        """The most replicas that any estimate holds, at each point."""
        held = [0] * self.points
        for name, totals in self.entries.items():
            if (point := int(name.partition(".")[0])) < self.points:
                held[point] = max(held[point], totals.done)
        return held

    def accept_code(self, run: Callable[[int], object]) -> bool:
        """Count every entry as made by the code that ``run`` now traces. Say if that differs.

        No replica is run, and no entry changes unless all of them fit. So a sweep that is stopped
        part of the way never leaves a file that needs two versions of the code.
        """
        relabelled = self._relabelled = {}
        try:
            for point in sorted({int(name.partition(".")[0]) for name in self.entries}):
                with self.at(point):
                    run(point)
        finally:
            self._relabelled = None
        differs = any(self.entries[name].job != x.job for name, x in relabelled.items())
        for name, totals in relabelled.items():
            self._keep(name, totals)
        return differs

    def _keep(self, name: str, totals: Totals) -> None:
        """Take an entry that holds the same numbers, perhaps with a new digest or layout."""
        held, self.entries[name] = self.entries[name], totals
        self._changed |= (held.job, held.layout) != (totals.job, totals.layout)

    def save(self) -> None:
        """Store what is new."""
        if self.store and self._changed:
            self._changed = False
            self.store(self.entries)
        self._saved = time.monotonic()

    def run(
        self, plan: Plan, sink: Tally, job: Job, seen: Survey, replicas: int
    ) -> tuple[Totals, Seconds]:
        """The totals of this many replicas, running those that are missing."""
        require_size(self.points, sum(math.prod(x.shape) for x in jax.tree.leaves(seen.outputs)))
        name, self._calls = f"{self._point}.{self._calls}", self._calls + 1
        kept = self.store is not None or jax.process_count() > 1
        digest = _digest(job, seen, self.compare_code and kept)
        layout = _layout_of(seen, sink)
        earlier = [self._held(name, digest, layout)] if name in self.entries else []
        first, spent = (earlier[0].done, earlier[0].seconds) if earlier else (0, 0.0)
        if first > replicas:
            raise ValueError(
                f"replicas must be at least the {first:,} that the checkpoint already holds"
            )
        if self._relabelled is not None:
            self._relabelled[name] = earlier[0]
            return earlier[0], Seconds(0, spent)
        if first == replicas:
            self._keep(name, earlier[0])
            return earlier[0], Seconds(0, spent)

        began = time.perf_counter()
        runner = Runner(shared_plan(plan, replicas - first), sink, job, seen)
        compiled = time.perf_counter()
        alone = jax.process_count() == 1
        for done in stages(runner, first, replicas):
            self.show(self._point + done / replicas)
            due = self.store is not None and time.monotonic() - self._saved >= self.every
            if due or done == replicas or not alone:
                own = from_carry(digest, 0, runner.carry)
                parts = [own] if alone else _of_all_hosts(own)
                seconds = spent + time.perf_counter() - compiled
                self.entries[name] = merge(earlier + parts, seconds)._replace(layout=layout)
                self._changed = True
            if due:
                self.save()
        return self.entries[name], Seconds(compiled - began, self.entries[name].seconds)

    def _held(self, name: str, digest: str, layout: Layout) -> Totals:
        """An entry, with this job's digest and layout, if the job may add to it."""
        held = self.entries[name]
        if held.sizes != sizes_of(layout) or held.layout not in (None, layout):
            theirs = _text(held.layout) if held.layout else f"{held.sizes[0]:,} numbers"
            raise ValueError(
                f"the checkpoint is of another study: the function returns {_text(layout)}, and "
                f"the file holds {theirs}; name another checkpoint. kj.load opens this one as it is"
            )
        if held.job != digest and not self.compare_code:
            raise ValueError(
                "the checkpoint is of another study: its keys or the shapes of its outputs differ; "
                "name another checkpoint. kj.load opens this one as it is"
            )
        if held.job != digest and self._relabelled is None:
            raise ValueError(_OTHER_CODE)
        return held._replace(job=digest, layout=layout)


def _layout_of(seen: Survey, sink: Tally) -> Layout:
    outputs = named_outputs(without_status(seen.outputs)).items()
    return tuple(
        Output(name, tuple(x.shape), edges)
        for (name, x), edges in zip(outputs, sink.edges, strict=True)
    )


def _text(layout: Layout) -> str:
    return ", ".join(
        f"{x.name}{list(x.shape) or ''}" + (f" in {len(x.edges) - 1} bins" if x.edges else "")
        for x in layout
    )


def _of_all_hosts(own: Totals) -> list[Totals]:
    parts = [unpack(data)["own"] for data in hosts.gather(pack({}, {"own": own}))]
    if any(part.job != own.job for part in parts):
        raise ValueError("the hosts are not running the same function with the same values")
    return parts


def digest_without_code(shapes: Sequence[tuple[int, ...]], key: jax.Array) -> str:
    """What a built-in study's job is known by. The shapes include that of the status."""
    return str(_hash(shapes, key).hexdigest()[:16])


def _hash(shapes: Sequence[tuple[int, ...]], key: jax.Array) -> Any:
    return hashlib.sha256(repr(list(shapes)).encode() + _as_bytes(key))


def _digest(job: Job, seen: Survey, with_code: bool) -> str:
    digest = _hash([leaf.shape for leaf in jax.tree.leaves(seen.outputs)], job.key)
    if with_code:
        digest.update(_code_digest(job.program) + str(job.structure).encode())
        for value in (*job.constants, *job.arguments):
            digest.update(_as_bytes(value))
    return str(digest.hexdigest()[:16])


@lru_cache(maxsize=16)
def _code_digest(program: Any) -> bytes:
    """Of a jaxpr's text, less memory addresses, and of the arrays that the text leaves out."""
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", str(program)).encode())
    for equation in equations_in(program):
        inner = jax.tree.leaves(list(equation.params.values()))
        values = [value for x in inner for value in getattr(x, "consts", ())]
        for value in values + [x.val for x in equation.invars if hasattr(x, "val")]:
            digest.update(_as_bytes(value))
    return digest.digest()


def _as_bytes(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()
