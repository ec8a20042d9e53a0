"""Perlmutter's plate problem under any estimator, beside the deterministic solution."""

import dataclasses
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, ClassVar, Literal, get_args

import jax
import numpy as np
from jax import Array

from kacjax import diffusion
from kacjax.cache import programs
from kacjax.core import checks, random
from kacjax.diffusion.estimators import Estimator, Roulette, as_roulette
from kacjax.diffusion.gap import as_gap, is_resolved
from kacjax.diffusion.walk import MAX_FLIGHTS, batch_size
from kacjax.ensemble import failures, ledger
from kacjax.ensemble.estimate import timed_estimate
from kacjax.ensemble.runner import Seconds
from kacjax.ensemble.summary import Estimate
from kacjax.results import Aside, Axis, Outcome, Result, averaged
from kacjax.studies.base import Study

Name = Literal["analog", "next-event", "birth", "terms", "roulette", "learned"]
ESTIMATORS = get_args(Name)
_LABELS = {
    "flux": "net flux / emitted flux",
    "density": "density / emitted density",
    "forward": "forward flux / emitted flux",
    "backward": "backward flux / emitted flux",
}
_MAIN = ("flux", "density")
_MOST_ANALOG = 1_000_000
"""The largest analog run made only to compute the saving."""
_FEW_ARRIVALS = 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diffusion(Study):
    """Simulate rarefied diffusion between plates, and compare with the deterministic solution.

    Args:
        inverse_knudsen: The gap in mean free paths.
        positions: Where to score: fractions of the gap from the emitter, separated by commas.
        estimator: How a walk is sampled and scored. Only roulette and learned give the density
            a finite variance.
        terms: How many flights and collisions the estimator terms biases.
        threshold: The weight below which roulette is played.
        survival: The probability of surviving roulette.
        tune: Choose roulette's threshold and survival by a pilot run instead.
        max_flights: A longer walk fails, and is reported.
    """

    name: ClassVar[str] = "diffusion"
    smaller: ClassVar[str] = "fewer --replicas, or a smaller --inverse-knudsen"
    inverse_knudsen: float = 1.0
    positions: str = "0.25,0.5,0.75,1"
    estimator: Name = "learned"
    terms: float = 3
    threshold: float = 1e-3
    survival: float = 0.1
    tune: bool = False
    max_flights: float = MAX_FLIGHTS

    def default_precision(self) -> int:
        # Its error bars soon fall below what float32 rounding allows.
        return 64 if self.estimator == "learned" else 32

    def default_replicas(self) -> int:
        return 100_000

    def resolved(self) -> "Diffusion":
        checks.one_of("estimator", self.estimator, ESTIMATORS)
        inverse_knudsen, _, _ = as_gap(self.inverse_knudsen, self._fractions())
        is_resolved(inverse_knudsen, checks.float_dtype())
        # Every estimator accepts every flag, so that a script can loop over estimators.
        as_roulette(Roulette(self.threshold, self.survival))
        return dataclasses.replace(
            self,
            terms=checks.as_count("terms", self.terms),
            max_flights=checks.as_count("max_flights", self.max_flights, 1, MAX_FLIGHTS),
        )

    def parameters(self) -> dict[str, Any]:
        roulette = ("tune",) if self.tune else ("threshold", "survival")
        own: tuple[str, ...] = {"terms": ("terms",), "roulette": roulette}.get(self.estimator, ())
        own += ("max_flights",) if self.max_flights < MAX_FLIGHTS else ()
        gap = {"inverse_knudsen": self.inverse_knudsen, "positions": self._fractions().tolist()}
        return gap | {name: getattr(self, name) for name in ("estimator", *own)}

    def _fractions(self) -> np.ndarray:
        listed = self.positions.split(",") if isinstance(self.positions, str) else self.positions
        try:
            return np.atleast_1d(np.array(listed, float))
        except (TypeError, ValueError):
            problem = f"positions must be numbers separated by commas, got {self.positions!r}"
            raise ValueError(problem) from None

    def run(self, key: Array, replicas: int, devices: int | None) -> Outcome:
        """Run the pilot if there is one, the walks, and analog walks to compare their cost."""
        gap = float(self.inverse_knudsen), self._fractions()

        def average(key: Array, estimator: Estimator, count: int) -> tuple[Estimate, Seconds]:
            args = (*gap, estimator, float(self.max_flights))
            # A sweep may be resumed with more walks, and max_flights bounds a single walk.
            singly = ledger.OPEN.get() is not None or self.max_flights < MAX_FLIGHTS
            is_analog = not estimator.next_event
            walks = batch_size(count, gap[0]) if is_analog and not singly else 1
            batches, seconds = timed_estimate(
                _batch_of(walks), key, count // walks, args, devices=devices
            )
            of_one_walk = {name: walks * batches.variance[name] for name in (*_LABELS, "flights")}
            return batches._replace(variance=batches.variance | of_one_walk), seconds

        pilot_key, analog_key = _other_keys(key)
        estimator, pilot = self._estimator(pilot_key, *gap)
        estimate, own = average(key, estimator, replicas)
        seconds = Seconds(pilot.compile + own.compile, pilot.run + own.run)
        analog, baseline = estimate, seconds
        if self.estimator != "analog":
            analog, baseline = average(analog_key, Estimator(), min(replicas, _MOST_ANALOG))

        # A control variate's error bars also carry its allowance for rounding.
        allowances = estimator.rounding._asdict()
        widened = {name: np.hypot(estimate.stderr[name], allowances[name]) for name in _LABELS}
        results = self.results(estimate._replace(stderr=estimate.stderr | widened))
        notes = [failures.describe(estimate.statuses)] if estimate.failed else []
        results |= _efficiency(results, seconds.run, analog, baseline.run)
        if self.tune and estimator.roulette is not None:
            results |= {
                name: Result(value, label=f"tuned {name}")
                for name, value in estimator.roulette._asdict().items()
            }
        if not estimator.finite_variance:
            notes.append(
                "The density's variance is infinite under this estimator, so its error bar is "
                "optimistic. Under roulette and learned it is finite."
            )
        if (arrivals := replicas * results["flux"].exact[0]) < _FEW_ARRIVALS:
            notes.append(
                f"Only about {arrivals:.2g} walks cross the gap, too few to trust the error bars."
            )
        turned = replicas * (1 - results["flux"].exact[0])
        if turned < _FEW_ARRIVALS and not _forces_a_collision(estimator):
            notes.append(
                f"Only about {turned:.2g} walks turn back, too few to trust the error bars. "
                "The estimators terms, roulette and learned make every walk collide."
            )
        return Outcome(results, seconds, estimate.status, estimate.failed, tuple(notes))

    def _estimator(self, key: Array, *gap: Any) -> tuple[Estimator, Seconds]:
        if self.estimator == "learned":
            return _timed(diffusion.learn, key, *gap)
        roulette, seconds = Roulette(self.threshold, self.survival), Seconds(0, 0)
        if self.estimator == "roulette" and self.tune:
            roulette, seconds = _timed(diffusion.tune_roulette, key, *gap)
        return Estimator.named(self.estimator, terms=float(self.terms), roulette=roulette), seconds

    def results(self, estimate: Estimate) -> dict[str, Result]:
        exact = diffusion.solve(self.inverse_knudsen, self._fractions())
        _, high = estimate.interval(0.95)
        results = {
            name: averaged(
                estimate,
                name,
                exact=getattr(exact, name),
                label=label,
                axis=Axis("position", self._fractions()),
                extra={
                    "ci95": high[name] - estimate.mean[name],
                    "std": estimate.variance[name] ** 0.5,
                },
                in_table=name in _MAIN,
            )
            for name, label in _LABELS.items()
        }
        flights = averaged(estimate, "flights", label="flights in a walk", in_table=False)
        return results | {"flights": flights}

    def heading(self) -> list[str]:
        gap = f"1 / Kn = {self.inverse_knudsen:g}"
        return ["Diffusion between plates", gap, f"{self.estimator} estimator"]

    def table(self, results: dict[str, Result]) -> dict[str, Result]:
        return {name: x._replace(extra=None) for name, x in super().table(results).items()}

    def notes(self) -> list[str]:
        return [
            Aside(
                "The 95% limits are value +- ci95, and std is one walk's. merit is 1 / (stderr^2 x "
                "seconds), and saving the percent of analog's time saved at equal error, any pilot "
                "included. Both are rough: they rest on timings and on analog's sample variance."
            )
        ]


