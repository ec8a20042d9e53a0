"""What ``kacjax flow`` reports of a run."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kacjax import dsmc
from kacjax.ensemble.summary import Estimate
from kacjax.results import Axis, Result, averaged

PROFILES = {
    "density": ("density", "n0"),
    "velocity_x": ("velocity across the gap", "c0"),
    "velocity_y": ("velocity along the walls", "c0"),
    "temperature": ("temperature", "T0"),
    "stress_xx": ("normal stress P_xx", "p0"),
    "stress_xy": ("shear stress P_xy", "p0"),
    "heat_flux_x": ("heat flux q_x", "p0 c0"),
}
_DRAWN = {
    "fourier": ("density", "temperature", "stress_xx", "heat_flux_x"),
    "shock-tube": ("density", "velocity_x", "temperature", "stress_xx"),
    "relaxation": ("stress_xx",),
}
_SHEARED = ("velocity_y", "temperature", "stress_xy", "heat_flux_x")
_WALLS = {"wall_pressure": "p0", "wall_shear_stress": "p0", "wall_heat_flux": "p0 c0"}
COUNTS = {
    "attempts": "collision attempts",
    "collisions": "collisions",
    "violations": "majorant violations",
    "failed_cells": "failed cell solves",
    "sparse_cells": "cells under three particles",
    "weight_spread": "largest spread of the weights",
}
_MOST_VIOLATIONS = 1e-3


def outputs(flow: dsmc.Flow, run: dsmc.Run) -> dict[str, Array]:
    """The results of one replica that are averaged."""
    found = profiles(run.profiles)
    # In a steady state the fluxes are the same everywhere, and the whole gap gives the least noise.
    found["shear_stress"] = -found["stress_xy"].mean(axis=-1)
    found["heat_flux"] = -found["heat_flux_x"].mean(axis=-1)
    found["flow_rate"] = (found["density"] * found["velocity_y"]).mean(axis=-1)
    if (walls := run.walls) is not None:
        received = walls.pressure, walls.shear_stress[..., 0], walls.heat_flux
        found |= dict(zip(_WALLS, received, strict=True))
        found["drag"] = found["wall_shear_stress"].mean(axis=-1)
    return found


def driven_outputs(flow: dsmc.Flow, run: dsmc.Run) -> dict[str, Array]:
    """Those of Poiseuille flow, for a derivative. Its flow rate will be divided by the drive.

    The factor is 1, and its derivative supplies the second term of the quotient rule.
    """
    found, drive = outputs(flow, run), _drive(flow)
    return found | {"flow_rate": found["flow_rate"] * (lax.stop_gradient(drive) / drive)}


def _drive(flow: Any) -> Array:
    """L |grad p| / p, which the force of Poiseuille flow stands for."""
    return 2 * jnp.asarray(flow.force(0.0, 0.0))[1]


def profiles(p: dsmc.Profiles) -> dict[str, Any]:
    """The components that a one-dimensional flow reports."""
    columns = p.density, p.velocity[..., 0], p.velocity[..., 1], p.temperature
    fluxes = p.stress[..., 0, 0], p.stress[..., 0, 1], p.heat_flux[..., 0]
    return dict(zip(PROFILES, (*columns, *fluxes), strict=True))


def tallies(run: Any) -> dict[str, Any]:
    """The counts and the status of any kind of run."""
    found = run.counts._asdict()
    if run.weight_spread is not None:
        found["weight_spread"] = run.weight_spread.max()
    return found | {"sparse_cells": run.sparse_cells.max(), "status": run.status}


def named(estimate: Estimate, case: str, flow: Any, times: Any) -> dict[str, Result]:
    """The results, along ``times`` if there are snapshots."""
    time = () if times is None else (Axis("time", times, "L / c0"),)
    cells = estimate.mean["density"].shape[-1]
    x, wall = Axis("x", (np.arange(cells) + 0.5) / cells, "L"), Axis("wall", np.arange(2.0), "L")

    def result(name: str, label: str, unit: str, *axes: Axis, **more: Any) -> Result:
        shown = {"in_table": False, "in_figure": more.get("in_table", False) and not axes} | more
        return averaged(estimate, name, label=label, unit=unit, axis=(*time, *axes), **shown)

    results = {
        "shear_stress": result("shear_stress", "shear stress", "p0", in_table=case == "couette"),
        "heat_flux": result("heat_flux", "heat flux", "p0 c0", in_table=case == "fourier"),
        "flow_rate": result("flow_rate", "mass flow along y", "rho0 c0 L"),
    }
    if case == "poiseuille":
        results["shear_stress"] = result("drag", "drag on a wall", "p0", in_table=True)
        rate = results["flow_rate"]._replace(in_table=True, in_figure=True)
        if drive := float(_drive(flow)):
            rate = rate._replace(
                value=rate.value / drive,
                stderr=rate.stderr / abs(drive),
                label="flow rate, u / (c0 L |grad p| / p)",
                unit="",
            )
        results["flow_rate"] = rate
    if times is None and math.isinf(flow.knudsen):
        for name, exact in _free_molecular(case, flow).items():
            results[name] = results[name]._replace(exact=exact)
    drawn = _DRAWN.get(case, _SHEARED)
    for name, (label, unit) in PROFILES.items():
        tabled = times is not None and case not in ("couette", "fourier", "poiseuille")
        shown = {"in_figure": name in drawn, "in_table": tabled and name == drawn[0]}
        results[name] = result(name, label, unit, x, **shown)
        if case == "relaxation" and cells == 1:
            own = results[name]
            results[name] = own._replace(value=own.value[:, 0], stderr=own.stderr[:, 0], axis=time)
    if flow.walls is not None:
        for name, unit in _WALLS.items():
            results[name] = result(name, name.replace("_", " "), unit, wall, is_detail=not time)
    if case == "relaxation" and flow.gas.omega == 1 and cells == 1:
        results["stress_xx"] = results["stress_xx"]._replace(exact=_relaxing(flow, times))
    return results | counts(estimate)


def counts(estimate: Estimate) -> dict[str, Result]:
    """The averages of :func:`tallies`."""

    def is_trouble(name: str) -> bool:
        if name == "violations":
            return bool(estimate.mean[name] > _MOST_VIOLATIONS * estimate.mean["attempts"])
        return name.endswith("_cells") and bool(estimate.mean[name] > 0)

    return {
        name: averaged(estimate, name, label=label, in_table=is_trouble(name), in_figure=False)
        for name, label in COUNTS.items()
        if name in estimate.mean
    }


def _free_molecular(case: str, flow: Any) -> dict[str, float]:
    """Without collisions, between diffuse walls: each wall emits a half-Maxwellian."""
    first, second = flow.walls
    if case == "poiseuille" or first.accommodation != 1:
        return {}
    roots = math.sqrt(first.temperature), math.sqrt(second.temperature)
    flux = 2 * math.prod(roots) / sum(roots) / math.sqrt(math.pi)
    if case == "couette":
        return {"shear_stress": 2 * flux * float(second.velocity)}
    heat = flux * float(second.temperature - first.temperature)
    return {} if second.velocity else {"heat_flux": heat}


def _relaxing(flow: Any, times: Any) -> Any:
    """P_xx of Maxwell molecules, whose stress decays at the rate p / viscosity."""
    alpha = flow.gas.alpha or 1
    rate = 6 * alpha / ((alpha + 1) * (alpha + 2)) / (math.sqrt(math.pi) * flow.knudsen)
    return 1 + (flow.start.stress[0, 0] - 1) * np.exp(-rate * times)


def doubts(results: dict[str, Result]) -> list[str]:
    """What the counts say against the results."""
    mean, found = {name: result.value for name, result in results.items()}, []
    if mean["violations"] > _MOST_VIOLATIONS * mean["attempts"]:
        found.append(
            f"{mean['violations'] / mean['attempts']:.2%} of the attempts passed their majorant, "
            "which biases the collision rate."
        )
    if mean["failed_cells"] > 0:
        found.append(
            f"{mean['failed_cells']:.3g} cell solves failed in a replica, and left their cells as "
            "they were. More particles would help."
        )
    if mean["sparse_cells"] > 0:
        found.append(
            "Some cells held under three particles, so their temperature, stress and heat flux "
            "are too low. Use more particles or fewer cells."
        )
    return found
