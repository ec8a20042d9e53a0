"""Perlmutter's Table I and Figures 2 and 3."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from kacjax import diffusion
from kacjax.diffusion import Estimator
from kacjax.ensemble.summary import Estimate
from kacjax.papers.findings import Cause, Experiment, Row, Section, mean_row, panels

CITATION = (
    "M. Perlmutter, Monte Carlo analysis of rarefied-gas diffusion including variance reduction "
    "using the theory of Markov random walks (NASA Lewis, 1973)"
)
WALKS = 10_000
ESTIMATORS = {
    "analog": Estimator.named("analog"),
    "next event": Estimator.named("next-event"),
    "birth bias": Estimator.named("birth"),
    "+1 term": Estimator.named("terms", terms=1),
    "+3 terms": Estimator.named("terms", terms=3),
    "roulette": Estimator.named("roulette"),
}
TABLE_I = {
    0.1: (
        (0.848, 0.844, 0.845, 0.850, 0.855, 0.854),
        (0.923, 0.867, 0.741, 0.1568, 0.116, 0.115),
        (0.13, 0.15, 0.12, 0.42, 0.64, 0.61),
        (0, -1.8, 40.5, 90.6, 92.2, 92.7),
    ),
    1.0: (
        (0.4914, 0.4881, 0.4881, 0.4958, 0.487, 0.491),
        (0.7494, 0.7188, 0.7185, 0.5728, 0.336, 0.259),
        (0.31, 0.35, 0.32, 0.59, 0.95, 2.33),
        (0, -3.8, 5.1, -11.2, 38.4, 10.2),
    ),
    10.0: (
        (0.1202, 0.11965, 0.11965, 0.1171, 0.1195, 0.1172),
        (0.578, 0.527, 0.527, 0.463, 0.402, 0.244),
        (2.14, 2.33, 2.31, 2.48, 3.22, 13.97),
        (0, 9.49, 10.2, 25.6, 27.2, -16.3),
    ),
    50.0: (
        (0.0261, 0.0263, 0.0263, 0.0263, 0.0246, 0.0245),
        (0.224, 0.238, 0.238, 0.2759, 0.183, 0.163),
        (10.78, 11.61, 11.60, 11.34, 14.17, 39.50),
        (0, -21.6, -21.5, -59.6, 12.27, -106.1),
    ),
}
"""For each l, by estimator: densities, standard deviations, times a walk and percent savings."""
_MICROSECONDS = 6000
"""In the table's unit of time, 1e-4 minutes."""
_ROUNDING = 5e-4
_SEPARATE_DEVIATION, _SEPARATE_WALKS = {50.0: 0.1275}, 200_000
"""Roulette's standard deviation by a separate NumPy program, where the paper has another."""


def _walk(key: Array, width: Array, positions: Array, estimator: Estimator) -> dict[str, Array]:
    scores = diffusion.walk(key, width, positions, estimator)
    powers = {f"density{n}": scores.density**n for n in (2, 3, 4)}
    return {"flux": scores.flux, "density": scores.density, "status": scores.status} | powers


def _deviation(label: str, result: Estimate, finite: bool, published: float, width: float) -> Row:
    """One walk's standard deviation. If it is finite, its error follows from the fourth moment."""
    variance = float(result.variance["density"])
    if not finite:
        return Row(label, variance**0.5, published=published, comparable=False)
    m1, m2, m3, m4 = (result.mean[f"density{n}"] for n in ("", 2, 3, 4))
    fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    spread = ((fourth - variance**2) / (4 * variance)) ** 0.5
    why = None
    if separate := _SEPARATE_DEVIATION.get(width):
        text = (
            "The paper's algorithm does not give this entry: a separate NumPy program of it gives "
            f"{separate} in {_SEPARATE_WALKS:,} walks. It may be a misprint, or one rare large "
            "score."
        )
        why = Cause(text, separate - published, separate - published, spread / _SEPARATE_WALKS**0.5)
    return Row(
        label,
        variance**0.5,
        spread / result.replicas**0.5,
        published=published,
        published_stderr=spread / WALKS**0.5,
        published_tolerance=_ROUNDING,
        why=why,
    )


