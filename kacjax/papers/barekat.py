"""Barekat and Caflisch's Figures 3 and 4, and the numbers of their section 5.5."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kacjax.ensemble.summary import Estimate
from kacjax.papers.findings import Cause, Experiment, Row, Section, mean_row, panels
from kacjax.studies.recombination import Recombination

CITATION = "F. Barekat and R. Caflisch, Simulation with fluctuating and singular rates"
RUNS = 5
"""How many the paper averages."""
RESETS = {10**2: 0, 10**3: 0, 10**4: 0, 10**5: 3.7, 10**6: 53.1}
"""Mean resets of the table, by the number of events."""
STATIONARY = 5999.8
AFTER_A_MILLION = {"reduced-rejection": 5994.59, "rejection": 5996.35}
EXPONENTS = {"reduced-rejection": 1.0, "rejection": 1.5}
"""Of the time against the number of events, from 1e4 on."""
_HALF = (
    "The printed counts are about half of what the paper's rule gives with its M = 4000. When L "
    "fills does not depend on the sampler, and a separate NumPy count of it gave 106 to 108 in a "
    "million events. Neither 3.7 nor 53.1 can be a mean of five whole numbers, but twice each can."
)


def _simulate(
    experiment: Experiment, study: Recombination, replicas: int
) -> tuple[Estimate, float]:
    fn, args, _ = study.resolved().work()
    return experiment.timed(fn, replicas, *args)


def _beside(label: str, result: Estimate, name: str, published: float | None, **more: Any) -> Row:
    error = (result.variance[name] / RUNS) ** 0.5
    return mean_row(label, result, name, published=published, published_stderr=error, **more)


def _resets(label: str, result: Estimate, printed: float) -> Row:
    """A printed count that is not 0 is half of a mean of the paper's few runs."""
    error = (result.variance["resets"] / RUNS) ** 0.5
    why = Cause(_HALF, printed, printed, error) if printed else None
    return _beside(f"{label}: resets", result, "resets", printed, why=why)


def proposition(experiment: Experiment) -> Iterator[Section]:
    study = Recombination(sampler="reduced-rejection").resolved()
    result, _ = _simulate(experiment, study, experiment.size(32, 128))
    rows = [
        mean_row(
            found.label,
            result,
            name,
            exact=found.exact,
            published=STATIONARY if name == "sum_x" else None,
        )
        for name, found in study.results(result).items()
        if found.exact is not None
    ]
    text = (
        "N = 10,000 and α = 0.5, by Reduced Rejection, after 10 N events of burn-in. The "
        "proposition is about averages over events between distinct particles."
    )
    yield Section("Proposition 5.2: the stationary means", text, rows)


def figures_3_and_4(experiment: Experiment) -> Iterator[Section]:
    figure, (averages, costs) = panels(2)
    means, resets, slopes = [], [], []
    samplers: dict[Any, tuple[int, int]] = {
        "reduced-rejection": (experiment.size(12, 64), 10**6),
        "rejection": experiment.size((8, 10**5), (8, 10**6)),
    }
    for sampler, (replicas, most) in samplers.items():
        points: list[tuple[float, ...]] = []
        for events in (n for n in RESETS if n <= most):
            study = Recombination(sampler=sampler, events=events, burn_in=0)
            if not points:  # a first call also pays for loading the program
                _simulate(experiment, study, replicas)
            result, seconds = _simulate(experiment, study, replicas)
            published = AFTER_A_MILLION[sampler] if events == 10**6 else None
            label = f"{sampler}, {events:,} events"
            means.append(_beside(f"{label}: mean of Σx", result, "sum_x", published))
            if sampler == "reduced-rejection":
                resets.append(_resets(label, result, RESETS[events]))
            mean = result.mean["sum_x"]
            points.append((events, mean, result.interval()[1]["sum_x"] - mean, seconds))
        counts, values, limits, times = np.transpose(points)
        averages.errorbar(counts, values, limits, fmt="o-", ms=4, capsize=3, label=sampler)
        costs.loglog(counts, times, "o-", ms=4)
        slope = np.polyfit(np.log(counts[2:]), np.log(times[2:]), 1)[0]
        label = f"{sampler}: exponent of the time, from 10,000 events"
        slopes.append(Row(label, slope, published=EXPONENTS[sampler], comparable=False))
    averages.axhline(STATIONARY, color="k", ls="--", lw=1, label="Proposition 5.2")
    averages.set(title="Figure 3", xscale="log", xlabel="events", ylabel="mean of Σx, 95% limits")
    averages.legend(frameon=False, loc="lower right")
    costs.set(title="Figure 4", xlabel="events", ylabel="time for one run [s]")
    text = (
        "As in the paper, runs start from uniform states with no burn-in, so their means approach "
        "the stationary one from below. Times vary with the machine's load, and are not judged."
    )
    text += experiment.size(" The quick run stops plain rejection at 100,000 events.", "")
    yield Section("Figures 3 and 4: convergence and cost", text, means + resets + slopes, figure)


PARTS = (proposition, figures_3_and_4)
