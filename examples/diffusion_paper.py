"""Perlmutter's Table I and Figures 2 and 3. Usage: diffusion_paper.py FIGURE.png [WALKS]"""

import sys
import time
from pathlib import Path

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import kacjax as kj
from kacjax.diffusion import Estimator

ROWS = {
    "analog": Estimator.named("analog"),
    "next event": Estimator.named("next-event"),
    "birth bias": Estimator.named("birth"),
    "+1 term": Estimator.named("terms", terms=1),
    "+3 terms": Estimator.named("terms", terms=3),
    "roulette": Estimator.named("roulette"),
}
# As printed, for each l: the rows' densities, standard deviations and percent savings.
PAPER = {
    0.1: (
        (0.848, 0.844, 0.845, 0.850, 0.855, 0.854),
        (0.923, 0.867, 0.741, 0.1568, 0.116, 0.115),
        (0, -1.8, 40.5, 90.6, 92.2, 92.7),
    ),
    1.0: (
        (0.4914, 0.4881, 0.4881, 0.4958, 0.487, 0.491),
        (0.7494, 0.7188, 0.7185, 0.5728, 0.336, 0.259),
        (0, -3.8, 5.1, -11.2, 38.4, 10.2),
    ),
    10.0: (
        (0.1202, 0.11965, 0.11965, 0.1171, 0.1195, 0.1172),
        (0.578, 0.527, 0.527, 0.463, 0.402, 0.244),
        (0, 9.49, 10.2, 25.6, 27.2, -16.3),
    ),
    50.0: (
        (0.0261, 0.0263, 0.0263, 0.0263, 0.0246, 0.0245),
        (0.224, 0.238, 0.238, 0.2759, 0.183, 0.163),
        (0, -21.6, -21.5, -59.6, 12.27, -106.1),
    ),
}
PAPER_WALKS = 10_000


def one(key: jax.Array, width: float, positions: np.ndarray, estimator: Estimator) -> object:
    return kj.diffusion.walk(key, width, positions, estimator)


def table(key: jax.Array, walks: int) -> None:
    print(f"Table I: the density at the absorbing wall, from {walks:,} walks a row.")
    print(f"The paper's values, from {PAPER_WALKS:,}, are in brackets.")
    for width, printed in PAPER.items():
        print(f"\nl = {width:g}, exact {kj.diffusion.solve(width).density:.6f}")
        print(f"{'':12}{'density':>21}{'':10}{'std':>8}{'':9}{'flights':>8}{'saving %':>10}")
        theirs = dict(zip(ROWS, zip(*printed, strict=True), strict=True))
        costs = {}
        for name in (*ROWS, "learned"):
            # The first, short run compiles. The second is timed, with its pilot.
            for count in (walks // 10, walks):
                key, pilot, main = jax.random.split(key, 3)
                began = time.perf_counter()
                estimator = ROWS.get(name) or kj.diffusion.learn(pilot, width)
                result = kj.estimate(one, main, count, args=(width, 1.0, estimator))
                costs[name] = (time.perf_counter() - began) * result.variance.density
            paper = [f" [{x:g}]" for x in theirs[name]] if name in theirs else [""] * 3
            print(
                f"{name:12}{result.mean.density:9.6f} +- {result.stderr.density:.6f}{paper[0]:10}"
                f"{result.variance.density**0.5:8.4f}{paper[1]:9}{result.mean.flights:8.1f}"
                f"{100 * (1 - costs[name] / costs['analog']):10.1f}{paper[2]}",
                flush=True,
            )
    print(
        "\nOnly roulette and learned have a finite variance. The other standard deviations grow"
        "\nwith the sample and jump between seeds, and the savings jump with them."
    )


def figure_2(ax: Axes, key: jax.Array) -> None:
    widths = np.geomspace(0.01, 100, 100)
    ax.plot(widths, [kj.diffusion.solve(w).flux for w in widths], "k", lw=1, label="deterministic")
    widths = np.geomspace(0.01, 100, 13)
    runs = [
        kj.estimate(one, each, PAPER_WALKS, args=(float(width), 1.0, Estimator()))
        for each, width in zip(jax.random.split(key, len(widths)), widths, strict=True)
    ]
    flux, error = np.array([(run.mean.flux, run.stderr.flux) for run in runs]).T
    ax.errorbar(widths, flux, 1.96 * error, fmt="o", ms=4, capsize=2, label="analog, 95% limits")
    ax.set(xscale="log", xlabel="inverse Knudsen number $l$", ylabel="flux / emitted flux")
    ax.set(title="Figure 2", ylim=(0, 1.02))
    ax.legend(frameon=False)


def figure_3(ax: Axes, key: jax.Array) -> None:
    fine, positions = np.linspace(0, 1, 401), np.linspace(0, 1, 11)
    for each, width in zip(jax.random.split(key, len(PAPER)), PAPER, strict=True):
        run = kj.estimate(one, each, PAPER_WALKS, args=(width, positions, ROWS["roulette"]))
        (line,) = ax.plot(fine, kj.diffusion.solve(width, fine).density, lw=1)
        style = {"fmt": "o", "ms": 3, "capsize": 2, "color": line.get_color()}
        limits = 1.96 * run.stderr.density
        ax.errorbar(positions, run.mean.density, limits, label=f"$l$ = {width:g}", **style)
    ax.set(xlabel="position $z / l$", ylabel="density / emitted density", ylim=(0, 2.1))
    ax.set_title("Figure 3")
    ax.legend(frameon=False, title="roulette, 95% limits")


def main(path: Path, walks: int) -> None:
    kj.use_all_cores()
    keys = jax.random.split(jax.random.key(0), 3)
    with jax.enable_x64(True):
        table(keys[0], walks)
        figure = Figure(figsize=(10, 3.8), layout="constrained")
        left, right = figure.subplots(1, 2)
        figure_2(left, keys[1])
        figure_3(right, keys[2])
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nWrote {path}")


if __name__ == "__main__":
    main(
        Path(sys.argv[1] if len(sys.argv) > 1 else "diffusion-paper.png"),
        int(float(sys.argv[2])) if len(sys.argv) > 2 else 100_000,
    )
