"""The DSMC figures of Sadr's slides, and the published solutions that check them."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax import dsmc
from kacjax.ensemble.summary import Estimate
from kacjax.studies.hard_spheres import TABLES
from kacjax.studies.papers.findings import Row, Run, Section, panels

_MACH_ONE = math.sqrt(5 / 6)
"""The speed of sound, in c0."""
_CURES = {
    "no smoothing": {"smoothing": False},
    "smoothing alone": {"entropy": False},
    "smoothing and cross-entropy": {},
}
_CELLS, _PER_CELL = 50, 120
_X = (np.arange(_CELLS) + 0.5) / _CELLS


def _weights(cure: str, legs: int, key: Array) -> dict[str, Array]:
    """The spread of the weights after every 20 steps, and the mean stress of the last 3/4."""
    flow = dsmc.couette(0.1128, 0.01)
    start = dsmc.init(key, flow, cells=30, particles=_PER_CELL * 30, variance_reduction=True)

    def leg(state: dsmc.State, _: None) -> tuple[dsmc.State, tuple[Array, Array]]:
        state, _counts = dsmc.step(key, flow, state, 20, **_CURES[cure])
        stress = -dsmc.measure(flow, state).stress[:, 0, 1].mean() / 0.01
        return state, (jnp.std(jnp.asarray(state.weights)), stress)

    spread, stress = jax.lax.scan(leg, start, length=legs)[1]
    if cure == "no smoothing":
        return {"spread": jnp.fmin(spread, 2)}
    return {"spread": spread, "stress": stress[legs // 4 :].mean()}


def stability_of_the_weights(run: Run) -> Iterator[Section]:
    figure, ax = panels()
    rows, legs = [], run.size(60, 300)
    for cure in _CURES:
        found = run.estimate(partial(_weights, cure, legs), run.size(4, 16))
        ax.semilogy(20 * np.arange(1, legs + 1), found.mean["spread"], label=cure)
        spread = (float(x["spread"][-1]) for x in (found.mean, found.stderr))
        rows.append(Row(f"{cure}: final spread of the weights", *spread))
        if "stress" in found.mean:
            known: Any = {"exact": TABLES["couette"][0.1128], "tolerance": 0.02 * 0.203}
            stress = (float(x["stress"]) for x in (found.mean, found.stderr))
            known = {} if _CURES[cure] else known
            rows.append(Row(f"{cure}: stress", *stress, replicas=found.replicas, **known))
    ax.set(xlabel="step", ylabel="standard deviation of the weights")
    ax.legend(frameon=False)
    text = (
        "Couette flow at Kn = 0.1128, with walls at 0.01 c0 and 120 particles a cell. A run stops "
        "once its spread reaches 2. Smoothing holds the weights, but lowers the stress, which is "
        "in p0 U / c0. The cross-entropy step restores it to that of Sone, Takata and Ohwada."
    )
    yield Section("Stability of the equilibrium weights", text, rows, figure)


def _difference(label: str, ours: Estimate, theirs: Estimate, name: str, **more: Any) -> Row:
    value = float(ours.mean[name] - theirs.mean[name])
    stderr = math.hypot(ours.stderr[name], theirs.stderr[name])
    return Row(label, value, stderr, replicas=min(ours.replicas, theirs.replicas), **more)


def _draw(ax: Any, name: str, found: dict[str, Estimate], title: str, label: str) -> None:
    """The first as points with error bars, and the others as lines with error bands."""
    for n, (legend, estimate) in enumerate(found.items()):
        mean, error = np.asarray(estimate.mean[name]), 2 * np.asarray(estimate.stderr[name])
        if n == 0:
            ax.errorbar(_X, mean, error, fmt="k.", ms=3, lw=0.6, label=legend)
        else:
            ax.plot(_X, mean, f"C{n - 1}", label=legend)
            ax.fill_between(_X, mean - error, mean + error, color=f"C{n - 1}", alpha=0.3, lw=0)
    ax.set(title=title, xlabel="x / L", ylabel=label)


def _in_time(reduced: bool, key: Array, flow: dsmc.Flow, steps: int, dt: float) -> dict[str, Array]:
    options: Any = {"cells": _CELLS, "dt": dt, "variance_reduction": reduced}
    p = dsmc.run(key, flow, steps, snapshots=1, **options).profiles
    profile = p.density[0] - 1 if flow.force is None else p.velocity[0, :, 1]
    mode = np.cos((1 if flow.force is None else 2) * math.pi * _X)
    return {"profile": profile, "mode": 2 * jnp.mean(profile * mode)}


def slow_flows_in_time(run: Run) -> Iterator[Section]:
    cases = {
        "shock tube, Kn = 0.1": (dsmc.shock_tube(0.1, 0.04), 20, 0.015),
        "force, Kn = 1": (dsmc.forced(1.0, 0.1), 20, 0.015),
        "force, Kn = 0.1": (dsmc.forced(0.1, 0.1), 20, 0.015),
    }
    figure, axes = panels(len(cases))
    plain, reduced, rows = partial(_in_time, False), partial(_in_time, True), []
    for ax, (title, arguments) in zip(axes, cases.items(), strict=True):
        theirs = run.estimate(plain, run.size(200, 5000), *arguments)
        ours = run.estimate(reduced, run.size(12, 100), *arguments)
        ratio = np.mean(theirs.variance["profile"]) / np.mean(ours.variance["profile"])
        rows += [
            _difference(f"{title}: first mode, less plain DSMC's", ours, theirs, "mode", exact=0),
            Row(f"{title}: plain DSMC's variance over ours", float(ratio)),
        ]
        found = {f"plain, {theirs.replicas} runs": theirs, f"reduced, {ours.replicas} runs": ours}
        _draw(ax, "profile", found, title, "n / n0 - 1" if ax is axes[0] else "u_y / c0")
    axes[0].legend(frameon=False)
    text = (
        "Profiles at t = 0.3 L / c0, with two standard errors. The densities in the tube differ by "
        "4%; the force is 0.1 cos(pi t) cos(2 pi x). The slides give no settings. Their force at "
        "Kn = 0.01 needs 500 cells, and is left to `kacjax flow forced --knudsen 0.01`."
    )
    yield Section("The shock tube and the oscillating force", text, rows, figure)


def _tabulated(case: str, cells: int, key: Array, flow: dsmc.Flow, signal: float) -> Array:
    p = dsmc.run(key, flow, cells=cells, variance_reduction=True).profiles
    if case == "poiseuille":
        return p.velocity[:, 1].mean() / (2 * signal)
    return -(p.stress[:, 0, 1] if case == "couette" else p.heat_flux[:, 0]).mean() / signal


def linearised_solutions(run: Run) -> Iterator[Section]:
    rows, signal = [], 1e-3
    for case in run.size(["couette"], list(TABLES)):
        for knudsen in run.size([1.128], list(TABLES[case])):
            flow = getattr(dsmc, case)(knudsen, 2 * signal if case == "fourier" else signal)
            replica = partial(_tabulated, case, max(20, math.ceil(5 / knudsen)))
            found, exact = (
                run.estimate(replica, run.size(4, 8), flow, signal),
                TABLES[case][knudsen],
            )
            known: Any = {"exact": exact, "tolerance": (0.02 if knudsen < 1 else 0.01) * exact}
            value = float(found.mean), float(found.stderr)
            rows.append(Row(f"{case}, Kn = {knudsen}", *value, replicas=found.replicas, **known))
    text = (
        "Variance-reduced DSMC at a signal of 0.001, against the linearised Boltzmann equation for "
        "hard spheres (Sone, Takata, Ohwada and Aoki): stress, heat flux and mean velocity, each "
        "over what drives it. The allowance is 1%, and 2% below Kn = 1."
    )
    yield Section("Slow flows between plates", text, rows)


def _couette_profiles(p: dsmc.Profiles) -> dict[str, Array]:
    velocity, temperature, stress = p.velocity[0, :, 1], p.temperature[0], p.stress[0, :, 0, 1]
    profiles = {"u_y / c0": velocity, "T / T0": temperature, "P_xy / p0": stress}
    shear = jnp.mean(velocity * np.sign(_X - 0.5))
    return profiles | {"speed": shear, "temperature": temperature.mean(), "stress": stress.mean()}


def _resampled(moments: int, key: Array, flow: dsmc.Flow, every: int) -> dict[str, Array]:
    options: Any = {"cells": _CELLS, "dt": 0.004, "resample_moments": moments}
    run = dsmc.run(key, flow, 220, snapshots=1, resample_every=every, **options)
    return _couette_profiles(run.profiles)


def _compared(label: str, axes: Sequence[Any], found: dict[str, Estimate]) -> list[Row]:
    """Draw three profiles of some runs, and set the last run's means beside the first's."""
    for ax, name in zip(axes, ("u_y / c0", "T / T0", "P_xy / p0"), strict=True):
        _draw(ax, name, found, label, name)
    axes[0].legend(frameon=False, fontsize="small")
    first, *_, last = found.values()
    return [
        _difference(f"{label}: change in mean {name}", last, first, name)
        for name in ("speed", "temperature", "stress")
    ]


def resampling(run: Run) -> Iterator[Section]:
    (figure, table), rows = panels(3, 2), []
    to_flux, to_fourth = partial(_resampled, 13), partial(_resampled, 35)
    runs = {"undisturbed": (to_flux, 1000), "to the heat flux": (to_flux, 100)}
    runs |= run.size({}, {"to fourth order": (to_fourth, 100)})
    for axes, knudsen in zip(table, (0.1, 1.0), strict=True):
        flow, replicas = dsmc.couette(knudsen, _MACH_ONE), run.size(16, 100)
        found = {name: run.estimate(fn, replicas, flow, n) for name, (fn, n) in runs.items()}
        rows += _compared(f"Kn = {knudsen:g}", axes, found)
    text = (
        "Couette flow with walls at Mach 1, 220 steps after they start, at t = 0.88 L / c0. Every "
        "100 steps each cell's particles are replaced from their 13 moments, to the heat flux, "
        "or, at full size, from all 35 to fourth order. The rows are for the last of these. A "
        "closure drops the higher moments, so the changes need not be 0, and are not judged: at "
        "Kn = 1, where the gas near a wall is two half-Maxwellians, they reach about 2%."
    )
    yield Section("Resampling a transient flow", text, rows, figure)


def _restarted(key: Array, flow: dsmc.Flow, burn_in: int) -> dict[str, Array]:
    options: Any = {"cells": _CELLS, "dt": 0.01, "burn_in": burn_in}
    return _couette_profiles(dsmc.run(key, flow, 2, snapshots=1, **options).profiles)


def restart(run: Run) -> Iterator[Section]:
    flow, replicas = dsmc.couette(0.1, _MACH_ONE), run.size(16, 400)

    def settled(key: Array) -> dsmc.Profiles:
        return dsmc.run(key, flow, 1000, burn_in=1500, cells=_CELLS, dt=0.01).profiles

    steady = jax.tree.map(np.asarray, run.estimate(settled, run.size(4, 64)).mean)
    maxwellian = steady._replace(stress=None, heat_flux=None)
    found = {
        "steady": run.estimate(_restarted, replicas, flow, 1500),
        "from Maxwellians": run.estimate(_restarted, replicas, flow._replace(start=maxwellian), 0),
        "from the closure": run.estimate(_restarted, replicas, flow._replace(start=steady), 0),
    }
    figure, axes = panels(3)
    rows = _compared("restart from the closure", axes, found)
    lost = found["from Maxwellians"].mean["stress"] / found["steady"].mean["stress"]
    rows.append(Row("restart from Maxwellians: stress over the steady one", float(lost)))
    text = (
        "Steady Couette flow at Kn = 0.1 and Mach 1, two steps after it is started again from its "
        "profiles. Local Maxwellians lose the stress and the heat flux; the closure keeps them. "
        "It drops the higher moments, so the changes need not be 0, and are not judged."
    )
    yield Section("Restarting from moments", text, rows, figure)


PARTS = (stability_of_the_weights, slow_flows_in_time, linearised_solutions, resampling, restart)
