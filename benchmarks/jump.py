"""The pair process, reaction networks and Chapman-Enskog variates.

BENCH_PEERS_PYTHON names a Python that has rebop, GillesPy2, jsmfsb and stochastix.
"""

import math
import os
import subprocess
import sys
import time
from functools import cache, partial

import jax
import numpy as np
from scipy import sparse
from scipy.stats.sampling import NumericalInversePolynomial

import kacjax as kj
from benchmarks import vilar
from benchmarks.harness import Timed, best_times, c_function, check, row

KEY = jax.random.key(0)


@cache
def _pair_run(n: int, sampler: str) -> jax.stages.Wrapped:
    x = kj.sampling.random_points(jax.random.key(1), n)
    return jax.jit(lambda events: kj.jump.recombination(KEY, x, events, sampler=sampler)[1][0])


def pair_job(sampler: str, events: int = 10**6, n: int = 10**4) -> Timed:
    return partial(_pair_run(n, sampler), events), events


def _pairs_in_c() -> Timed:
    def job() -> float:
        others = np.zeros(3)
        return c_function("pairs", "pairs", "ildip")(10**4, 10**6, 0.5, 4000, others.ctypes.data)

    return job, 10**6


def _check_pairs(name: str, job: Timed) -> None:
    """The mean sum of x over a million events. With no events, or equal rates, it is 5000."""
    check(name, job[0](), 5995, 15, idle=5000)


def fastest_pairs() -> None:
    jobs = {"the wide tree": pair_job("wide-tree"), "C": _pairs_in_c()}
    for name, job in jobs.items():
        _check_pairs(name, job)
    ours, c = best_times(*jobs.values(), repeats=10)
    row("pair process, wide tree, per event", ours, "Reduced Rejection in C", c)


def pairs() -> None:
    for sampler in ("reduced-rejection", "tree", "rejection"):
        _check_pairs(sampler, pair_job(sampler))
    reduced, c, short, tree, large = best_times(
        pair_job("reduced-rejection"),
        _pairs_in_c(),
        pair_job("reduced-rejection", 10**5),
        pair_job("tree"),
        pair_job("tree", n=10**6),
    )
    (rejection,) = best_times(pair_job("rejection"), repeats=1)
    work = "pair process, Reduced Rejection, per event"
    row(work, reduced, "the same over 1e5 events", short)
    row(work, reduced, "acceptance-rejection", rejection)
    row(work, reduced, "the same in C", c)
    row("pair process, tree, per event", tree, "Reduced Rejection in C", c)
    row("the same, N = 1e6", large, "N = 1e4", tree)


def oscillator() -> None:
    net = kj.jump.network(vilar.REACTIONS, vilar.INITIAL)

    def one(key: jax.Array) -> jax.Array:
        return kj.jump.react(key, net, vilar.TIMES).counts

    def job() -> float:
        return kj.estimate(one, KEY, 10).mean[:, net.species.index("R")].mean()

    python = os.environ.get("BENCH_PEERS_PYTHON", sys.executable)
    for peer in vilar.PEERS:
        with jax.enable_x64(True):
            (ours,), mean = best_times((job, 10), repeats=3), job()
        work = "Vilar oscillator, float64, per trajectory"
        run = subprocess.run([python, vilar.__file__, peer], capture_output=True, text=True)
        if run.returncode:
            row(work, ours, f"{peer}: {run.stderr.strip().splitlines()[-1]}")
            continue
        theirs, their_mean = map(float, run.stdout.split()[-2:])
        check(peer, their_mean, mean, 0.2 * mean)
        row(work, ours, peer, theirs)


def sparse_job(reactions: int) -> tuple[Timed, float]:
    """Random reversible exchanges A + B <-> C + D, with half as many species as reactions."""
    rng, size = np.random.default_rng(0), reactions // 2
    picks = np.array([rng.choice(size, 4, replace=False) for _ in range(size)])
    left, right = (
        sparse.coo_array(
            (np.ones(2 * size), (np.arange(2 * size) // 2, side.ravel())), (size, size)
        )
        for side in (picks[:, :2], picks[:, 2:])
    )
    began = time.perf_counter()
    net = kj.jump.network_from_arrays(
        sparse.vstack([left, right]), sparse.vstack([right, left]), np.ones(reactions), [10] * size
    )
    job = partial(jax.jit(lambda t: kj.jump.react(KEY, net, t).reactions), 5000 / reactions)
    jax.block_until_ready(job.func(0.0))
    compiling = time.perf_counter() - began
    return (job, int(job())), compiling


def networks() -> None:
    (large, compiling), (small, _) = sparse_job(10**4), sparse_job(100)
    many, few = best_times(large, small)
    row("sparse network, 1e4 reactions, per event", many, "1e2 reactions", few)
    row("building and compiling that network", compiling)


class _ChapmanEnskog:
    """The density at eps = 0.1, up to a factor, for SciPy."""

    def pdf(self, x: float) -> float:
        return (1 + 0.05 * x**3) ** 2 * math.exp(-x * x)


def inversion() -> None:
    """Two interpolants of one law, both in float64 and to a u-error of 1e-10."""
    count, tolerance = 10**6, 1e-10
    cdf = jax.tree_util.Partial(kj.sampling.chapman_enskog_cdf, eps=0.1)
    ours = partial(kj.sampling.quantile_table, cdf, tolerance)
    theirs = partial(
        NumericalInversePolynomial, _ChapmanEnskog(), domain=(-7, 7), u_resolution=tolerance
    )
    with jax.enable_x64(True):
        u, table = kj.sampling.random_points(KEY, count), ours()
        look_up = jax.jit(lambda table, u: table.quantile(u).values)
        jobs = {"kacjax": partial(look_up, table, u), "SciPy": partial(theirs().ppf, np.array(u))}
        for name, job in jobs.items():
            check(f"the u-error of {name}", abs(cdf(job()) - u).max(), 0, tolerance)
        drawing = best_times(*((job, count) for job in jobs.values()))
        building = best_times((ours, 1), (theirs, 1))
    peer = "SciPy's `NumericalInversePolynomial`"
    row("Chapman-Enskog, `quantile_table`, float64, per point", drawing[0], peer, drawing[1])
    row("building that table", building[0], peer, building[1])


def variates() -> None:
    count = 10**6
    first, exact = (
        jax.jit(partial(kj.sampling.chapman_enskog_quantile, order=order)) for order in (1, None)
    )
    for bits in (32, 64):
        with jax.enable_x64(bits == 64):
            u = kj.sampling.random_points(KEY, count)
            jobs = [(partial(quantile, u, 0.1), count) for quantile in (first, exact)]
            series, iteration = best_times(*jobs, repeats=3)
        work = f"Chapman-Enskog, first order, ε = 0.1, float{bits}, per point"
        row(work, series, "`exact_quantile`", iteration)


if __name__ == "__main__":
    everything = "fastest_pairs", "pairs", "oscillator", "networks", "inversion", "variates"
    for name in sys.argv[1:] or everything:
        globals()[name]()
