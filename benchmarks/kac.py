"""The Kac model: draw N initial velocities, collide them to t = 2, and average v1^4."""

import math
import os
import subprocess
import sys
from collections.abc import Callable
from functools import cache, partial

import jax

import kacjax as kj
from benchmarks.harness import best_times, c_function, check, row
from benchmarks.kac_baselines import with_numpy, with_vmap
from kacjax.core.random import split
from kacjax.kac.base import RATE
from kacjax.studies.base import run_study
from kacjax.studies.kac import METHODS, Kac

T = 2.0
_SPREAD = 20
"""A generous standard deviation of v^4, which allows for the correlation within a replica."""
_BIRDS_BIAS = 0.03
"""Bird's method takes a fixed, whole number of collisions. This covers that from N = 50."""


@cache
def whole_run(simulate: Callable, n: int, observed: int = 1) -> Callable:
    def one(key: jax.Array, t: jax.Array) -> jax.Array:
        start, run = split(key)
        return simulate(run, kj.kac.krook_wu_sample(start, n), t).velocities[:observed] ** 4

    return one


def mean(fn: Callable, replicas: int, *args: float) -> float:
    return kj.estimate(fn, jax.random.key(0), replicas, args=args, devices=1).mean.mean()


def with_kacjax(replicas: int, n: int, collisions: float, exact: bool, observed: int) -> float:
    simulate = kj.kac.poisson if exact else kj.kac.bird
    return mean(whole_run(simulate, n, observed), replicas, 2 * collisions / (RATE * n))


def with_c(name: str, *job: float) -> float:
    return c_function("kac", f"kac_{name}", "lidiil")(*job, 1)


CONTENDERS = {
    "kacjax": with_kacjax,
    "C": partial(with_c, "scalar"),
    "C in SIMD blocks": partial(with_c, "blocked"),
    "NumPy": with_numpy,
    "plain `vmap` JAX": with_vmap,
}


def check_fourth_moment(name: str, value: float, n: float, velocities: int) -> None:
    """Hold a mean over so many velocities to the law at time T. Collisions raise it by about 1."""
    tolerance = _BIRDS_BIAS + 5 * _SPREAD / velocities**0.5
    check(name, value, kj.kac.fourth_moment(T, n), tolerance, idle=kj.kac.fourth_moment(0, n))


def check_contender(name: str, contender: Callable, n: int, exact: bool) -> None:
    """One particle of each replica is too noisy to tell, so the check averages all of them."""
    replicas = 256 * math.ceil(2e6 / n / 256)
    check_fourth_moment(name, contender(replicas, n, RATE * n * T / 2, exact, n), n, replicas * n)


def forward(simulate: Callable, n: int) -> None:
    exact, collisions, many = simulate is kj.kac.poisson, RATE * n * T / 2, 20_000_000 // n
    few = many // 10 // 256 * 256
    jobs = []
    sizes = many, many // 2, many, few, few
    for (name, contender), replicas in zip(CONTENDERS.items(), sizes, strict=True):
        check_contender(name, contender, n, exact)
        jobs.append((partial(contender, replicas, n, collisions, exact, 1), replicas))
    ours, *others = best_times(*jobs, repeats=3)
    for name, theirs in zip(list(CONTENDERS)[1:], others, strict=True):
        work = f"{simulate.__name__}, N = {n}, per collision"
        row(work, ours / collisions, name, theirs / collisions)


def scaling() -> None:
    check_fourth_moment(
        "kacjax", with_kacjax(20, 10**5, RATE * 10**5, False, 10**5), 1e5, 2 * 10**6
    )
    jobs = [
        (partial(mean, whole_run(kj.kac.bird, n), 2 * 10**7 // n, T), 2e7) for n in (10**5, 1000)
    ]
    large, small = (seconds / RATE for seconds in best_times(*jobs))
    row("bird, N = 1e5, per collision", large, "N = 1000", small)


def genealogy() -> None:
    def one(key: jax.Array, t: jax.Array, n: jax.Array) -> jax.Array:
        return kj.kac.genealogy(key, kj.kac.krook_wu_sample, t, particles=n, capacity=256)[0] ** 4

    for n in (1e3, 1e9):
        check_fourth_moment("genealogy", mean(one, 10**6, T, n), n, 10**6)
    bird = CONTENDERS["C"], CONTENDERS["C in SIMD blocks"]
    ours, huge, scalar, blocked = best_times(
        *[(partial(mean, one, 10**6, T, n), 1e6) for n in (1e3, 1e9)],
        *[(partial(c, 10_000, 1000, RATE * 1000, False, 1), 10_000) for c in bird],
    )
    row("genealogy, N = 1000, per sample", ours, "Bird in C", scalar)
    row("genealogy, N = 1000, per sample", ours, "Bird in C in SIMD blocks", blocked)
    row("genealogy, N = 1e9, per sample", huge, "N = 1000", ours)


def perfect() -> None:
    def one(key: jax.Array) -> jax.Array:
        return kj.kac.perfect(key, 50, 1e-6).velocities ** 4

    doubling = partial(c_function("kac", "kac_doubling", "lidl"), 4000, 50, 1e-6, 1)
    jobs = {"kacjax": (partial(mean, one, 20_000), 20_000), "doubling": (doubling, 4000)}
    with jax.enable_x64(True):
        for name, (job, samples) in jobs.items():
            # On the sphere, a sample's mean of v^4 has a standard deviation of 1.4.
            check(name, job(), 6.75 * 50 / 52, 5 * 1.4 / samples**0.5, idle=75**2 / 50)
        ours, theirs = best_times(*jobs.values())
    row("perfect, N = 50, ε = 1e-6, float64", ours, "doubling in C", theirs)


def compiling(method: str) -> float:
    jax.clear_caches()
    return run_study(Kac(method=method), 1000).seconds.compile


def slowest_compilation() -> None:
    seconds = {method: min(compiling(method) for _ in range(2)) for method in METHODS}
    slowest = max(seconds, key=seconds.__getitem__)
    row(f"compiling, the slowest method ({slowest})", seconds[slowest])


def main() -> None:
    for simulate in (kj.kac.bird, kj.kac.poisson):
        for n in (50, 1000):
            forward(simulate, n)
    scaling()
    genealogy()
    perfect()
    cores = {int(core) for core in os.environ.get("BENCH_CORES", "").split()[:2]}
    if len(cores) == 2:
        os.sched_setaffinity(0, cores)
        subprocess.run([sys.executable, "-m", "benchmarks.kac", "slowest_compilation"], check=True)


if __name__ == "__main__":
    globals()[sys.argv[1] if len(sys.argv) > 1 else "main"]()
