"""What the flows with openings or two dimensions share: their resolution and their replica."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from kacjax import dsmc
from kacjax.core import checks
from kacjax.dsmc.runs import MAX_SNAPSHOTS
from kacjax.dsmc.start import MAX_PARTICLES
from kacjax.dsmc.stepping import MAX_STEPS
from kacjax.ensemble.forecast import Workload
from kacjax.results import Outcome
from kacjax.studies import derivatives, flow_results
from kacjax.studies.base import Study, Work

_TRACED = ("dt", "steps", "burn_in", "resample_every")
_SHAPES = ("particles", "room", "snapshots", "variance_reduction", "resample_moments")
SMALLER = "fewer --replicas, --particles, --steps or --burn-in, or a larger --knudsen"
Reading = Callable[[Any, Any], dict[str, Any]]
"""From a flow and its run to the numbers that are averaged."""


class Lengths(NamedTuple):
    """The default steps before sampling, and of sampling."""

    burn_in: float
    steps: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class SampledFlow(Study):
    """The parameters are those of ``kacjax flow``."""

    smaller: ClassVar[str] = "fewer --replicas, --particles, --steps or --burn-in"
    cells: float | None = None
    particles: float | None = None
    room: float | None = None
    dt: float | None = None
    steps: float | None = None
    burn_in: float | None = None
    snapshots: float | None = None
    variance_reduction: bool = False
    no_smoothing: bool = False
    no_entropy: bool = False
    resample_every: float | None = None
    resample_moments: float = 13
    derivative: str | None = None

    def default_precision(self) -> int:
        return 64 if self.variance_reduction else 32

    def has_cells(self) -> bool:
        return True

    def parameters(self) -> dict[str, Any]:
        found = without_idle_options(self, super().parameters())
        last = [field.name for field in dataclasses.fields(SampledFlow)]
        last.insert(1, "cells_y")
        own = {name: x for name, x in found.items() if name not in last}
        return own | {name: found[name] for name in last if name in found}

    def count(self, name: str, default: float, least: int, most: int = MAX_STEPS) -> int:
        """A parameter that is a whole number, or its default."""
        given = getattr(self, name)
        return checks.as_count(name, default if given is None else given, least, most)

    def time_step(self, default: Any) -> float:
        """``dt``, or its default."""
        dt = float(default) if self.dt is None else self.dt
        checks.positive("dt", dt)
        return dt

    def counts(self, particles: float, lengths: Lengths, snapshots: int | None) -> dict[str, Any]:
        """The counts that every flow has, with these defaults."""
        check_options(self)
        if self.snapshots is not None:
            snapshots = self.count("snapshots", 0, 1, MAX_SNAPSHOTS)
        rows, resampled = snapshots or 1, self.resample_every is not None
        return {
            "particles": self.count("particles", particles, 1, MAX_PARTICLES),
            "steps": self.count("steps", rows * math.ceil(lengths.steps / rows), 1),
            "burn_in": self.count("burn_in", lengths.burn_in, 0),
            "snapshots": snapshots,
            "resample_every": self.count("resample_every", 0, 1) if resampled else None,
            "resample_moments": self.count("resample_moments", 0, 1),
        }

    def workload(self) -> Workload:
        return workload_of(self)

    def run(self, key: Array, replicas: int, devices: int | None) -> Outcome:
        outcome = super().run(key, replicas, devices)
        return outcome._replace(notes=(*outcome.notes, *flow_results.doubts(outcome.results)))


def stabilisation(flow: Any) -> dict[str, bool]:
    """What a flow's study does to keep its weights from diverging."""
    return {"smoothing": not flow.no_smoothing, "entropy": not flow.no_entropy}


def workload_of(flow: Any) -> Workload:
    """That of a flow's study. Its steps are traced, so fewer of them run in the same code."""
    whole, rows = flow.steps + flow.burn_in, flow.snapshots or 1

    def shortened(share: float) -> tuple[Any, float]:
        steps, burn_in = rows * math.ceil(share * flow.steps / rows), int(share * flow.burn_in)
        shorter = dataclasses.replace(flow, steps=steps, burn_in=burn_in)
        return shorter.work().args, (steps + burn_in) / whole

    return Workload(flow.particles * whole, shortened)


def gas_and_method(flow: Any) -> list[str]:
    """For a heading: where a flow's study departs from plain DSMC of hard spheres."""
    accommodation = getattr(flow, "accommodation", None)
    said = {
        f"accommodation {accommodation or 0:g}": accommodation not in (None, 1),
        f"omega = {flow.omega:g}": flow.omega != 0.5,
        f"alpha = {flow.alpha or 1:g}": flow.alpha is not None,
        "with variance reduction": flow.variance_reduction,
        "with resampling": flow.resample_every is not None,
    }
    said[f"with derivatives in {derivatives.as_flag(flow.derivative or '')}"] = flow.derivative
    return [phrase for phrase, is_so in said.items() if is_so]


def check_options(flow: Any) -> None:
    """Refuse options of a flow's study that would do nothing, or cannot work."""
    if (flow.no_smoothing or flow.no_entropy) and not flow.variance_reduction:
        raise ValueError("no_smoothing and no_entropy need variance_reduction")
    if flow.resample_moments != 13 and flow.resample_every is None:
        raise ValueError("resample_moments needs resample_every")
    if flow.variance_reduction and checks.float_dtype() != np.float64:
        raise ValueError("variance_reduction needs precision 64")


def without_idle_options(flow: Any, parameters: dict[str, Any]) -> dict[str, Any]:
    """The parameters, less those of a method that is not in use."""
    unused = () if flow.variance_reduction else ("no_smoothing", "no_entropy")
    idle = (*unused, *(() if flow.resample_every else ("resample_moments",)))
    return {name: x for name, x in parameters.items() if name not in idle}


def work_on(study: Any, flow_of: Callable[[Any], Any], cells: Any, reading: Reading) -> Work:
    """The replica function of a flow's study, which is the same for flows of the same shape."""
    shapes = {name: getattr(study, name) for name in _SHAPES}
    fn = _replica_function(reading, cells=cells, **shapes, **stabilisation(study))
    changes = study.derivative and derivatives.changes_of(study, study.derivative, flow_of)
    return Work(fn, (flow_of(study), changes, *(getattr(study, name) for name in _TRACED)))


@contextmanager
def _without_grid_warnings() -> Iterator[None]:
    """A study gives those of a coarse grid as notes."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A (cell|step) is")
        yield


@cache
def _replica_function(reading: Reading, **shapes: Any) -> Callable[..., dict[str, Array]]:
    return partial(_replica, reading, shapes)


def _replica(
    reading: Reading,
    shapes: dict[str, Any],
    key: Array,
    flow: Any,
    changes: derivatives.Changes | None,
    *numbers: Any,
) -> dict[str, Array]:
    options = dict(zip(_TRACED, numbers, strict=True)) | shapes
    with _without_grid_warnings():
        if changes is None:
            run = dsmc.run(key, flow, **options)
            results = reading(flow, run)
        else:
            run, results = derivatives.with_derivatives(key, flow, options, changes, reading)
    return results | flow_results.tallies(run)
