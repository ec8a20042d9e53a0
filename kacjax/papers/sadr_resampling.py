"""The figures of Sadr's slides in which DSMC takes new particles from a closure."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax import dsmc
from kacjax.dsmc.state import AnyState
from kacjax.ensemble.summary import Estimate
from kacjax.papers import closure_shift
from kacjax.papers.findings import Cause, Experiment, Row, Section, panels
from kacjax.papers.profiles import CELLS, centres, difference, draw

MACH_ONE = math.sqrt(5 / 6)
"""The speed of sound, in c0."""
INTERVALS, DT = (100, 100, 20), 0.004
"""The steps before, between and after the two resamplings, and their length."""
_MEANS = ("speed", "temperature", "stress")
_PER_CELL = 200
_GRID: dict[str, Any] = {"cells": CELLS, "particles": _PER_CELL * CELLS}
_RESTART_DT, _SETTLING, _AFTER_RESTART = 0.01, 1000, 2
_DROPPED = (
    "A closure drops the higher moments. The BGK equation, solved without particles and with the "
    "maximum-entropy closure of the same moments, predicts the shift. It has other collisions and "
    "another closure, so anything from none to twice its prediction is allowed."
)
_BESSEL = (
    " A start also has each cell's moments exactly, with no sampling noise, so until the particles "
    f"have mixed, Bessel's correction adds up to 1/{_PER_CELL - 1} of a second moment."
)


def _observed(p: dsmc.Profiles) -> dict[str, Array]:
    """Three profiles and their means, from a time average or a single snapshot."""
    velocity, temperature, stress = (
        jnp.reshape(x, CELLS) for x in (p.velocity[..., 1], p.temperature, p.stress[..., 0, 1])
    )
    profiles = {"u_y / c0": velocity, "T / T0": temperature, "P_xy / p0": stress}
    speed = jnp.mean(velocity * np.sign(centres() - 0.5))
    return profiles | {"speed": speed, "temperature": temperature.mean(), "stress": stress.mean()}


def _draw_profiles(axes: Sequence[Any], title: str, found: dict[str, Estimate]) -> None:
    for ax, name in zip(axes, ("u_y / c0", "T / T0", "P_xy / p0"), strict=True):
        draw(ax, name, found, title, name)
    axes[0].legend(frameon=False, fontsize="small")


def _up_to(text: str, *shifts: float) -> Cause:
    """Allow any part of each of these shifts."""
    return Cause(text, sum(min(x, 0) for x in shifts), sum(max(x, 0) for x in shifts))


def _resampled(moments: int, key: Array, flow: dsmc.Flow) -> dict[str, Array]:
    options: Any = {"dt": DT, "resample_every": INTERVALS[0], "resample_moments": moments} | _GRID
    return _observed(dsmc.run(key, flow, sum(INTERVALS), snapshots=1, **options).profiles)


def _own_particles(key: Array, flow: dsmc.Flow, dealt: Array) -> dict[str, Array]:
    """A run with no closure. If ``dealt``, each cell's own velocities are handed out afresh."""
    key, shuffling = jax.random.split(key)

    def interval(state: AnyState, turn: tuple[Array, Array]) -> tuple[AnyState, None]:
        steps, own = turn
        cell = jnp.minimum(jnp.floor(state.positions * CELLS), CELLS - 1)
        takers, givers = jnp.argsort(cell + jax.random.uniform(own, (2, len(cell))) / 2)
        new = state.velocities.at[takers].set(state.velocities[givers])
        state = state._replace(velocities=jnp.where(dealt, new, state.velocities))
        return dsmc.step(key, flow, state, steps)[0], None

    turns = jnp.array(INTERVALS), jax.random.split(shuffling, len(INTERVALS))
    end = jax.lax.scan(interval, dsmc.init(key, flow, dt=DT, **_GRID), turns)[0]
    return _observed(dsmc.measure(flow, end))


