"""The variance-reduced flows of Sadr's slides, and the published solutions that check them."""

import math
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax import dsmc
from kacjax.core.types import Real
from kacjax.dsmc.state import AnyState
from kacjax.papers.closure_shift import VISCOSITY
from kacjax.papers.findings import Experiment, Row, Section, mean_row, panels
from kacjax.papers.profiles import CELLS, centres, difference, draw
from kacjax.studies.hard_spheres import TABLES

_STABILISATIONS = {
    "no smoothing": {"smoothing": False},
    "smoothing alone": {"entropy": False},
    "smoothing and cross-entropy": {},
}
_PER_CELL = 120
_STEPS_PER_SAMPLE, _SETTLING_SAMPLES = 10, 20
_END, _FORCE, _SIGNAL = 0.3, 0.1, 1e-3
_FORCED_CELLS = 300
"""Three to a mean free path at Kn = 0.01. The other forced flows share its compiled program."""


def _weights(stabilisation: str, samples: int, key: Array) -> dict[str, Array]:
    """The spread of the weights at every sample, and the mean stress once it has settled."""
    flow = dsmc.couette(0.1128, 0.01)
    start = dsmc.init(key, flow, cells=30, particles=_PER_CELL * 30, variance_reduction=True)

    def sample(state: AnyState, _: None) -> tuple[AnyState, tuple[Array, Array]]:
        state, _counts = dsmc.step(
            key, flow, state, _STEPS_PER_SAMPLE, **_STABILISATIONS[stabilisation]
        )
        stress = -dsmc.measure(flow, state).stress[:, 0, 1].mean() / 0.01
        return state, (jnp.std(jnp.asarray(state.weights)), stress)

    spread, stress = jax.lax.scan(sample, start, length=samples)[1]
    if stabilisation == "no smoothing":
        return {"spread": jnp.fmin(spread, 2)}
    return {"spread": spread, "stress": stress[_SETTLING_SAMPLES:].mean()}


def stability_of_the_weights(experiment: Experiment) -> Iterator[Section]:
    figure, ax = panels()
    rows, samples = [], experiment.size(60, 120)
    for stabilisation in _STABILISATIONS:
        replicas = (
            experiment.size(4, 8) if _STABILISATIONS[stabilisation] else experiment.size(16, 32)
        )
        found = experiment.estimate(partial(_weights, stabilisation, samples), replicas)
        ax.semilogy(
            _STEPS_PER_SAMPLE * np.arange(1, samples + 1), found.mean["spread"], label=stabilisation
        )
        spread = (float(x["spread"][-1]) for x in (found.mean, found.stderr))
        rows.append(Row(f"{stabilisation}: final spread of the weights", *spread))
        if "stress" in found.mean:
            known: Any = {"exact": TABLES["couette"][0.1128], "tolerance": 0.02 * 0.203}
            stress = (float(x["stress"]) for x in (found.mean, found.stderr))
            known = {} if _STABILISATIONS[stabilisation] else known
            rows.append(Row(f"{stabilisation}: stress", *stress, replicas=found.replicas, **known))
    ax.set(xlabel="step", ylabel="standard deviation of the weights")
    ax.legend(frameon=False)
    text = (
        "Couette flow at Kn = 0.1128, with walls at 0.01 c0 and 120 particles a cell. A run stops "
        "when its weights fail. Smoothing holds the weights, but lowers the stress, which is "
        "in p0 U / c0. The cross-entropy step restores it to that of Sone, Takata and Ohwada, to "
        "within 2% for the grid and the smoothing. Only that stress is checked."
    )
    yield Section("Stability of the equilibrium weights", text, rows, figure)


def _in_time(reduced: bool, key: Array, flow: dsmc.Flow, steps: int) -> dict[str, Array]:
    """The profile at the end, of density or of the forced velocity, and its first Fourier mode."""
    forced = flow.force is not None
    cells, per_cell = (_FORCED_CELLS, _PER_CELL) if forced else (CELLS, 200)
    options: Any = {"cells": cells, "particles": per_cell * cells, "variance_reduction": reduced}
    p = dsmc.run(key, flow, steps, snapshots=1, dt=_END / steps, **options).profiles
    profile = p.velocity[0, :, 1] if forced else p.density[0] - 1
    mode = 2 * jnp.mean(profile * np.cos((1 + forced) * math.pi * centres(cells)))
    return {"profile": profile.reshape(CELLS, -1).mean(axis=1), "mode": mode}


def navier_stokes_mode(knudsen: float) -> float:
    """The solution of du/dt = A cos(πt) − ν (2π)² u, from rest."""
    damping, phase = VISCOSITY * knudsen * (2 * math.pi) ** 2, math.pi * _END
    response = damping * (math.cos(phase) - math.exp(-damping * _END)) + math.pi * math.sin(phase)
    return _FORCE * response / (damping**2 + math.pi**2)


