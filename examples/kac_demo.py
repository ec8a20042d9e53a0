"""Every Kac method at N = 50 beside the exact solution. Usage: kac_demo.py FIGURE.png"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import kacjax as kj

N, T, DT = 50, 2.0, 0.05
EDGES = np.linspace(-5, 5, 51)


def start(key: jax.Array) -> jax.Array:
    return kj.kac.krook_wu_sample(jax.random.fold_in(key, 1), (N,))


METHODS = {
    "nanbu": lambda key: kj.kac.nanbu(key, start(key), T, DT).velocities[0],
    "nanbu-babovsky": lambda key: kj.kac.nanbu_babovsky(key, start(key), T, DT).velocities[0],
    "bird": lambda key: kj.kac.bird(key, start(key), T).velocities[0],
    "poisson": lambda key: kj.kac.poisson_particle(key, start(key), T).velocity,
    "genealogy": lambda key: kj.kac.genealogy(key, kj.kac.krook_wu_sample, T, particles=N).velocity,
    "perfect": lambda key: kj.kac.perfect(key, N, eps=1e-3).velocities[0],
}


def run(name: str, seed: int) -> kj.Estimate:
    def one(key: jax.Array) -> dict[str, jax.Array]:
        v = METHODS[name](key)
        return {"v": v, "v4": v**4}

    replicas = 20_000 if name == "perfect" else 200_000
    return kj.estimate(one, jax.random.key(seed), replicas, bins={"v": EDGES})


def main(path: Path) -> None:
    kj.use_all_cores()
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    density, moments = figure.subplots(1, 2, width_ratios=[3, 2])
    print(f"Particle 1 of {N} at t = {T:g} (perfect: t = inf), with dt = {DT}\n")
    print(f"{'method':16} replicas      mean of v^4  master  TV distance   floor")
    for row, name in enumerate(METHODS):
        result = run(name, seed=row)
        t = np.inf if name == "perfect" else T
        v4, error, histogram = result.mean["v4"], result.stderr["v4"], result.histogram["v"]
        # The sphere has a fixed energy, where independent initial velocities have a random one.
        exact = 6.75 * N / (N + 2) if name == "perfect" else float(kj.kac.fourth_moment(T, N))
        tv = kj.stats.total_variation(histogram, lambda v, t=t: kj.kac.krook_wu_cdf(v, t))
        print(
            f"{name:16}{result.replicas:9,}{v4:8.3f} +- {error:.3f}{exact:8.3f}"
            f"{tv.value:13.4f}{tv.floor:8.4f}",
            flush=True,
        )
        centres = (EDGES[1:] + EDGES[:-1]) / 2 + 0.02 * (row - 2.5)
        density.errorbar(centres, histogram.density, 1.96 * histogram.stderr, fmt=".", ms=4)
        moments.errorbar(v4 / exact, name, xerr=1.96 * error / exact, fmt="o", capsize=3)
    print(
        "\nMaster is the N-particle master equation's value; the first three methods differ from it"
        "\nby O(1/N) or O(dt). The distance is from the N = inf density, whose own samples would"
        "\ngive the floor."
    )

    v = np.linspace(-5, 5, 400)
    for t, style in ((0, ":"), (T, "-"), (np.inf, "--")):
        density.plot(v, kj.kac.krook_wu_density(v, t), f"k{style}", lw=1, label=f"exact, t = {t:g}")
    density.set(xlabel="velocity of particle 1", ylabel="density", xlim=(-5, 5))
    density.legend(frameon=False)
    moments.axvline(1, color="k", lw=1)
    moments.invert_yaxis()
    moments.set_xlabel("mean of $v^4$ / exact, with 95% limits")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nWrote {path}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "kac-demo.png"))
