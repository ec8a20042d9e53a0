"""Both closures on their way to the limit of realizability. Usage: closure_limit.py FIGURE.png

The solvers keep no history, so this script takes their single steps from inside the package.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from kacjax.closure import Basis, grid, particles
from kacjax.closure.dual import NEWTON, condition_number
from kacjax.closure.family import Family, default_c0

TARGETS = [(0.0, 1.01), (0.7, 1.5), (2.1, 5.46)]
COUNT, SDE_STEPS, FINISH_STEPS, NEWTON_STEPS = 20_000, 100, 5, 25
BASIS = Basis.polynomials(4)
History = tuple[jax.Array, jax.Array]
"""The moments and the condition number before each step, both for plain powers of v."""


@jax.jit
def newton_path(target: jax.Array) -> History:
    family = Family(BASIS, jnp.zeros(1), jnp.ones(()), target, jnp.ones(4))
    rule = grid.spanning(jnp.array([[-8.0, 8.0]]), 2000)
    dual, powers = family.on(rule), BASIS(rule.nodes[0])

    def step(multipliers: jax.Array, _: None) -> tuple[jax.Array, History]:
        value, gradient = jax.value_and_grad(dual.value)(multipliers)
        update, _ = NEWTON.update(gradient, (), multipliers, value=value, value_fn=dual.value)
        masses = dual.masses(multipliers)
        hessian = jnp.cov(powers.T, aweights=masses, bias=True)
        return multipliers + update, (masses @ powers, condition_number(hessian))

    return jax.lax.scan(step, family.start(jnp.ones(1)), length=NEWTON_STEPS)[1]


@jax.jit
def particle_path(target: jax.Array) -> History:
    cloud = particles.Cloud(BASIS, target, jnp.full(COUNT, 1 / COUNT))
    start, *keys = jax.random.split(jax.random.key(0), 1 + SDE_STEPS + FINISH_STEPS)
    w, x = jax.random.normal(start, (2, 1, COUNT))

    def step(x: jax.Array, turn: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, History]:
        n, key = turn
        moved = particles.sde_step(cloud, x, w, default_c0(BASIS), jax.random.normal(key, x.shape))
        seen = target - cloud.deficit(x), condition_number(cloud.matrix(cloud.derivatives(x)[0]))
        return jnp.where(n < SDE_STEPS, moved, particles.finish_step(cloud, x)), seen

    return jax.lax.scan(step, 0.6 * w + 0.8 * x, (jnp.arange(len(keys)), jnp.stack(keys)))[1]


def main(path: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    figure = Figure(figsize=(13, 4), layout="constrained")
    plane, conditions, errors = figure.subplots(1, 3)
    m3 = np.linspace(-0.3, 2.3, 100)
    plane.fill_between(m3, 0.5, m3**2 + 1, color="0.88", label="unrealizable")
    for n, pair in enumerate(TARGETS):
        target = np.array([0, 1, *pair])
        for name, follow, style in (("maxent", newton_path, "--"), ("SDE", particle_path, "-")):
            moments, condition = map(np.asarray, follow(target))
            error = np.linalg.norm(moments - target, axis=1) / np.linalg.norm(target)
            print(f"{pair} {name}: error {error[-1]:.1e}, condition number {condition[-1]:.1e}")
            plane.plot(*moments[:, 2:].T, f"C{n}{style}")
            conditions.semilogy(condition, f"C{n}{style}", label=f"{name}, {pair}")
            errors.semilogy(np.maximum(error, 1e-16), f"C{n}{style}")
        plane.plot(*pair, f"C{n}o")
    plane.set(xlabel="m3", ylabel="m4")
    conditions.set(xlabel="step", ylabel="condition number")
    errors.set(
        xlabel=f"step (the finish starts at {SDE_STEPS})", ylabel="relative error in moments"
    )
    plane.legend()
    conditions.legend(fontsize="small")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "closure-limit.png"))