def slow_flows_in_time(experiment: Experiment) -> Iterator[Section]:
    cases = {  # the flow, its steps, and the quick run's plain replicas
        "shock tube, Kn = 0.1": (dsmc.shock_tube(0.1, 0.08), 20, 800),
        "force, Kn = 1": (dsmc.forced(1.0, _FORCE), 20, 300),
        "force, Kn = 0.1": (dsmc.forced(0.1, _FORCE), 20, 250),
        "force, Kn = 0.01": (dsmc.forced(0.01, _FORCE), 100, 20),
    }
    figure, axes = panels(2, 2)
    plain, reduced, rows = partial(_in_time, False), partial(_in_time, True), []
    for ax, (title, (flow, steps, replicas)) in zip(axes.flat, cases.items(), strict=True):
        theirs = experiment.estimate(
            plain, experiment.size(replicas, max(200, 3 * replicas)), flow, steps
        )
        ours = experiment.estimate(reduced, experiment.size(10, 16), flow, steps)
        rows.append(difference(f"{title}: first mode, less plain DSMC's", ours, theirs, "mode"))
        if title == "force, Kn = 0.01":
            exact = navier_stokes_mode(0.01)
            label = f"{title}: first mode, beside Navier-Stokes"
            rows.append(mean_row(label, ours, "mode", exact=exact, tolerance=0.01 * exact))
        ratio = np.mean(theirs.variance["profile"]) / np.mean(ours.variance["profile"])
        rows.append(Row(f"{title}: plain DSMC's variance over ours", float(ratio)))
        found = {f"plain, {theirs.replicas} runs": theirs, f"reduced, {ours.replicas} runs": ours}
        draw(ax, "profile", found, title, "n / n0 - 1" if flow.force is None else "u_y / c0")
        ax.legend(frameon=False, fontsize="small")
    text = (
        "Profiles at t = 0.3 L / c0, with two standard errors. The densities in the tube differ by "
        "8%; the force is 0.1 cos(pi t) cos(2 pi x). The slides give no settings. Of each profile, "
        "the first Fourier mode is checked against plain DSMC. At Kn = 0.01 it is also checked "
        "against the Navier-Stokes equation, with 1% allowed for the grid and for rarefaction."
    )
    yield Section("The shock tube and the oscillating force", text, rows, figure)


def _tabulated(run: dsmc.Run) -> dict[str, Array]:
    """What each table lists, before it is divided by the signal."""
    p = run.profiles
    return {
        "couette": -p.stress[:, 0, 1].mean(),
        "fourier": -p.heat_flux[:, 0].mean(),
        "poiseuille": p.velocity[:, 1].mean() / 2,
    }


def _between_plates(case: str, knudsen: Real, signal: Real) -> dsmc.Flow:
    """The signal is the walls' speed, half their difference in temperature, or the acceleration."""
    flow: dsmc.Flow = getattr(dsmc, case)(knudsen, 2 * signal if case == "fourier" else signal)
    return flow


def _by_weights(cells: int, key: Array, flow: dsmc.Flow, steps: int) -> dict[str, Array]:
    options: Any = {"cells": cells, "particles": _PER_CELL * cells, "variance_reduction": True}
    found = _tabulated(dsmc.run(key, flow, steps, **options))
    return {case: x / _SIGNAL for case, x in found.items()}


def _by_derivative(case: str, cells: int, key: Array, knudsen: Real, steps: int) -> dict[str, Any]:
    """The derivative in the signal, where that is 0, solves the linearised equation itself."""
    found = dsmc.sensitivity(
        key,
        partial(_between_plates, case),
        {"knudsen": knudsen, "signal": 0.0},
        steps,
        wrt="signal",
        output=_tabulated,
        cells=cells,
        particles=_PER_CELL * cells,
    )
    return {case: found.gradient[case][0], "status": found.status}


def linearised_solutions(experiment: Experiment) -> Iterator[Section]:
    rows, program = [], cache(partial)
    for case in experiment.size(["couette"], list(TABLES)):
        for knudsen in experiment.size([1.128], list(TABLES[case])):
            # In a thin gas, the few molecules that graze the walls carry much of a driven flow.
            replicas = 24 if case == "poiseuille" and knudsen > 5 else 12
            # Two grids serve every row, since compiling for one takes as long as running on it.
            cells = 45 if knudsen < 0.5 else 20
            methods = {
                "weights": (program(_by_weights, cells), _between_plates(case, knudsen, _SIGNAL)),
                "derivative": (program(_by_derivative, case, cells), knudsen),
            }
            exact = TABLES[case][knudsen]
            known: Any = {"exact": exact, "tolerance": (0.02 if knudsen < 1 else 0.01) * exact}
            for method, (one, given) in methods.items():
                found = experiment.estimate(one, replicas, given, 600)
                rows.append(mean_row(f"{case}, Kn = {knudsen}: {method}", found, case, **known))
    text = (
        "Stress, heat flux and mean velocity, each over what drives it, against the linearised "
        "Boltzmann equation for hard spheres (Sone, Takata, Ohwada and Aoki). Each is found in two "
        "ways: by equilibrium weights at a signal of 0.001, and as the derivative in the signal of "
        "a gas at equilibrium. The allowance for the grid and the smoothing is 1%, and 2% below "
        "Kn = 1."
    )
    yield Section("Slow flows between plates", text, rows)


PARTS = (stability_of_the_weights, slow_flows_in_time, linearised_solutions)
