"""What ``kacjax moments`` reports of a run."""

from typing import Any

import jax
import numpy as np

from kacjax import moments
from kacjax.cache import programs
from kacjax.core.status import Status
from kacjax.moments.ordinates import Kinetic
from kacjax.results import Axis, Result

_PROFILES = {
    "density": ("density", "density", "n0"),
    "velocity": ("velocity", "velocity along x", "c0"),
    "temperature": ("temperature", "temperature", "T0"),
    "stress": ("stress", "stress P_xx - p", "p0"),
    "heat_flux": ("heat_flux", "heat flux q_x", "p0 c0"),
}
"""The field of the profiles that each result holds, its label and its unit."""
_SHEARED = {
    "velocity": ("velocity_y", "velocity along the walls", "c0"),
    "stress": ("shear_stress", "shear stress P_xy", "p0"),
}
_LISTED: dict[str, Any] = {"in_table": False, "is_detail": True}
_WIDEST_CELL = 2.5
"""In mean free paths."""
_MOST_CUT_OFF = 0.01
"""Of the jump across a shock."""


def named(case: str, end: moments.Run, kinetic: moments.Run | None) -> dict[str, Result]:
    """The results, each with its kinetic value if there is one."""

    def result(read: Any, label: str, unit: str, axis: Axis | None = None, **more: Any) -> Result:
        extra = None if kinetic is None else {"kinetic": read(kinetic)}
        return Result(read(end), label=label, unit=unit, axis=axis, extra=extra, **more)

    x = Axis("x", np.asarray(end.x, float), "L")
    profiles = _PROFILES | (_SHEARED if case == "couette" else {})
    results = {
        name: result(
            lambda run, field=field: getattr(run.profiles, field), label, unit, x, **_LISTED
        )
        for name, (field, label, unit) in profiles.items()
    }
    if case == "couette":
        results["shear_stress"] = result(
            lambda run: -run.fluxes.momentum_y[[0, -1]].mean(), "shear stress on the walls", "p0"
        )
    else:
        faces = Axis("face", np.linspace(0, 1, len(end.x) + 1), "L")
        hidden = {"in_table": False, "in_figure": False}
        results["mass_flux"] = result(
            lambda run: run.fluxes.mass, "mass flux through the faces", "n0 c0", faces, **hidden
        )
        results["density"] = results["density"]._replace(in_table=True)
    if kinetic is not None and (size := np.linalg.norm(kinetic.profiles.heat_flux)) > 1e-9:
        error = np.linalg.norm(end.profiles.heat_flux - kinetic.profiles.heat_flux) / size
        results["heat_flux_error"] = Result(error, label="relative rms error of the heat flux")
    results["steps"] = Result(end.steps, label="time steps", in_table=False, in_figure=False)
    return results


def failure(end: moments.Run) -> str:
    """Why a run failed, and where and when."""
    status = Status(int(end.status))
    where = f" in the cell at x = {end.x[end.failed_cell]:.4g}" if end.failed_cell >= 0 else ""
    text = f"{status.name.lower()}{where} at time {end.time:.4g}: {status.message}"
    if status != Status.NOT_STEADY:
        return text
    return (
        f"{text}. It would change by {end.change:.2g} of its range in as long again. "
        "Equations that are not hyperbolic may never settle"
    )


def cautions(case: str, flow: moments.Flow, closure: Any, end: moments.Run) -> list[str]:
    """What limits the meaning of a run that did not fail."""
    notes, is_viscous = [], isinstance(closure, Kinetic) or closure.moments > 5
    if is_viscous and end.cell_width > _WIDEST_CELL:
        notes.append(
            f"A cell is up to {end.cell_width:.3g} mean free paths wide, so the stress, the heat "
            "flux and the thickness of a shock are not resolved; raise cells or knudsen."
        )
    if case == "shock" and (cut := _cut_off(flow, end)) > _MOST_CUT_OFF:
        notes.append(
            f"The shock does not fit between the ends, where {cut:.0%} of its jump is missing; "
            "lower knudsen."
        )
    if is_viscous and not isinstance(closure, Kinetic):
        gas = {"components": flow.gas.components, "sheared": case == "couette"}

        def is_hyperbolic(closure: Any, shape: Any) -> Any:
            return moments.waves(closure, shape, **gas).hyperbolic  # type: ignore[arg-type]

        hyperbolic = np.asarray(programs.call(jax.jit(is_hyperbolic), closure, end.shape))
        if not hyperbolic.all():
            notes.append(
                f"The equations are not hyperbolic in {np.sum(~hyperbolic)} of {len(end.x)} cells, "
                f"from x = {end.x[~hyperbolic][0]:.3g}, so the result may not converge with cells."
            )
    return notes


def _cut_off(flow: moments.Flow, end: moments.Run) -> float:
    """How far the first and last cells are from the end states, as a part of the jump."""
    assert flow.ends is not None
    parts = []
    for name in ("density", "temperature"):
        wanted = np.array([getattr(state, name) for state in flow.ends])
        parts.append(abs(getattr(end.profiles, name)[[0, -1]] - wanted).max() / np.ptp(wanted))
    return max(parts)