def table_1(experiment: Experiment) -> Iterator[Section]:
    # The estimators of finite variance are the dearest, and need the fewest walks.
    few, many = experiment.size((80_000, 300_000), (1_000_000, 2_000_000))
    densities, deviations, times, savings = [], [], [], []
    for width, columns in TABLE_I.items():
        exact, costs = float(diffusion.solve(width).density), {}
        for (name, estimator), *printed in zip(ESTIMATORS.items(), *columns, strict=True):
            density, deviation, duration, saving = printed
            walks = few if estimator.finite_variance else many
            result, seconds = experiment.timed(_walk, walks, width, 1.0, estimator)
            label, costs[name] = f"l = {width:g}, {name}", seconds * result.variance["density"]
            paper = {"published": density, "published_stderr": deviation / WALKS**0.5}
            densities.append(mean_row(label, result, "density", exact=exact, **paper))
            deviations.append(
                _deviation(label, result, estimator.finite_variance, deviation, width)
            )
            theirs = duration * _MICROSECONDS
            times.append(Row(f"{label}: µs", 1e6 * seconds, published=theirs, comparable=False))
            if name != "analog":
                ours = 100 * (1 - costs[name] / costs["analog"])
                savings.append(Row(f"{label}: % saved", ours, published=saving, comparable=False))
        learned = diffusion.learn(experiment.key(), width)
        result = experiment.estimate(_walk, few // 2, width, 1.0, learned)
        label = f"l = {width:g}, learned"
        densities.append(mean_row(label, result, "density", exact=exact))
        deviations.append(Row(label, result.variance["density"] ** 0.5))
    text = (
        f"{many:,} walks a row, {few:,} with roulette and {few // 2:,} with learning, against the "
        f"paper's {WALKS:,}. Exact values are by discrete ordinates. The learned control variate "
        "is not in the paper, which only proposes learning."
    )
    yield Section("Table I: the density at the absorbing wall", text, densities)
    text = (
        "The score 1 / (√π |v|) has infinite variance unless every event is averaged over "
        "velocity. So only roulette's figure can be compared: the others grow with the sample, "
        "and jump between seeds."
    )
    yield Section("Table I: one walk's standard deviation", text, deviations)
    text = (
        "The time of a walk, and the time saved against analog at equal error. Both depend on "
        "the computer, and the saving rests on variances that do not settle."
    )
    yield Section("Table I: times and savings", text, times + savings)


def figures_2_and_3(experiment: Experiment) -> Iterator[Section]:
    figure, (left, right) = panels(2)
    (analog, roulette), rows = experiment.size((200_000, 20_000), (1_000_000, 200_000)), []
    style: dict[str, Any] = {"fmt": "o", "ms": 3, "capsize": 2}
    widths = np.geomspace(0.01, 100, 49)
    fluxes = [float(diffusion.solve(width).flux) for width in widths]
    left.plot(widths, fluxes, "k", lw=1, label="deterministic")
    for width, exact in zip(widths[::4].tolist(), fluxes[::4], strict=True):
        result = experiment.estimate(_walk, analog, width, 1.0, ESTIMATORS["analog"])
        rows.append(mean_row(f"flux, l = {width:.3g}", result, "flux", exact=exact))
    values, limits = np.transpose([(row.value, 1.96 * row.stderr) for row in rows])
    left.errorbar(widths[::4], values, limits, label="analog, 95% limits", **style)
    left.set(xscale="log", xlabel="inverse Knudsen number $l$", ylabel="flux / emitted flux")
    left.set(title="Figure 2", ylim=(0, 1.02))
    left.legend(frameon=False)

    fine, positions = np.linspace(0, 1, 401), np.linspace(0, 1, 11)
    for width in TABLE_I:
        result = experiment.estimate(_walk, roulette, width, positions, ESTIMATORS["roulette"])
        mean, stderr = result.mean["density"], result.stderr["density"]
        profile = np.asarray(diffusion.solve(width, fine).density)
        style["color"] = right.plot(fine, profile, lw=1)[0].get_color()
        right.errorbar(positions, mean, 1.96 * stderr, label=f"$l$ = {width:g}", **style)
        for n in (0, 5, 9):
            label = f"density, l = {width:g}, z / l = {positions[n]:g}"
            rows.append(Row(label, mean[n], stderr[n], exact=float(profile[40 * n])))
    right.set(xlabel="position $z / l$", ylabel="density / emitted density", ylim=(0, 2.1))
    right.set_title("Figure 3")
    right.legend(frameon=False, title="roulette, 95% limits")
    text = (
        f"{analog:,} walks for each flux, and {roulette:,} for each profile. The paper prints only "
        "the curves. Every flux is checked, and three of each profile's eleven points."
    )
    yield Section("Figures 2 and 3: flux and density across the gap", text, rows, figure)


PARTS = (table_1, figures_2_and_3)
