"""Diffusion between plates: the density at the absorbing wall.

Usage: python -m benchmarks.diffusion [SCALE], where a scale below 1 shrinks every run.
"""

import math
import sys
from functools import cache, partial

import jax

import kacjax as kj
from benchmarks.harness import best_times, c_function, check, row
from kacjax.diffusion import Estimator

WALKS = 128
"""Walks in a replica."""
ERROR = 1e-3
TRUSTED_WALKS = 1024
"""Fewer may reach the error, but give no error bar worth trusting, so both are timed."""
KEY, PILOT = jax.random.key(0), jax.random.key(1)


@cache
def replica(walks: int) -> partial:
    def one(walks: int, key: jax.Array, width: jax.Array, estimator: Estimator) -> jax.Array:
        return kj.diffusion.walk(key, width, 1.0, estimator, walks=walks).density

    return partial(one, walks)


def run(width: float, estimator: Estimator, total: int, walks: int = WALKS) -> kj.Estimate:
    return kj.estimate(replica(walks), KEY, total // walks, args=(width, estimator), devices=1)


def walks_for(flights: float, width: float) -> int:
    """A whole number of replicas that take about so many flights."""
    return WALKS * max(int(flights / (1 + math.sqrt(math.pi) * width) / WALKS), 16)


def analog(width: float, scale: float) -> None:
    total, exact = walks_for(5e7 * scale, width), kj.diffusion.solve(width).density
    ours = {
        f"{WALKS} walks a replica": lambda: run(width, Estimator(), total).mean,
        "one walk a replica": lambda: run(width, Estimator(), total, 1).mean,
    }
    theirs = {
        label: partial(c_function("diffusion", f"diffusion_{name}", "ldl"), total, width, 1)
        for label, name in (("C", "scalar"), ("C in SIMD blocks", "blocked"))
    }
    jobs = ours | theirs
    for name, job in jobs.items():
        check(name, job(), exact, 10 * math.sqrt(exact / total))
    seconds = dict(zip(jobs, best_times(*((job, total) for job in jobs.values())), strict=True))
    for how in ours:
        for peer in theirs:
            row(f"analog, l = {width:g}, {how}, per walk", seconds[how], peer, seconds[peer])


@partial(jax.jit, static_argnames="total")
def learn_and_run(width: float, total: int) -> jax.Array:
    # In replicas of 16, so that even the smallest run has enough of them for an error bar.
    return run(width, kj.diffusion.learn(PILOT, width), total, 16).mean


def learned(width: float, scale: float) -> None:
    """The time to a relative error of ERROR: run in full when learned, and scaled for analog."""
    exact, total = kj.diffusion.solve(width).density, walks_for(5e7 * scale, width)
    target = ERROR * exact / math.sqrt(scale)

    def needed(estimator: Estimator, total: int) -> float:
        return run(width, estimator, total).variance * WALKS / target**2

    # Analog's sample variance grows with the run, so a short run's flatters it.
    many = needed(Estimator(), total)
    few = needed(kj.diffusion.learn(PILOT, width), walks_for(1e7 * scale, width))
    few = 16 * math.ceil(max(few, 32) / 16)
    for walks in sorted({few, max(few, TRUSTED_WALKS)}):
        check("learned", learn_and_run(width, walks), exact, 5 * target)
        ours, theirs = best_times(
            (partial(learn_and_run, width, walks), 1),
            (partial(run, width, Estimator(), total), total / many),
        )
        work = f"learned, l = {width:g}, to {target / exact:.1%} error: pilot and {walks:,} walks"
        row(work, ours, "analog", theirs)


def main(scale: float = 1) -> None:
    for width in (10.0, 50.0):
        analog(width, scale)
    for width in (0.1, 50.0):
        learned(width, scale)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