def _replica(
    key: Array,
    inverse_knudsen: Array,
    fractions: Array,
    estimator: Estimator,
    limit: Array,
    walks: int = 1,
) -> dict[str, Array]:
    scores = diffusion.walk(
        key, inverse_knudsen, fractions, estimator, walks=walks, max_flights=limit
    )
    outputs = {name: getattr(scores, name) for name in (*_LABELS, "flights", "status")}
    return outputs if walks == 1 else outputs | {"flights": scores.flights / walks}


@cache
def _batch_of(walks: int) -> Callable[..., dict[str, Array]]:
    """One function for each size, so that it is compiled once."""
    return _replica if walks == 1 else partial(_replica, walks=walks)


def _other_keys(key: Array) -> list[Array]:
    """Two keys from a stream apart from the replicas', which have the keys fold_in(key, i)."""
    words = jax.device_get(programs.call(_words_of_other_keys, key))
    return [jax.random.wrap_key_data(x, impl="threefry2x32") for x in words]


@jax.jit
def _words_of_other_keys(key: Array) -> list[Array]:
    """One program, which loads faster than its twenty operations would one by one."""
    apart = random.key_of(random.bits(random.seed_of(key), 0, 0))
    return [jax.random.key_data(x) for x in random.split(apart)]


def _forces_a_collision(estimator: Estimator) -> bool:
    return estimator.importance is not None or bool(estimator.survival_bias)


def _timed(pilot: Callable[..., Any], *args: Any) -> tuple[Any, Seconds]:
    began = time.perf_counter()
    compiled = programs.compiled(jax.jit(pilot), (), args)
    ready = time.perf_counter()
    # On the host, so that the result is not tied to one device.
    result = jax.device_get(compiled(*args))
    return result, Seconds(ready - began, time.perf_counter() - ready)


def _efficiency(
    results: dict[str, Result], seconds: float, analog: Estimate, analog_seconds: float
) -> dict[str, Result]:
    """The figure of merit, and the percent saving (17), where the variances define them."""
    figures = {}
    for name in _MAIN:
        axis, cost = results[name].axis, results[name].stderr ** 2 * seconds
        analog_cost = analog.stderr[name] ** 2 * analog_seconds
        merit = 1 / np.where(cost > 0, cost, np.nan)
        saving = 100 * (1 - cost / np.where(analog_cost > 0, analog_cost, np.nan))
        shown: Any = {"axis": axis, "in_table": False, "in_figure": False, "is_detail": True}
        figures[f"{name}_merit"] = Result(merit, label=f"merit of {name}", unit="1/s", **shown)
        figures[f"{name}_saving"] = Result(saving, label=f"saving on {name}", unit="%", **shown)
    return figures
