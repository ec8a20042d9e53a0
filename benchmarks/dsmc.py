"""DSMC beside SPARTA, its scaling, and the gains from variance reduction and from tangents."""

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import kacjax as kj
from benchmarks import sparta
from benchmarks.harness import best_times, check, row, times
from kacjax import dsmc
from kacjax.core.types import Real

Options = dict[str, Any]
Replica = Callable[..., Any]

KEY = jax.random.key(0)
WALLS = dsmc.Wall(velocity=-500.0), dsmc.Wall(velocity=500.0)
ARGON = dsmc.Flow(dsmc.Gas(6.63e-26, 4.11e-10, 0.81), WALLS, 5e-4, 5e22, 300.0)
PARTICLES, STEPS, TURNS = 50_000, 2000, 4


@partial(jax.jit, static_argnums=(0, 1))
def argon(particles: int, dtype: str, flow: dsmc.Flow, steps: int, sample_every: int) -> dsmc.Run:
    grid: Options = {"particles": particles, "cells": 50, "dt": 2.59e-9, "dtype": dtype}
    return dsmc.run(KEY, flow, steps, burn_in=0, sample_every=sample_every, **grid)


def beside_sparta(sampled: bool) -> None:
    binary, work = os.environ.get("BENCH_SPARTA"), PARTICLES * STEPS
    jobs = {
        dtype: partial(argon, PARTICLES, dtype, ARGON, STEPS, 10 if sampled else STEPS)
        for dtype in ("float32", "float64")
    }
    ours: dict[str, list[float]] = {dtype: [] for dtype in jobs}
    theirs = []
    for _ in range(TURNS):
        for dtype, job in jobs.items():
            ours[dtype] += best_times((job, work), repeats=1)
        if binary:
            seconds, collisions = sparta.run(binary, PARTICLES, STEPS, sampled)
            theirs.append(seconds / work)
    for dtype, job in jobs.items():
        label = (
            f"argon Couette, {dtype}, {'sampled' if sampled else 'unsampled'}, per particle-step"
        )
        if binary:
            check("collisions", job().counts.collisions, collisions, 0.01 * collisions)
            row(label, min(ours[dtype]), "SPARTA, float64", min(theirs))
        else:
            row(label, min(ours[dtype]), "SPARTA, if BENCH_SPARTA names its binary")


def scaling() -> None:
    arguments = [(particles, "float32", ARGON, 100, 10) for particles in (10**6, 10**5)]
    large, small = best_times(*((partial(argon, *x), 100) for x in arguments), repeats=3)
    row("a step of 1e5 particles", small, "1e6 particles", large)
    analyses: list[Any] = [argon.lower(*x).compile().memory_analysis() for x in arguments]
    large, small = (analysis.temp_size_in_bytes for analysis in analyses)
    figures = (
        f"{small / 1e6:.3g} MB | 1e6 particles | {large / 1e6:.3g} MB | {times(large / small)}"
    )
    print(f"| memory for 1e5 particles | {figures} |")


def stress(reduced: bool, key: jax.Array, speed: jax.Array) -> jax.Array:
    options: Options = {
        "cells": 20,
        "variance_reduction": reduced,
        "dtype": f"float{32 + 32 * reduced}",
    }
    return dsmc.run(key, dsmc.couette(1.0, speed), 500, **options).profiles.stress[:, 0, 1].mean()


def shock(reduced: bool, key: jax.Array, signal: jax.Array) -> jax.Array:
    options: Options = {
        "cells": 50,
        "variance_reduction": reduced,
        "dtype": f"float{32 + 32 * reduced}",
    }
    flow = dsmc.shock_tube(0.1, signal)
    return dsmc.run(key, flow, 20, snapshots=1, dt=0.015, **options).profiles.density


def gain(label: str, replica: Replica, signals: tuple[float, ...]) -> None:
    """The time to equal variance. Plain DSMC has the advantage of float32."""
    both = [partial(replica, reduced) for reduced in (True, False)]
    for signal in signals:

        def run(fn: Replica, replicas: int, signal: float = signal) -> kj.Estimate:
            return kj.estimate(fn, KEY, replicas, args=(signal,), devices=1)

        variances = [jnp.mean(run(fn, n).variance) for fn, n in zip(both, (100, 400), strict=True)]
        # Turns of about equal length, so that neither alone can fit in a fast spell of the machine.
        turns = zip(both, (10, 60), strict=True)
        seconds = best_times(*((lambda f=f, n=n: run(f, n).mean, n) for f, n in turns), repeats=3)
        costs = [
            t * float(v) / (0.01 * signal) ** 2 for t, v in zip(seconds, variances, strict=True)
        ]
        row(f"{label}, signal {signal:g}, to 1% of it", costs[0], "plain DSMC, float32", costs[1])


