"""Barekat and Caflisch's Figures 3 and 4, and their reset counts. It takes about a minute.

Usage: recombination_figures.py FIGURE.png
"""

import sys
import time
from functools import partial

import jax
import numpy as np
from matplotlib.figure import Figure

import kacjax as kj

N, EXACT = 10_000, 5999.8
EVENTS = 10 ** np.arange(2, 7)
PRINTED_RESETS = (0, 0, 0, 3.7, 53.1)
REPLICAS = {"reduced-rejection": 20, "rejection": 4}


def one(sampler: str, key: jax.Array, events: jax.Array) -> dict[str, jax.Array]:
    start, key = jax.random.split(key)
    run = kj.jump.recombination(key, kj.sampling.random_points(start, N), events, sampler=sampler)
    return {"sum_x": run.event_average[0], "resets": run.resets}


def main(path: str) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    averages, costs = figure.subplots(1, 2)
    print("sampler              events   mean of sum x   resets (paper)")
    for sampler, replicas in REPLICAS.items():
        run = partial(kj.estimate, partial(one, sampler), jax.random.key(0), replicas)
        run(args=(EVENTS[0],))
        rows = []
        for events, printed in zip(EVENTS, PRINTED_RESETS, strict=True):
            began = time.perf_counter()
            result = run(args=(events,))
            seconds = (time.perf_counter() - began) / replicas
            mean, high = result.mean["sum_x"], result.interval()[1]["sum_x"]
            rows.append((mean, high - mean, seconds))
            resets = f"{result.mean['resets']:6.1f} ({printed})" if sampler != "rejection" else ""
            print(f"{sampler:18}{events:9}{mean:9.1f} +- {result.stderr['sum_x']:4.1f} {resets}")
        means, margins, times = np.transpose(rows)
        averages.errorbar(EVENTS, means, margins, fmt="o-", capsize=3, label=sampler)
        costs.loglog(EVENTS, times, "o-")
    averages.axhline(EXACT, color="k", linestyle="--", linewidth=1, label="Proposition 5.2")
    averages.set(xscale="log", xlabel="events", ylabel="mean of sum x, with 95% limits")
    averages.legend(frameon=False)
    costs.set(xlabel="events", ylabel="time for one run [s]")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "recombination.png")
