"""Corcoran, Jennings and VaughanMiller's Figures 1 to 5 and 9. The others are sketches."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes

from kacjax import kac, stats
from kacjax.core import random
from kacjax.ensemble.summary import Estimate
from kacjax.papers.findings import Cause, Experiment, Row, Section, mean_row, panels
from kacjax.studies.kac import Kac, Method

CITATION = (
    "J. N. Corcoran, D. Jennings and P. VaughanMiller, Perfect and ε-perfect simulation methods "
    "for the one dimensional Kac equation (2016)"
)
TIME, SAMPLES = 2.0, 100_000
FIGURE_1 = {0.01: 0.0187, 1.0: 0.0482}
"""The published distance of Nanbu's method at N = 5, for each time step."""
COUPLING_MEAN, COUPLING_RANGE = 948.2, (422, 1811)

_EDGES = np.linspace(-6, 6, 121)
_TAIL = np.linspace(3, 4.5, 16)
_STEP_EDGES = np.arange(0, 8001, 25)
_BINS = (
    "The paper gives no bin width. Ours is 0.1, which puts the distance of 100,000 exact samples "
    "just under 0.01, where the paper has it."
)
_IN_PLACE = Cause(
    "With our bins, a separate NumPy program of the printed algorithm gives 0.03954 ± 0.00014. It "
    "gives 0.0490 ± 0.0003, close to the paper's, if each particle is updated in place, so that it "
    "may meet a partner's new velocity. The paper's program may have done that.",
    least=0.03954 - FIGURE_1[1.0],
    most=0.03954 - FIGURE_1[1.0],
    stderr=0.00014,
)
_LONGER_COUPLING = Cause(
    "The printed algorithm does not give the printed time. Its corners close in by a factor e in "
    "about 4N steps, so ε = 1e-6 takes about 4N log(√E / ε), or 3200; 60 runs of a separate "
    "program of it took 3181 ± 21. Our stopping rule, which bounds every start, may add 5%.",
    least=3181 - COUPLING_MEAN,
    most=1.05 * 3181 - COUPLING_MEAN,
    stderr=21,
)


class _Sample(NamedTuple):
    """Histograms of particle 1: the first of them, and their mean distance from (8)."""

    histogram: stats.Histogram
    distance: float
    stderr: float
    floor: float
    v4: Row


@jax.jit
def _distance(histogram: stats.Histogram) -> stats.Distance:
    return stats.total_variation(histogram, partial(kac.krook_wu_cdf, t=TIME))


def _estimate(experiment: Experiment, study: Kac, replicas: int, **bins: Any) -> Estimate:
    fn, args, _ = study.resolved().work()
    return experiment.estimate(fn, replicas, *args, bins={"v": _EDGES} | bins)


def _sample(experiment: Experiment, label: str, **parameters: Any) -> _Sample:
    study, repeats = Kac(time=TIME, **parameters), experiment.size(1, 8)
    with jax.enable_x64(False):
        estimates = [_estimate(experiment, study, SAMPLES) for _ in range(repeats)]
    histograms = [jax.tree.map(np.float64, each.histogram["v"]) for each in estimates]
    distance, floor = np.mean([_distance(each) for each in histograms], axis=0)
    mean, variance = np.mean([(e.mean["v4"], e.variance["v4"]) for e in estimates], axis=0)
    count = SAMPLES * repeats
    v4 = Row(f"{label}: mean of v⁴", mean, (variance / count) ** 0.5, exact=study._fourth_moment())
    # The distance is the error in the share of samples in one set, whose variance is under 1/4n.
    return _Sample(histograms[0], distance, 0.5 / count**0.5, floor, v4)


def _draw(ax: Axes, histogram: stats.Histogram, time: float, title: str) -> None:
    ax.stairs(histogram.density, _EDGES, fill=True, color="C0", alpha=0.5, label="sampled")
    v = np.linspace(-6, 6, 481)
    ax.plot(v, kac.krook_wu_density(v, time), "k", lw=1, label="exact, N = ∞")
    ax.set(title=title, xlabel="velocity of particle 1", ylabel="density")
    ax.legend(frameon=False)


def _curve(ax: Axes, x: Any, samples: list[_Sample], label: str) -> None:
    distances, limits = np.transpose([(each.distance, 1.96 * each.stderr) for each in samples])
    ax.errorbar(x, distances, limits, fmt="o-", ms=4, capsize=2, label=label)


def figure_1(experiment: Experiment) -> Iterator[Section]:
    figure, axes = panels(2, sharey=True)
    rows = []
    for ax, (dt, published) in zip(axes, FIGURE_1.items(), strict=True):
        sample = _sample(experiment, f"dt = {dt:g}", method="nanbu", particles=5, dt=dt)
        _draw(ax, sample.histogram, TIME, f"dt = {dt:g}")
        distance = Row(
            f"dt = {dt:g}: total-variation distance",
            sample.distance,
            sample.stderr,
            published=published,
            published_stderr=0.5 / SAMPLES**0.5,
            why=_IN_PLACE if dt == 1 else None,
        )
        rows += [distance, sample.v4]
    text = f"Particle 1 of 5 at t = 2. {_BINS} Exact moments are the method's own, at its N and dt."
    yield Section("Figure 1: Nanbu's method with a short and a long step", text, rows, figure)


