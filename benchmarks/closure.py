"""Entropy closures in float64. ``python -m benchmarks.closure 0.01`` does 1% of the work."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import optax

from benchmarks.closure_baselines import numpy_newton, scipy_root
from benchmarks.harness import best_times, check, row, times
from kacjax.closure import Basis, generate, grid, maxent, settings, wasserstein

TOLERANCE = 1e-9
SOLVER_TOLERANCE = TOLERANCE / 8
"""What kacjax asks on its own grid, before it checks the result on another."""
LANES = 100
BOX = 5.0


def batched(function: Callable, lanes: int) -> Callable:
    """Chunks keep the work in the cache, and stop iterating as soon as their own lanes are done."""
    return jax.jit(lambda moments: jax.lax.map(function, moments, batch_size=lanes))


def multipliers(moments: jax.Array, basis: Basis | None = None, **options: object) -> jax.Array:
    return maxent(moments, basis, tolerance=TOLERANCE, **options).multipliers


def first_grid(basis: Basis, bound: float = np.inf) -> tuple[np.ndarray, np.ndarray | None]:
    """The basis functions on the nodes that kacjax starts from, and any unequal weights."""
    bounded, limits = bound < np.inf, np.array([[-bound, bound]] * basis.dim)
    box = grid.first_box(basis.order, np.ones(basis.dim), limits)
    rule = grid.spanning(box, settings.default_nodes(basis, bounded, False), bounded)
    points = rule.points()
    functions = np.asarray(basis(points[0] if basis.dim == 1 else points.T))
    return functions, np.asarray(rule.log_weights()) if bounded else None


def four_moments(count: int) -> None:
    rng = np.random.default_rng(0)
    m3 = rng.uniform(-0.6, 0.6, count)
    m4 = m3**2 + rng.uniform(1.6, 2.6, count)
    moments = np.stack([0 * m3, 0 * m3 + 1, m3, m4], axis=1)
    sample, few = moments[: max(count // 500, 2)], moments[: max(count // 10, 2)]
    start, functions = np.array([0, -0.5, 0, 0]), first_grid(Basis.polynomials(4))[0]
    lbfgs = batched(partial(multipliers, optimizer=optax.lbfgs()), 1)
    jobs = {
        "kacjax": (partial(batched(multipliers, LANES), moments), count),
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

    jobs = [
        (partial(batched(f, LANES), moments), count) for f in (jax.value_and_grad(fifth), fifth)
    ]
    both, value = best_times(*jobs)
    row("the fifth moment and its gradient", both, "the value alone", value)


def fourteen(count: int) -> np.ndarray:
    """Moments with some shear stress and heat flux."""
    rng = np.random.default_rng(0)
    moments = np.tile([0, 0, 0, 1.0, 0, 0, 1, 0, 1, 0, 0, 0, 13], (count, 1))
    sizes = np.repeat([0.1, 0.3, 0.5], [3, 3, 1])
    moments[:, [4, 5, 7, 9, 10, 11, 12]] += rng.uniform(-1, 1, (count, 7)) * sizes
    return moments


def against_numpy(work: str, basis: Basis, moments: np.ndarray, bound: float = np.inf) -> None:
    """From the same Gaussian, on the same nodes."""
    support = None if bound == np.inf else (-bound, bound)
    start = -0.5 * np.isin(np.arange(basis.size), [3, 6, 8])
    functions, log_weights = first_grid(basis, bound)
    ours = partial(batched(partial(multipliers, basis=basis, support=support), 1), moments)
    theirs = partial(numpy_newton, functions, moments, start, SOLVER_TOLERANCE, log_weights)
    check("NumPy Newton", abs(theirs() - np.asarray(ours())).max(), 0, 1e-6)
    ours, theirs = best_times((ours, len(moments)), (theirs, len(moments)), repeats=2)
    row(f"{len(moments)} problems of {work}, each", ours, "batched NumPy Newton", theirs)


def thirty_five_moments(count: int) -> None:
    """Those of random densities on the box, near a Gaussian."""
    basis, rng = Basis.moment_set(35), np.random.default_rng(0)
    functions, log_weights = first_grid(basis, BOX)
    degrees = np.repeat([1, 2, 3, 4], [3, 6, 10, 15])
    exact = rng.uniform(-1, 1, (count, 34)) * np.array([0, 0.05, 0.01, 0.002])[degrees - 1]
    exact[:, [3, 6, 8]] -= 0.4
    exact[:, [19, 29, 33]] -= 0.02
    masses = np.exp(exact @ functions.T + log_weights)
    against_numpy("35 moments on a box", basis, masses @ functions / masses.sum(1)[:, None], BOX)


def other_sets(count: int) -> None:
    """Against maximum entropy with 14 moments, on problems that are symmetric about the x axis."""
    full = fourteen(count) * np.isin(np.arange(13), [3, 6, 8, 9, 12])
    axial = np.stack([full[:, 0], full[:, 3], full[:, 6] + full[:, 8], *full.T[[9, 12]]], axis=1)

    def job(solve: Callable, moments: np.ndarray, *basis: object) -> tuple[Callable, int]:
        run = batched(lambda m: solve(m, Basis.moment_set(*basis)).multipliers, 1)
        check(solve.__name__, float(np.isnan(run(moments)).sum()), 0, 0)
        return partial(run, moments), count

    jobs = {
        "`maxent`, 14 axisymmetric": job(maxent, axial, 14, True),
        "`wasserstein`, 13 moments in 3D": job(wasserstein, full[:, :12], 13),
        "`wasserstein`, 13 axisymmetric": job(wasserstein, axial[:, :4], 13, True),
    }
    reference, *others = best_times(job(maxent, full, 14), *jobs.values(), repeats=2)
    for name, ours in zip(jobs, others, strict=True):
        row(f"{name}, each", ours, "`maxent`, 14 moments in 3D", reference)


def warm_start(work: str, path: np.ndarray, basis: Basis | None = None) -> None:
    """Along a path of moments, each solve starting from the one before."""

    def follow(first: np.ndarray, path: np.ndarray) -> jax.Array:
        def step(last: object, moments: jax.Array) -> tuple[object, jax.Array]:
            solution = maxent(moments, basis, start=last)
            return solution, solution.multipliers

        return jax.lax.scan(step, first, path)[1]

    warm = partial(jax.jit(follow), maxent(path[0], basis), path)
    cold = partial(jax.jit(partial(jax.lax.map, partial(multipliers, basis=basis))), path)
    check("start=", abs(warm() - cold()).max() / abs(cold()).max(), 0, 1e-5)
    warm, cold = best_times((warm, len(path)), (cold, len(path)), repeats=3)
    row(f"{work}, from a start 0.1% away", warm, "a cold start", cold)


def warm_starts(count: int) -> None:
    wave = 1e-3 * (np.arange(count)[:, None] % 2)
    warm_start("14 moments", fourteen(1) * (1 + wave), Basis.moment_set(14))
    warm_start("four moments", np.array([0, 1, 0.5, 2.5]) * (1 + wave * [0, 0, 1, 1]))
    warm_start("four moments near the limit", [0, 1, 0.7, 1.5] + wave * [0, 0, 0, 0.01])


FIRST_CALL = """
import time, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
from kacjax.closure import maxent
jax.numpy.zeros(1).block_until_ready()
began = time.perf_counter()
{}(np.array([0, 1, 0.5, 2.5])).multipliers.block_until_ready()
print(time.perf_counter() - began)
"""


def compiling() -> None:
    """Tracing and compiling, in a new process."""
    for work, call in (("", "maxent"), (" under `jit`", "jax.jit(maxent)")):
        command = [sys.executable, "-c", FIRST_CALL.format(call)]
        seconds = min(float(subprocess.check_output(command)) for _ in range(2))
        row(f"the first call of `maxent` for four moments{work}", seconds)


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
    few = max(round(100 * fraction), 2)
    against_numpy("14 moments in 3D", Basis.moment_set(14), fourteen(few))
    thirty_five_moments(few // 2)
    other_sets(few // 2)
    warm_starts(few)
    compiling()
    particles(max(round(1_000_000 * fraction), 1000))


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 1)
