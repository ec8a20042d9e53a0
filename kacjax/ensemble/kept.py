"""Jobs that a repeated command need not trace, since the cache holds all that the driver asks."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from kacjax.cache import programs
from kacjax.core import checks
from kacjax.ensemble.job import Job, Survey, make_job


class _Findings(NamedTuple):
    """What tracing a replica showed, on a CPU."""

    constants: list[Any]
    outputs: Any
    has_loops: bool
    largest_array: int


@dataclasses.dataclass(frozen=True)
class _Program:
    """Stands for a jaxpr, which is traced only if something has to be compiled after all."""

    name: str
    findings: _Findings = dataclasses.field(compare=False, repr=False)
    traced: Callable[[], tuple[Job, Survey]] = dataclasses.field(compare=False, repr=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _KeptJob(Job):
    def replica(self, key: Array) -> Any:
        jaxpr = self.program.traced()[0].program
        return Job(self.key, self.constants, self.arguments, jaxpr, self.structure).replica(key)


class _KeptSurvey(Survey):
    def has_loops(self, platform: str) -> bool:
        return bool(self.program.findings.has_loops)

    def largest_array(self, platform: str) -> int:
        return int(self.program.findings.largest_array)


def kept_job(fn: Callable[..., Any], key: Array, args: Sequence[Any]) -> tuple[Job, Survey]:
    """:func:`make_job`, from the cache if a command has run this job before."""
    if not programs.is_keeping() or checks.is_traced(key, jax.lax.full((), 0)):
        return make_job(fn, key, args)
    traced = cache(partial(make_job, fn, key, args))
    name = programs.key_of(("job", fn), (key, args))
    if (findings := programs.recall(name)) is None:
        job, seen = traced()
        types = [jax.typeof(x).dtype for x in job.constants]
        if not all(isinstance(dtype, np.dtype) for dtype in types):  # A key is among them.
            return job, seen
        constants = [np.array(x, dtype) for x, dtype in zip(job.constants, types, strict=True)]
        outputs = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), seen.outputs)
        findings = _Findings(constants, outputs, seen.has_loops("cpu"), seen.largest_array("cpu"))
        programs.keep(name, findings)
    program = _Program(name, findings, traced)
    arguments = jax.tree.leaves((checks.as_function("fn", fn), args))
    structure = jax.tree.structure(findings.outputs)
    return (
        _KeptJob(key, findings.constants, arguments, program, structure),
        _KeptSurvey(findings.outputs, program, False, lambda: traced()[1].name_bad_argument()),
    )


def trace_now(job: Job) -> None:
    """Trace a kept job before it is lowered, so that it is traced as any other job is."""
    if isinstance(job.program, _Program):
        job.program.traced()
