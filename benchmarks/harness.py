"""Timing, C baselines and table rows."""

import ctypes
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax

Timed = tuple[Callable[[], Any], float]
"""A job, and the units of work in it."""
_C_TYPES = {"l": ctypes.c_long, "i": ctypes.c_int, "d": ctypes.c_double, "p": ctypes.c_void_p}


def best_times(*jobs: Timed, repeats: int = 5) -> list[float]:
    """Seconds per unit of work: the best of several turns, after one that compiles.

    The jobs take turns, so that a slow spell of the machine falls on all of them.
    """
    best = [float("inf")] * len(jobs)
    for turn in range(repeats + 1):
        for n, (job, units) in enumerate(jobs):
            began = time.perf_counter()
            jax.block_until_ready(job())
            if turn:
                best[n] = min(best[n], (time.perf_counter() - began) / units)
    return best


@cache
def _library(name: str) -> ctypes.CDLL:
    source = Path(__file__).parent / "c" / f"{name}.c"
    flags = ["-O3", "-march=native", "-ffast-math", "-fPIC"]
    compiler = os.environ.get("CC", "cc")
    with tempfile.TemporaryDirectory() as folder:
        # Linked apart: linking with -ffast-math would switch off subnormals for the whole process.
        subprocess.run([compiler, *flags, "-c", source, "-o", f"{folder}/c.o"], check=True)
        subprocess.run([compiler, "-shared", "c.o", "-o", "c.so", "-lm"], check=True, cwd=folder)
        return ctypes.CDLL(f"{folder}/c.so")


def c_function(file: str, name: str, signature: str) -> Callable[..., float]:
    """A baseline that returns a double. Its arguments are l(ong), i(nt), d(ouble) or p(ointer)."""
    function = getattr(_library(file), name)
    function.argtypes, function.restype = [_C_TYPES[code] for code in signature], ctypes.c_double
    return function


def duration(seconds: float) -> str:
    for unit, size in (("ns", 1e-9), ("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


def row(work: str, ours: float, peer: str = "", theirs: float | None = None) -> None:
    """Print one comparison of times. A ratio above 1 means that the first is the shorter."""
    other = ("", "") if theirs is None else (duration(theirs), f"{times(theirs / ours)}")
    print(f"| {work} | {duration(ours)} | {peer} | {other[0]} | {other[1]} |", flush=True)


def times(ratio: float) -> str:
    return f"{ratio:,.0f}x" if ratio >= 100 else f"{ratio:.3g}x"


def check(
    name: str, value: float, exact: float, tolerance: float, idle: float | None = None
) -> None:
    """Stop if a contender is not computing what the others are.

    ``idle`` is what one would give that skipped the work. The check must be far too sharp for that.
    """
    if idle is not None and not abs(idle - exact) > 4 * tolerance:
        raise SystemExit(f"the check of {name} cannot tell {exact} +- {tolerance} from {idle}")
    if not abs(value - exact) <= tolerance:
        raise SystemExit(f"{name} gave {value}, not {exact} +- {tolerance}")
