"""Each command as a user runs it, free to take every core, beside the same held to one core."""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial

from benchmarks.harness import duration, row

COMMANDS = (
    "kac --method bird --particles 1000 --replicas 5e5",
    "kac --method bird --particles 1e5 --replicas 4000",
    "kac --method poisson --replicas 5e6",
    "kac --method nanbu --replicas 3e5",
    "kac --method nanbu-babovsky --replicas 3e5",
    "kac --method genealogy --particles inf --replicas 1e7",
    "kac --method perfect --replicas 5e4",
    "recombination --events 1e6 --replicas 20",
    "react examples/epidemic.xml --until 60 --replicas 5e4",
    "diffusion --estimator analog --inverse-knudsen 10 --replicas 1e7",
    "diffusion --estimator learned --inverse-knudsen 10 --replicas 2e6",
    "flow couette",
    "flow couette --knudsen 0.1 --particles 1e5 --steps 500 --burn-in 0 --replicas 8",
    "flow couette --wall-speed 0.01 --variance-reduction --replicas 4",
    "flow couette --derivative wall-speed --replicas 4",
    "flow shock-tube --resample-every 3",
)
DEFAULTS = (
    *(
        f"flow {case}"
        for case in ("shock-tube", "cavity", "cylinder", "normal-shock", "knudsen-pump")
    ),
    *(f"moments {case}" for case in ("riemann", "shock", "couette")),
)
"""These take longer, and are timed only as a user runs them."""
REPEATED = ("closure", "kac", "diffusion", "flow couette --replicas 2")
"""Small commands, whose second run is timed beside the import of JAX."""


def timed(command: str, cores: set[int]) -> tuple[float, float]:
    """The seconds of the run itself, and of the whole command."""
    # The variables with which the other benchmarks hold libraries to one thread.
    environment = {k: x for k, x in os.environ.items() if not k.endswith("_NUM_THREADS")}
    environment["KACJAX_CACHE"] = "off"
    began = time.perf_counter()
    printed = subprocess.run(
        [sys.executable, "-m", "kacjax", *command.split(), "--json"],
        check=True,
        stdout=subprocess.PIPE,
        env=environment,
        preexec_fn=partial(os.sched_setaffinity, 0, cores),
    ).stdout
    return json.loads(printed)["seconds"]["run"], time.perf_counter() - began


def warm_seconds(arguments: list[str], cores: set[int]) -> float:
    """The least of three runs of Python, after one that has filled a new cache."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"KACJAX_CACHE": folder}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        times = []
        for _ in range(4):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments],
                check=True,
                stdout=subprocess.DEVNULL,
                env=environment,
                preexec_fn=partial(os.sched_setaffinity, 0, cores),
            )
            times.append(time.perf_counter() - began)
    return min(times[1:])


def main(words: list[str]) -> None:
    cores = set(map(int, os.environ.get("BENCH_CORES", "").split())) or os.sched_getaffinity(0)
    for command in (c for c in COMMANDS if all(word in c for word in words)):
        (free, whole), (pinned, _) = timed(command, cores), timed(command, {min(cores)})
        row(f"`{command}`, {duration(whole)} in all", free, "one core", pinned)
    for command in (c for c in DEFAULTS if all(word in c for word in words)):
        running, whole = timed(command, cores)
        row(f"`{command}`, {duration(whole)} in all", running)
    for command in (c for c in REPEATED if all(word in f"repeated {c}" for word in words)):
        again = warm_seconds(["-m", "kacjax", *command.split()], cores)
        importing = warm_seconds(["-c", "import jax"], cores)
        row(f"`{command}`, repeated", again, "`import jax`", importing)


if __name__ == "__main__":
    if not hasattr(os, "sched_setaffinity"):
        sys.exit("this benchmark needs a system that can hold a process to one core")
    main(sys.argv[1:])
