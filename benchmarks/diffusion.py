"""Diffusion between plates: the density at the absorbing wall.

Usage: python -m benchmarks.diffusion [SCALE [analog]], where a scale below 1 shrinks every run, and
``analog`` leaves out the learned estimator.
"""

import math
import sys
from functools import cache, partial

import jax

import kacjax as kj
from benchmarks.harness import best_times, c_function, check, row
from kacjax.diffusion import Estimator
from kacjax.diffusion.walk import batch_size

WALKS = 128
"""Walks in a replica."""
ERROR = 1e-3
TRUSTED_WALKS = 1024
"""Fewer may reach the error, but give no error bar worth trusting, so both are timed."""
KEY, PILOT = jax.random.key(0), jax.random.key(1)


@cache
def replica(walks: int) -> partial:
    def one(
        walks: int, key: jax.Array, inverse_knudsen: jax.Array, estimator: Estimator
    ) -> jax.Array:
        return kj.diffusion.walk(key, inverse_knudsen, 1.0, estimator, walks=walks).density

    return partial(one, walks)


def run(
    inverse_knudsen: float, estimator: Estimator, total: int, walks: int = WALKS
) -> kj.Estimate:
    return kj.estimate(
        replica(walks), KEY, total // walks, args=(inverse_knudsen, estimator), devices=1
    )


def walks_for(flights: float, inverse_knudsen: float) -> int:
    """A whole number of replicas that take about so many flights."""
    return WALKS * max(int(flights / (1 + math.sqrt(math.pi) * inverse_knudsen) / WALKS), 16)


def analog(inverse_knudsen: float, scale: float) -> None:
    total, exact = (
        walks_for(5e7 * scale, inverse_knudsen),
        kj.diffusion.solve(inverse_knudsen).density,
    )
    total = round(total, 1 - int(math.log10(total)))
    batch = batch_size(total, inverse_knudsen)
    ours = {
        f"{batch} walks a replica, as the command": lambda: (
            run(inverse_knudsen, Estimator(), total, batch).mean
        ),
        "one walk a replica": lambda: run(inverse_knudsen, Estimator(), total, 1).mean,
    }
    theirs = {
        label: partial(
            c_function("diffusion", f"diffusion_{name}", "ldl"), total, inverse_knudsen, 1
        )
        for label, name in (("C", "scalar"), ("C in SIMD blocks", "blocked"))
    }
    jobs = ours | theirs
    for name, job in jobs.items():
        check(name, job(), exact, 10 * math.sqrt(exact / total))
    seconds = dict(zip(jobs, best_times(*((job, total) for job in jobs.values())), strict=True))
    for how in ours:
        for peer in theirs:
            row(
                f"analog, l = {inverse_knudsen:g}, {how}, per walk",
                seconds[how],
                peer,
                seconds[peer],
            )


@partial(jax.jit, static_argnames="total")
def learn_and_run(inverse_knudsen: float, total: int) -> jax.Array:
    # In replicas of 16, so that even the smallest run has enough of them for an error bar.
    return run(inverse_knudsen, kj.diffusion.learn(PILOT, inverse_knudsen), total, 16).mean


def learned(inverse_knudsen: float, scale: float) -> None:
    """The time to a relative error of ERROR: run in full when learned, and scaled for analog."""
    exact, total = (
        kj.diffusion.solve(inverse_knudsen).density,
        walks_for(5e7 * scale, inverse_knudsen),
    )
    target = ERROR * exact / math.sqrt(scale)

    def needed(estimator: Estimator, total: int) -> float:
        return run(inverse_knudsen, estimator, total).variance * WALKS / target**2

    # Analog's sample variance grows with the run, so a short run's flatters it.
    many = needed(Estimator(), total)
    few = needed(
        kj.diffusion.learn(PILOT, inverse_knudsen), walks_for(1e7 * scale, inverse_knudsen)
    )
    few = 16 * math.ceil(max(few, 32) / 16)
    for walks in sorted({few, max(few, TRUSTED_WALKS)}):
        check("learned", learn_and_run(inverse_knudsen, walks), exact, 5 * target)
        ours, theirs = best_times(
            (partial(learn_and_run, inverse_knudsen, walks), 1),
            (partial(run, inverse_knudsen, Estimator(), total), total / many),
        )
        work = f"learned, l = {inverse_knudsen:g}, to {target / exact:.1%} error"
        work += f": pilot and {walks:,} walks"
        row(work, ours, "analog", theirs)


def main(scale: float = 1, only_analog: bool = False) -> None:
    for inverse_knudsen in (10.0, 50.0):
        analog(inverse_knudsen, scale)
    for inverse_knudsen in () if only_analog else (0.1, 50.0):
        learned(inverse_knudsen, scale)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:2]), only_analog=sys.argv[2:] == ["analog"])
