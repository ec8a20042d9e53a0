"""Two-dimensional DSMC beside SPARTA, in float64, with the fields sampled every tenth step."""

import os
import sys
import time
from typing import Any

import jax
import numpy as np

from benchmarks import sparta_plane
from benchmarks.harness import check, row, times
from benchmarks.sparta_plane import Grid
from kacjax import dsmc
from kacjax.dsmc.plane import measures

BINARY = os.environ.get("BENCH_SPARTA")
NO_PEER = "SPARTA, if BENCH_SPARTA names its binary"
CAVITY_GRID, CYLINDER_GRID = Grid((100, 100), 200_000, 0.005), Grid((100, 100), 200_000, 0.015)
STEPS, SCALING_STEPS = 300, 100
"""Those that are timed. As many come before them."""
REORDERS = 10, 20, 50
"""SPARTA's steps between sorts of its particles in memory. It tries one in each turn."""
CREEP, CREEP_GRID, CREEP_BURN_IN = 0.001, Grid((10, 10), 12_000, 0.1), 40


class Contender:
    """A compiled run of kacjax, which goes on from a state that has taken ``burn_in`` steps."""

    def __init__(self, plane: dsmc.Plane, grid: Grid, burn_in: int, **options: Any) -> None:
        self.plane, self.grid = plane, grid
        self.state = dsmc.init(jax.random.key(0), plane, **grid._asdict(), **options)
        if burn_in:
            self.state, _ = dsmc.step(jax.random.key(0), plane, self.state, burn_in)
        jax.block_until_ready(self.state)
        began = time.perf_counter()
        self.compiled = jax.jit(self._run).lower(jax.random.key(0), self.state, 0, 0).compile()
        self.compiling = time.perf_counter() - began

    def _run(self, key: jax.Array, state: Any, steps: int, burn_in: int) -> dsmc.PlaneRun:
        return dsmc.run(key, self.plane, steps, burn_in=burn_in, state=state)

    def timed(self, steps: int, burn_in: int = 0, seed: int = 1) -> tuple[float, dsmc.PlaneRun]:
        key, began = jax.random.key(seed), time.perf_counter()
        run = jax.block_until_ready(self.compiled(key, self.state, steps, burn_in))
        seconds = time.perf_counter() - began
        check("the status", int(run.status), 0, 0)
        return seconds, run

    def drag(self, run: dsmc.PlaneRun) -> float:
        """The force on the body, or else the stress on the lid."""
        if self.plane.bodies:
            return float(run.forces[0, 0])
        return float(measures.lid_drag(dsmc.mesh(self.plane, self.grid.cells), run.surfaces))

    def particles(self, run: dsmc.PlaneRun) -> float:
        """The mean number that the run held."""
        areas = dsmc.mesh(self.plane, self.grid.cells).areas
        return self.grid.particles * float(np.average(run.profiles.density, weights=areas))

    def memory(self) -> int:
        """The bytes of the state and of the run's work space."""
        used = self.compiled.memory_analysis()
        return used.argument_size_in_bytes + used.temp_size_in_bytes


def beside_sparta(label: str, ours: Contender) -> None:
    seconds, outcomes = [], []
    for reorder in REORDERS:
        taken, run = ours.timed(STEPS)
        seconds.append(taken)
        if BINARY:
            options = {"burn_in": STEPS, "blocks": 10, "reorder": reorder}
            outcomes.append(sparta_plane.run(BINARY, ours.plane, ours.grid, STEPS, **options))
    label, each = f"{label}, per particle-step", min(seconds) / (STEPS * ours.particles(run))
    if outcomes:
        best = min(outcomes, key=lambda outcome: outcome.seconds)
        check("particles", ours.particles(run), best.particles, 0.02 * best.particles)
        check("collisions", float(run.counts.collisions), best.collisions, 0.02 * best.collisions)
        check("the drag", ours.drag(run), best.drag.mean(), 0.05 * best.drag.mean())
        row(label, each, "SPARTA", best.seconds / (STEPS * ours.particles(run)))
    else:
        row(label, each, NO_PEER)
    row("compiling it", ours.compiling)


def in_turns(contenders: list[Contender], steps: int, turns: int) -> list[float]:
    """The least time that a step of each takes."""
    seconds = [[one.timed(steps)[0] for one in contenders] for _ in range(turns)]
    return list(np.min(seconds, axis=0) / steps)


def cavity() -> None:
    ours = Contender(dsmc.cavity(0.1, 0.5), CAVITY_GRID, STEPS)
    beside_sparta("cavity, Kn = 0.1, 100 x 100 cells, 2e5 particles", ours)
    larger = {
        "2e6 on the same cells": CAVITY_GRID._replace(particles=2_000_000),
        "2e6 on 316 x 316 cells": CAVITY_GRID._replace(cells=(316, 316), particles=2_000_000),
    }
    for label, grid in larger.items():
        large = Contender(ours.plane, grid, SCALING_STEPS)
        few, many = in_turns([ours, large], SCALING_STEPS, 2)
        row("a step of 2e5 particles", few, label, many)
        few, many = ours.memory(), large.memory()
        figures = f"{few / 1e6:.3g} MB | {label} | {many / 1e6:.3g} MB | {times(many / few)}"
        print(f"| memory for 2e5 particles | {figures} |", flush=True)


def cylinder() -> None:
    coarse, fine = (
        Contender(dsmc.cylinder(0.25, 2.0, segments, reach=3), CYLINDER_GRID, STEPS)
        for segments in (100, 1000)
    )
    beside_sparta("cylinder of 100 segments, Kn = 0.25, S = 2", coarse)
    drag = coarse.drag(coarse.timed(STEPS)[1])
    check("the drag of 1,000 segments", fine.drag(fine.timed(STEPS)[1]), drag, 0.05 * drag)
    few, many = in_turns([coarse, fine], STEPS, 2)
    row("a step with 100 segments", few, "1,000 segments", many)


def creeping_lid() -> None:
    """Each time is scaled to a standard error of 1%. Only kacjax's includes its burn-in."""
    plane = dsmc.cavity(1.0, CREEP)
    ours = Contender(plane, CREEP_GRID, 0, variance_reduction=True)
    replicas = [ours.timed(60, CREEP_BURN_IN, seed) for seed in range(20)]
    drags = np.array([ours.drag(run) for _, run in replicas])
    wanted = (0.01 * drags.mean()) ** 2
    seconds = min(taken for taken, _ in replicas) * max(1, drags.var(ddof=1) / wanted)
    label = f"cavity, Kn = 1, lid at {CREEP:g} c0, variance reduction, to 1% of the drag"
    if BINARY:
        lengths: Any = {"burn_in": 200, "fields": False, "reorder": 0}
        # SPARTA cannot see so slow a lid, so the drags are compared at a speed that it can.
        brisk = sparta_plane.run(
            BINARY, dsmc.cavity(1.0, 0.2), CREEP_GRID, 4000, blocks=20, **lengths
        )
        slope = brisk.drag.mean() / 0.2
        check("the drag over the lid's speed", drags.mean() / CREEP, slope, 0.04 * slope)
        theirs = sparta_plane.run(BINARY, plane, CREEP_GRID, 20_000, blocks=100, **lengths)
        variance = theirs.drag.var(ddof=1) / len(theirs.drag)
        row(label, seconds, "SPARTA, from its noise", theirs.seconds * variance / wanted)
    else:
        row(label, seconds, NO_PEER)
    row("compiling it", ours.compiling)


PARTS = {"cavity": cavity, "cylinder": cylinder, "reduced": creeping_lid}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
