"""The singular pair process from uniform states, beside Proposition 5.2."""

import dataclasses
from functools import cache, partial
from typing import Any, ClassVar, Literal

from jax import Array

from kacjax import jump, sampling
from kacjax.core import checks, random
from kacjax.ensemble.forecast import Workload
from kacjax.ensemble.summary import Estimate
from kacjax.results import Result, averaged
from kacjax.sampling.dynamic import MAX_WEIGHTS
from kacjax.studies.base import Study, Work

_MOVES_AN_EVENT = 10
_RELAXATION_EVENTS = 10
"""For each particle. The bias left is below 1e-5 of the mean."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recombination(Study):
    """Simulate the pair process with singular rates x^-alpha, beside its exact averages.

    Args:
        particles: N, at least 2.
        alpha: The exponent, from 0 up to but not including 1.
        events: How many interactions each replica averages over.
        burn_in: How many it runs first (default 10 N).
        sampler: How the particles are drawn.
    """

    name: ClassVar[str] = "recombination"
    smaller: ClassVar[str] = "fewer --replicas, --events or --particles"
    particles: float = 10_000
    alpha: float = 0.5
    events: float = 100_000
    burn_in: float | None = None
    sampler: Literal["rejection", "reduced-rejection", "tree", "wide-tree"] = "tree"

    def default_replicas(self) -> int:
        return 64

    def resolved(self) -> "Recombination":
        size = checks.as_count("particles", self.particles, 2, MAX_WEIGHTS - 1)
        checks.require("alpha", self.alpha, "at least 0 and below 1", lambda a: (a >= 0) & (a < 1))
        burn_in = _RELAXATION_EVENTS * size if self.burn_in is None else self.burn_in
        events, burn_in = (
            checks.as_count("events", self.events),
            checks.as_count("burn_in", burn_in),
        )
        return dataclasses.replace(self, particles=size, events=events, burn_in=burn_in)

    def work(self) -> Work:
        one = _replica_function(self.particles, self.sampler)
        return Work(one, (self.alpha, self.events, self.burn_in))

    def workload(self) -> Workload:
        events, burn_in = self.events, self.burn_in or 0

        def shortened(share: float) -> tuple[Any, float]:
            return (self.alpha, int(share * events), int(share * burn_in)), share

        return Workload(_MOVES_AN_EVENT * (1 + events + burn_in), shortened)

    def heading(self) -> list[str]:
        return ["Pair process", f"N = {self.particles:g}", f"alpha = {self.alpha:g}"]

    def results(self, estimate: Estimate) -> dict[str, Result]:
        results = {}
        for name, power in (("sum_x", 1), ("sum_x2", 2)):
            # Between events the density of x is x^alpha; just after one, two states are uniform.
            each = (self.alpha + 1) / (self.alpha + 1 + power)
            exact = each * (self.particles - 2) + 2 / (power + 1)
            label = "sum of x" if power == 1 else f"sum of x^{power}"
            results[name] = averaged(
                estimate, name, exact=exact, label=f"{label}, mean over events"
            )
            results[f"time_{name}"] = averaged(
                estimate,
                f"time_{name}",
                exact=each * self.particles,
                label=f"{label}, mean over time",
            )
        if self.sampler == "reduced-rejection":
            results["resets"] = averaged(estimate, "resets", label="table resets", in_table=False)
        return results

    def notes(self) -> list[str]:
        if (self.burn_in or 0) >= _RELAXATION_EVENTS * self.particles:
            return []
        return ["The exact values are stationary ones; a burn-in below 10 N leaves a bias."]


@cache
def _replica_function(size: int, sampler: str) -> Any:
    return partial(_replica, size, sampler)


def _replica(
    size: int, sampler: str, key: Array, alpha: Array, events: Array, burn_in: Array
) -> dict[str, Array]:
    start, key = random.split(key)
    x = sampling.random_points(start, size)
    run = jump.recombination(key, x, events, alpha=alpha, burn_in=burn_in, sampler=sampler)
    names = ("sum_x", "sum_x2", "time_sum_x", "time_sum_x2", "resets", "status")
    values = (*run.event_average, *run.time_average, run.resets, run.status)
    return dict(zip(names, values, strict=True))
