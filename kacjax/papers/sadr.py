"""The closure figures of Sadr's slides, which give no settings and no numbers."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import norm

from kacjax import closure
from kacjax.closure import Basis, grid, particles
from kacjax.closure.family import Family
from kacjax.closure.minimum import condition_number, minimise
from kacjax.closure.newton import NEWTON
from kacjax.closure.transport import default_c0
from kacjax.papers.findings import Experiment, Row, Section, panels

CITATION = (
    "M. Sadr, From Variance Reduction to Particle Generation: An Interplay of Entropy and Moments "
    "(slides)"
)
NEAR_THE_LIMIT = ((0.0, 1.01), (0.7, 1.5), (2.1, 5.46))
"""(m3, m4), with mean 0 and variance 1."""
BIMODAL = ((0.8, 0.3), (0.9, 0.2), (0.95, 0.15))
"""Equal Gaussians lie at m and -m. These are m and the first one's deviation."""

_ORDERS = (3, 4, 5, 6)
_COUNT, _SDE_STEPS, _FINISH_STEPS, _NEWTON_STEPS = 20_000, 100, 10, 25
_BASIS = Basis.polynomials(4)
_MATCHED: dict[str, Any] = {"tolerance": 1e-8, "scale": 1.0}
"""For a standardised moment that a solver matches: ten times the solver's own tolerance."""
_History = tuple[Array, Array]
"""The moments and the condition number before each step, both for plain powers of v."""


# The solvers keep no history, so these two take their single steps.
@jax.jit
def _newton_path(target: Array) -> _History:
    family = Family(_BASIS, jnp.zeros(1), jnp.ones(()), target, jnp.ones(4))
    rule = grid.spanning(jnp.array([[-8.0, 8.0]]), 2000)
    dual, points, powers = family.dual(rule), family.on(rule)[1], _BASIS(rule.nodes[0])

    def step(multipliers: Array, _: None) -> tuple[Array, _History]:
        after = minimise(dual.value, multipliers, NEWTON, lambda descent: descent.steps < 1)
        masses = points.masses(multipliers)
        hessian = jnp.cov(powers.T, aweights=masses, bias=True)
        return after.multipliers, (masses @ powers, condition_number(hessian))

    return jax.lax.scan(step, family.guess(jnp.ones(1)), length=_NEWTON_STEPS)[1]


@jax.jit
def _particle_path(key: Array, target: Array) -> _History:
    cloud = particles.Cloud(_BASIS, target, jnp.full(_COUNT, 1 / _COUNT))
    keys = jax.random.split(key, 1 + _SDE_STEPS + _FINISH_STEPS)
    w, x = jax.random.normal(keys[0], (2, 1, _COUNT))
    strength = jnp.asarray(default_c0(_BASIS))

    def step(x: Array, turn: tuple[Array, Array]) -> tuple[Array, _History]:
        n, key = turn
        moved = particles.sde_step(cloud, x, w, strength, jax.random.normal(key, x.shape))
        seen = target - cloud.deficit(x), condition_number(cloud.matrix(cloud.derivatives(x)[0]))
        return jnp.where(n < _SDE_STEPS, moved, particles.finish_step(cloud, x)), seen

    return jax.lax.scan(step, 0.6 * w + 0.8 * x, (jnp.arange(len(keys) - 1), keys[1:]))[1]


def near_the_limit(experiment: Experiment) -> Iterator[Section]:
    figure, (plane, conditions, errors) = panels(3)
    m3, rows = np.linspace(-0.3, 2.8, 100), []
    plane.fill_between(m3, 0.5, m3**2 + 1, color="0.88", label="unrealizable")
    for n, pair in enumerate(NEAR_THE_LIMIT):
        target = np.array([0, 1, *pair])
        paths = (
            ("maxent", "--", _newton_path(target)),
            ("SDE", "-", _particle_path(experiment.key(), target)),
        )
        for name, style, path in paths:
            moments, condition = map(np.asarray, path)
            error = np.linalg.norm(moments - target, axis=1) / np.linalg.norm(target)
            label = f"{name}, {pair}"
            if name == "SDE":
                rows.append(Row(f"{label}: error before the finish", error[_SDE_STEPS]))
            rows += [
                Row(f"{label}: final error", error[-1], exact=0, **_MATCHED),
                Row(f"{label}: final condition number", condition[-1]),
            ]
            plane.plot(*moments[:, 2:].T, f"C{n}{style}")
            conditions.semilogy(condition, f"C{n}{style}", label=label)
            errors.semilogy(np.maximum(error, 1e-16), f"C{n}{style}")
        plane.plot(*pair, f"C{n}o")
    plane.set(xlabel="m3", ylabel="m4", xlim=(-0.3, 2.8), ylim=(0.5, 9))
    conditions.set(xlabel="step", ylabel="condition number")
    errors.set(xlabel=f"step (the finish starts at {_SDE_STEPS})", ylabel="error in moments")
    plane.legend(frameon=False)
    conditions.legend(frameon=False, fontsize="small")
    text = (
        f"Newton's method for maximum entropy, and the Wasserstein SDE on {_COUNT:,} particles, "
        "on their way to three targets (m3, m4). Errors are relative. The finish, which removes "
        "the SDE's noise, is ours. The slides give no settings, so the likeness is in kind only."
    )
    yield Section("Four moments near the limit of realizability", text, rows, figure)


def bimodal_densities(experiment: Experiment) -> Iterator[Section]:
    figure, table = panels(len(_ORDERS), len(BIMODAL), sharex=True, sharey="row")
    v, rows = np.linspace(-4, 4, 1601), []
    for (m, s1), axes in zip(BIMODAL, table, strict=True):
        peaks = norm(m, s1), norm(-m, (2 - s1**2 - 2 * m**2) ** 0.5)
        exact = sum(peak.pdf(v) for peak in peaks) / 2
        for order, ax in zip(_ORDERS, axes, strict=True):
            moments = np.mean([[p.moment(n) for n in range(1, order + 1)] for p in peaks], axis=0)
            density = np.asarray(closure.wasserstein(moments).density(v))
            cloud = closure.generate(experiment.key(), moments, experiment.size(10_000, 100_000))
            velocities, distance = np.asarray(cloud[0]), np.trapezoid(abs(density - exact), v)
            label, top = f"m = {m}, order {order}", np.mean(velocities**order)
            rows += [
                Row(f"{label}: L1 distance of the closure", float(distance)),
                Row(f"{label}: particles' top moment", top, exact=moments[-1], **_MATCHED),
            ]
            ax.hist(velocities, np.linspace(-3, 3, 91), density=True, color="0.8", label="SDE")
            ax.plot(v, exact, "k--", lw=1, label="exact")
            ax.plot(v, density, label="closure")
            ax.set(title=label, xlim=(-3, 3))
        axes[0].set_ylabel("density")
    for ax in table[-1]:
        ax.set_xlabel("v")
    table[-1, 0].legend(frameon=False, fontsize="small", loc="upper left")
    text = "The Wasserstein closure of three bimodal densities, and particles generated from it."
    yield Section("Convergence with the number of moments", text, rows, figure)


PARTS = (near_the_limit, bimodal_densities)
