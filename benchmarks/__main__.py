"""Run each model's benchmark in a process of its own, held to one core."""

import os
import platform
import subprocess
import sys

import jax

MODELS = ("kac", "jump", "diffusion", "closure", "dsmc", "dsmc_plane", "commands")


def main(chosen: list[str]) -> None:
    if unknown := set(chosen) - set(MODELS):
        sys.exit(f"no benchmark named {', '.join(unknown)}; choose from {', '.join(MODELS)}")
    print(f"Python {platform.python_version()}, jax {jax.__version__}, {platform.machine()}")
    for model in chosen or MODELS:
        print(f"\n## {model}\n\n| work | kacjax | compared with | its figure | ratio |")
        print("|---|---|---|---|---|", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.{model}"], check=True, env=_pinned())


def _pinned() -> dict[str, str]:
    """Hold this process and its children to one core, and tell them which cores there were."""
    if hasattr(os, "sched_setaffinity"):
        os.environ.setdefault("BENCH_CORES", " ".join(map(str, sorted(os.sched_getaffinity(0)))))
        os.sched_setaffinity(0, {int(os.environ["BENCH_CORES"].split()[0])})
    return os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


main(sys.argv[1:])
