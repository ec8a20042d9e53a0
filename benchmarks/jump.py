"""The pair process, reaction networks and Chapman-Enskog variates.

BENCH_PEERS_PYTHON names a Python that has rebop, GillesPy2, jsmfsb and stochastix.
"""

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


def pairs() -> None:
    others = np.zeros(3)
    in_c = partial(
        c_function("pairs", "pairs", "ildip"), 10**4, 10**6, 0.5, 4000, others.ctypes.data
    )
    check("C", in_c(), 5995, 15)
    check("kacjax", pair_job("reduced-rejection")[0](), 5995, 15)
    reduced, c, short, tree, large = best_times(
        pair_job("reduced-rejection"),
        (in_c, 10**6),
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


def variates() -> None:
    class Law:
        def pdf(self, x: float) -> float:
            return (1 + 0.05 * x**3) ** 2 * np.exp(-x * x)

    count = 10**6
    first, exact = (
        jax.jit(partial(kj.sampling.chapman_enskog_quantile, order=order)) for order in (1, None)
    )
    table = NumericalInversePolynomial(Law(), domain=(-7, 7))
    for bits in (32, 64):
        with jax.enable_x64(bits == 64):
            u = kj.sampling.random_points(KEY, count)
            jobs = [
                partial(first, u, 0.1),
                partial(exact, u, 0.1),
                partial(table.ppf, np.array(u, float)),
            ]
            ours, inversion, scipy = best_times(*((job, count) for job in jobs), repeats=3)
        work = f"Chapman-Enskog, first order, ε = 0.1, float{bits}, per point"
        row(work, ours, "exact inversion", inversion)
    row(work, ours, "SciPy's `NumericalInversePolynomial`", scipy)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("pairs", "oscillator", "networks", "variates"):
        globals()[name]()