def figures_2_to_4(experiment: Experiment) -> Iterator[Section]:
    sizes, halvings = experiment.size((5, 10, 50), (5, 10, 50, 100)), range(1, 8)
    nanbu = {
        n: [
            _sample(
                experiment, f"Nanbu, N = {n}, k = {k}", method="nanbu", particles=n, dt=TIME / 2**k
            )
            for k in halvings
        ]
        for n in sizes
    }
    methods = {"Nanbu": [nanbu[n][-1] for n in sizes]} | {
        name: [
            _sample(experiment, f"{name}, N = {n}", method=name.lower(), particles=n) for n in sizes
        ]
        for name in ("Bird", "Poisson")
    }
    figure, (left, right) = panels(2)
    for n in sizes:
        _curve(left, halvings, nanbu[n], f"N = {n}")
    for name, samples in methods.items():
        _curve(right, sizes, samples, name)
    left.set(title="Figure 2: Nanbu", xlabel="k, where dt = 2 / 2$^k$")
    right.set(title="Figure 3", xlabel="particles N", xscale="log")
    right.set_xticks(sizes, map(str, sizes))
    right.minorticks_off()
    for ax in (left, right):
        ax.axhline(nanbu[5][0].floor, color="k", lw=1, ls="--", label="exact samples")
        ax.set_ylabel("distance, with 95% limits")
        ax.legend(frameon=False)
    rows = []
    for name, samples in methods.items():
        for n, sample in zip(sizes, samples, strict=True):
            rows += [Row(f"{name}, N = {n}: distance", sample.distance, sample.stderr), sample.v4]
    rows += [sample.v4 for n in sizes for sample in nanbu[n][:-1]]
    text = (
        "Total-variation distance of 100,000 samples from the solution at N = ∞, averaged over "
        f"{experiment.size('one run', '8 runs')} where the paper has 100. It prints only curves, "
        "and ranks Poisson first at small N. Its Poisson algorithm collides the other particles at "
        "rate λ(N − 1)/2; ours has the master equation's λ(N − 2)/2, so the order may differ. "
        "No exact distance is known, so each point is checked by its sample's fourth moment."
    )
    yield Section("Figures 2 and 3: distance against time step and N", text, rows, figure)

    figure, axes = panels(2, sharey=True)
    for ax, name in zip(axes, ("Bird", "Poisson"), strict=True):
        _draw(ax, methods[name][sizes.index(50)].histogram, TIME, name)
    text = "100,000 samples at t = 2. Only their fourth moments are checked, in the table above."
    yield Section("Figure 4: Bird and Poisson at N = 50", text, (), figure)


def _tail(method: Callable[..., kac.Ensemble], key: Array) -> dict[str, Array]:
    start, key = random.split(key)
    run = method(key, kac.krook_wu_sample(start, 1000), TIME)
    above = jnp.mean(run.velocities > _TAIL[:, None], axis=1)
    density = -jnp.diff(above) / np.diff(_TAIL)
    v4 = jnp.mean(run.velocities**4)
    return {"density": density, "above": above[0], "v4": v4, "status": run.status}


def figure_5(experiment: Experiment) -> Iterator[Section]:
    figure, axes = panels(2, sharey=True)
    levels, rows = np.asarray(kac.krook_wu_cdf(_TAIL, TIME)), []
    methods: dict[Method, Any] = {"bird": kac.bird, "poisson": kac.poisson}
    for ax, (method, simulate) in zip(axes, methods.items(), strict=True):
        with jax.enable_x64(False):
            result = experiment.estimate(partial(_tail, simulate), experiment.size(30_000, 300_000))
        name, centres = method.capitalize(), (_TAIL[1:] + _TAIL[:-1]) / 2
        ax.stairs(
            np.diff(levels) / np.diff(_TAIL), _TAIL, baseline=None, color="k", label="exact, N = ∞"
        )
        limits = 1.96 * result.stderr["density"]
        ax.errorbar(centres, result.mean["density"], limits, fmt=".", label="sampled, 95% limits")
        ax.set(title=name, xlabel="velocity", ylabel="density", yscale="log")
        ax.legend(frameon=False)
        exact = Kac(method=method, particles=1000, time=TIME)._fourth_moment()
        rows += [
            mean_row(f"{name}: probability of v > 3", result, "above"),
            mean_row(f"{name}: mean of v⁴", result, "v4", exact=exact),
        ]
    text = (
        "All 1000 particles have the law of particle 1, so all are counted. At N = ∞ the "
        f"probability of v > 3 is {1 - levels[0]:.6f}. The paper judges Poisson's tail the better "
        "by eye, and prints no number. No exact tail is known at N = 1000, so it is not checked."
    )
    yield Section("Figure 5: the upper tail at N = 1000", text, rows, figure)


def figure_9(experiment: Experiment) -> Iterator[Section]:
    study = Kac(method="perfect", particles=50, eps=1e-6)
    result = _estimate(
        experiment, study, experiment.size(30_000, SAMPLES), coupling_steps=_STEP_EDGES
    )
    figure, (left, right) = panels(2)
    _draw(left, result.histogram["v"], math.inf, "Figure 9")
    right.stairs(result.histogram["coupling_steps"].density, _STEP_EDGES, fill=True, label="ours")
    right.axvspan(*COUPLING_RANGE, color="C1", alpha=0.2, label="published range")
    right.axvline(COUPLING_MEAN, color="C1", label="published mean")
    right.set(xlabel="coupling time [steps]", ylabel="density", xlim=(0, 6000))
    right.legend(frameon=False)
    coupling = mean_row(
        "mean coupling time",
        result,
        "coupling_steps",
        published=COUPLING_MEAN,
        published_stderr=(result.variance["coupling_steps"] / SAMPLES) ** 0.5,
        why=_LONGER_COUPLING,
    )
    rows = [coupling, mean_row("mean of v⁴", result, "v4", exact=study._fourth_moment())]
    text = "N = 50 and ε = 1e-6. The energy is 1.5 N, as the limit (9) needs, and not N."
    yield Section("Figure 9: the ε-perfect sampler", text, rows, figure)


PARTS = (figure_1, figures_2_to_4, figure_5, figure_9)