def resampling(experiment: Experiment) -> Iterator[Section]:
    (figure, table), rows = panels(3, 2), []
    sets = {"to the heat flux": 13} | experiment.size({}, {"to fourth order": 35})
    functions = {name: partial(_resampled, moments) for name, moments in sets.items()}
    for axes, knudsen in zip(table, (0.1, 1.0), strict=True):
        flow, title = dsmc.couette(knudsen, MACH_ONE), f"Kn = {knudsen:g}"
        free, dealt = (
            experiment.estimate(_own_particles, experiment.size(64, 600), flow, x)
            for x in (False, True)
        )
        for mean in _MEANS:
            rows.append(difference(f"{title}, own particles: change in {mean}", dealt, free, mean))
        found = {"undisturbed": free}
        for name, moments in sets.items():
            found[name] = experiment.estimate(functions[name], experiment.size(32, 80), flow)
            shifts = closure_shift.predicted(knudsen, MACH_ONE, moments, DT, INTERVALS)
            for mean in _MEANS:
                label = f"{title}, {name}: change in {mean}"
                bias = _up_to(_DROPPED, 2 * shifts[mean])
                rows.append(difference(label, found[name], free, mean, bias=bias))
        _draw_profiles(axes, title, found)
    text = (
        "Couette flow with walls at Mach 1, 220 steps after they start, at t = 0.88 L / c0. Every "
        "100 steps each cell's particles are replaced from their 13 moments, to the heat flux, "
        "or, at full size, from all 35 to fourth order. The rows check each profile's mean over "
        "the gap against an undisturbed run's. As a control, each cell's own velocities are dealt "
        "out afresh at the same times. That keeps every moment, and is allowed no shift."
    )
    yield Section("Resampling a transient flow", text, rows, figure)


def _settled(key: Array, flow: dsmc.Flow) -> dict[str, Any]:
    p = dsmc.run(key, flow, 1000, burn_in=_SETTLING, dt=_RESTART_DT, **_GRID).profiles
    return _observed(p) | {"profiles": p}


def _restarted(key: Array, flow: dsmc.Flow) -> dict[str, Array]:
    run = dsmc.run(key, flow, _AFTER_RESTART, snapshots=1, dt=_RESTART_DT, **_GRID)
    return _observed(run.profiles)


def restart(experiment: Experiment) -> Iterator[Section]:
    knudsen, replicas = 0.1, experiment.size(32, 200)
    flow = dsmc.couette(knudsen, MACH_ONE)
    steady = experiment.estimate(_settled, experiment.size(8, 64), flow)
    start = jax.tree.map(np.asarray, steady.mean["profiles"])
    maxwellian = start._replace(stress=None, heat_flux=None)
    plain = experiment.estimate(_restarted, replicas, flow._replace(start=maxwellian))
    closed = experiment.estimate(_restarted, replicas, flow._replace(start=start))
    figure, axes = panels(3)
    found = {"steady": steady, "from Maxwellians": plain, "from the closure": closed}
    _draw_profiles(axes, f"Kn = {knudsen:g}", found)

    shifts = closure_shift.predicted(knudsen, MACH_ONE, 13, _RESTART_DT, (500, _AFTER_RESTART))
    rows = []
    for mean in _MEANS:
        # The restart is from this very estimate, so its sampling error cancels.
        before = float(steady.mean[mean])
        bessel = 0 if mean == "speed" else before / (_PER_CELL - 1)
        rows.append(
            Row(
                f"restart from the closure: change in {mean}",
                float(closed.mean[mean]) - before,
                float(closed.stderr[mean]),
                replicas=closed.replicas,
                exact=0,
                bias=_up_to(_DROPPED + _BESSEL, 2 * shifts[mean], bessel),
                scale=before,
            )
        )
    kept, error = (float(x["stress"] / steady.mean["stress"]) for x in (plain.mean, plain.stderr))
    rows.append(Row("restart from Maxwellians: stress over the steady one", kept, abs(error)))
    text = (
        "Steady Couette flow at Kn = 0.1 and Mach 1, two steps after it is started again from its "
        "profiles. Local Maxwellians lose the stress and the heat flux; the closure keeps them. "
        "The rows check each profile's mean over the gap."
    )
    yield Section("Restarting from moments", text, rows, figure)


PARTS = (resampling, restart)