SLAB: Options = {"cells": 20, "particles": 4000, "dt": 0.05}
PLATES: Options = {"speed": 0.5, "knudsen": 1.0, "left": 1.0, "right": 1.0, "accommodation": 0.9}


def plates(speed: Real, knudsen: Real, left: Real, right: Real, accommodation: Real) -> dsmc.Flow:
    walls = dsmc.Wall(left, -speed), dsmc.Wall(right, speed, accommodation)
    return dsmc.Flow(dsmc.Gas.dimensionless(knudsen), walls)


def mean_stress(run: dsmc.Run) -> jax.Array:
    return run.profiles.stress[:, 0, 1].mean()


def step_costs() -> None:
    """At Kn = 1, with 200 particles a cell and a sample in every ten steps."""
    options: Options = SLAB | {"steps": STEPS, "burn_in": 0}
    single: Options = options | {"dtype": "float32"}
    slow, work = dsmc.couette(1.0, 0.01), SLAB["particles"] * STEPS
    jobs: list[Replica] = [
        lambda key: dsmc.run(key, slow, **single),
        lambda key: dsmc.run(key, slow, variance_reduction=True, **options),
        *(
            partial(dsmc.sensitivity, make_flow=plates, parameters=PLATES, wrt=wrt, **single)
            for wrt in ("speed", list(PLATES))
        ),
    ]
    plain, reduced, one, five = best_times(*((partial(jax.jit(job), KEY), work) for job in jobs))
    costs = {
        "a variance-reduced step, float64": reduced,
        "a step with one derivative": one,
        "each further derivative, up to five": (five - one) / 4,
    }
    for label, seconds in costs.items():
        row(f"{label}, per particle", seconds, "a plain step, float32", plain)


def beside_differences(name: str) -> None:
    """The time to 1% of a derivative. The two runs of a difference share their key."""
    options: Options = SLAB | {"steps": 500, "burn_in": 200, "dtype": "float32"}

    def tangent(key: jax.Array) -> jax.Array:
        found = dsmc.sensitivity(key, plates, PLATES, wrt=name, output=mean_stress, **options)
        return found.gradient[0]

    def difference(key: jax.Array) -> jax.Array:
        def at(value: jax.Array) -> jax.Array:
            return mean_stress(dsmc.run(key, plates(**PLATES | {name: value}), **options))

        below, above = jax.lax.map(at, PLATES[name] * jnp.array([0.95, 1.05]))
        return (above - below) / (0.1 * PLATES[name])

    def run(fn: Replica, replicas: int) -> kj.Estimate:
        return kj.estimate(fn, KEY, replicas, devices=1)

    ours, theirs = run(tangent, 100), run(difference, 200)
    check(name, ours.mean, theirs.mean, 4.5 * float(jnp.hypot(ours.stderr, theirs.stderr)))
    turns = (tangent, 4), (difference, 10)
    seconds = best_times(*((lambda f=f, n=n: run(f, n).mean, n) for f, n in turns), repeats=3)
    costs = [
        t * float(found.variance / (0.01 * ours.mean) ** 2)
        for t, found in zip(seconds, (ours, theirs), strict=True)
    ]
    row(f"Couette stress by {name}, to 1%", costs[0], "central differences at 5%", costs[1])


def main(parts: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    if "plain" in parts:
        beside_sparta(sampled=True)
        beside_sparta(sampled=False)
        scaling()
    if "reduced" in parts:
        gain("Couette stress, Kn = 1", stress, (0.01, 0.001))
        gain("shock tube density, Kn = 0.1", shock, (0.01,))
    if "derivatives" in parts:
        step_costs()
        beside_differences("speed")
        beside_differences("knudsen")


if __name__ == "__main__":
    main(sys.argv[1:] or ["plain", "reduced", "derivatives"])
