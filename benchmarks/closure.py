"""Entropy closures in float64. ``python -m benchmarks.closure 0.01`` does 1% of the work."""

import sys
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import optax

from benchmarks.closure_baselines import numpy_newton, scipy_root
from benchmarks.harness import best_times, check, row, times
from kacjax.closure import Basis, generate, grid, maxent, search

TOLERANCE = 1e-9
SOLVER_TOLERANCE = TOLERANCE / 8
"""What kacjax asks on its own grid, before it checks the result on another."""


def batched(function: Callable, lanes: int) -> Callable:
    """Chunks keep the work in the cache, and stop iterating as soon as their own lanes are done."""
    return jax.jit(lambda moments: jax.lax.map(function, moments, batch_size=lanes))


def multipliers(moments: jax.Array, basis: Basis | None = None, **options: object) -> jax.Array:
    return maxent(moments, basis, tolerance=TOLERANCE, **options).multipliers


def first_grid(basis: Basis) -> np.ndarray:
    """The basis functions on the nodes that kacjax starts from."""
    box = search.first_box(basis, np.ones(basis.dim), np.array([[-np.inf, np.inf]] * basis.dim))
    points = grid.spanning(box, search.default_nodes(basis, False, False)).points()
    return np.asarray(basis(points[0] if basis.dim == 1 else points.T))


def four_moments(count: int) -> None:
    rng = np.random.default_rng(0)
    m3 = rng.uniform(-0.6, 0.6, count)
    m4 = m3**2 + rng.uniform(1.6, 2.6, count)
    moments = np.stack([0 * m3, 0 * m3 + 1, m3, m4], axis=1)
    sample, few = moments[: max(count // 500, 2)], moments[: max(count // 10, 2)]
    start, functions = np.array([0, -0.5, 0, 0]), first_grid(Basis.polynomials(4))
    lbfgs = batched(partial(multipliers, optimizer=optax.lbfgs()), 1)
    jobs = {
        "kacjax": (partial(batched(multipliers, 50), moments), count),
        "batched NumPy Newton": (
            partial(numpy_newton, functions, moments, start, SOLVER_TOLERANCE),
            count,
        ),
        "NumPy Newton, one at a time": (
            lambda: [numpy_newton(functions, m[None], start, SOLVER_TOLERANCE)[0] for m in few],
            len(few),
        ),
        "SciPy `root` over `quad`": (
            lambda: [scipy_root(m, 8, TOLERANCE) for m in sample],
            len(sample),
        ),
        "kacjax with `optax.lbfgs`": (partial(lbfgs, few), len(few)),
    }
    ours = np.asarray(jobs["kacjax"][0]())
    for name, (job, size) in jobs.items():
        check(name, abs(np.asarray(job()) - ours[:size]).max(), 0, 1e-6)
    ours, *others = best_times(*jobs.values(), repeats=3)
    for name, theirs in zip(list(jobs)[1:], others, strict=True):
        row(f"{count:,} four-moment problems, each", ours, name, theirs)

    def fifth(moments: jax.Array) -> jax.Array:
        return maxent(moments, tolerance=TOLERANCE).expect(lambda v: v**5)

    jobs = [(partial(batched(f, 50), moments), count) for f in (jax.value_and_grad(fifth), fifth)]
    both, value = best_times(*jobs)
    row("the fifth moment and its gradient", both, "the value alone", value)


def fourteen_moments(count: int) -> None:
    basis, rng = Basis.moment_set(14), np.random.default_rng(0)
    moments = np.tile([0, 0, 0, 1.0, 0, 0, 1, 0, 1, 0, 0, 0, 13], (count, 1))
    moments[:, [4, 5, 7, 9, 10, 11, 12]] += rng.uniform(-1, 1, (count, 7)) * np.repeat(
        [0.1, 0.3, 0.5], [3, 3, 1]
    )
    start = -0.5 * np.isin(np.arange(13), [3, 6, 8])
    ours = partial(batched(partial(multipliers, basis=basis), 1), moments)
    theirs = partial(numpy_newton, first_grid(basis), moments, start, SOLVER_TOLERANCE)
    check("NumPy Newton", abs(theirs() - np.asarray(ours())).max(), 0, 1e-6)
    ours, theirs = best_times((ours, count), (theirs, count), repeats=2)
    row(f"{count} problems of 14 moments in 3D, each", ours, "batched NumPy Newton", theirs)


def particles(count: int) -> None:
    key, moments, jobs, memory = jax.random.key(0), np.array([0, 1, 0.5, 2.5]), [], []
    for size in (count, count // 10):
        draw = jax.jit(lambda key, m, size=size: generate(key, m, size).velocities)
        compiled = draw.lower(key, moments).compile()
        check("generate", float((compiled(key, moments) ** 4).mean()), 2.5, 1e-10)
        used = compiled.memory_analysis()
        memory.append(used.temp_size_in_bytes + used.output_size_in_bytes)
        jobs.append((partial(compiled, key, moments), 1))
    large, small = best_times(*jobs, repeats=2)
    peer = f"{count:,} particles, in {times(memory[0] / memory[1])} the memory"
    row(f"generating {count // 10:,} particles", small, peer, large)


def main(fraction: float) -> None:
    jax.config.update("jax_enable_x64", True)
    four_moments(max(round(10_000 * fraction), 50))
    fourteen_moments(max(round(100 * fraction), 2))
    particles(max(round(1_000_000 * fraction), 1000))


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 1)
