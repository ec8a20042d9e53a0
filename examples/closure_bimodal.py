"""Sadr's bimodal densities from 3 to 6 moments. Usage: closure_bimodal.py FIGURE.png"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import kacjax as kj

CASES = [(0.8, 0.3), (0.9, 0.2), (0.95, 0.15)]
ORDERS = (3, 4, 5, 6)
V = np.linspace(-4, 4, 1601)


def main(path: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    rows = figure.subplots(len(CASES), len(ORDERS), sharex=True, sharey="row")
    for (m, s1), axes in zip(CASES, rows, strict=True):
        parts = stats.norm(m, s1), stats.norm(-m, (2 - s1**2 - 2 * m**2) ** 0.5)
        exact = sum(part.pdf(V) for part in parts) / 2
        for order, ax in zip(ORDERS, axes, strict=True):
            moments = [sum(part.moment(n) for part in parts) / 2 for n in range(1, order + 1)]
            density = kj.closure.wasserstein(moments).density(V)
            v = kj.closure.generate(jax.random.key(0), moments, 10_000).velocities
            distance = np.trapezoid(abs(density - exact), V)
            print(f"m = {m}, order {order}: L1 distance {distance:.3f}")
            ax.hist(np.asarray(v), np.linspace(-3, 3, 91), density=True, color="0.8", label="SDE")
            ax.plot(V, exact, "k--", linewidth=1, label="exact")
            ax.plot(V, density, label="Wasserstein closure")
            ax.set(title=f"m = {m}, order {order}: L1 = {distance:.2f}", xlim=(-3, 3))
        axes[0].set_ylabel("density")
    for ax in rows[-1]:
        ax.set_xlabel("v")
    rows[-1, 0].legend(fontsize="small")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "closure-bimodal.png"))
