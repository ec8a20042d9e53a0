"""What a two-dimensional study reports: fields, fluxes by segment, and each boundary's totals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from kacjax import dsmc
from kacjax.dsmc.plane.measures import mean_on
from kacjax.ensemble.summary import Estimate
from kacjax.results import Axis, Result
from kacjax.studies import flow_results


class Units(NamedTuple):
    """The name of the unit of each kind of result."""

    length: str
    time: str
    density: str
    velocity: str
    temperature: str
    stress: str
    heat_flux: str
    force: str
    mass_flow: str
    mass: float
    """The unit of mass in ``mass_flow``, in the flow's own units."""


SI = Units("m", "s", "1 / m^3", "m / s", "K", "Pa", "W / m^2", "N / m", "kg / (m s)", 1.0)
SCALED = Units("L", "L / c0", "n0", "c0", "T0", "p0", "p0 c0", "p0 L", "rho0 c0 L", 2.0)
_FIELDS = {
    "density": ("density", (), "density"),
    "velocity_x": ("velocity", (0,), "velocity along x"),
    "velocity_y": ("velocity", (1,), "velocity along y"),
    "velocity_z": ("velocity", (2,), "velocity along z"),
    "temperature": ("temperature", (), "temperature"),
    "stress_xx": ("stress", (0, 0), "normal stress P_xx"),
    "stress_xy": ("stress", (0, 1), "shear stress P_xy"),
    "stress_yy": ("stress", (1, 1), "normal stress P_yy"),
    "heat_flux_x": ("heat_flux", (0,), "heat flux q_x"),
    "heat_flux_y": ("heat_flux", (1,), "heat flux q_y"),
}
"""The profile that each field is a component of, the component, and its label."""
_FLUXES = {"pressure": "stress", "shear_stress": "stress", "heat_flux": "heat_flux"}
"""What the gas gives a segment, and its kind of unit."""
_SIGMAS, _MOST_GAIN = 4, 0.005


def mesh_of_run(plane: dsmc.Plane, run: Any) -> dsmc.Mesh:
    """The mesh that a run reports on."""
    return dsmc.mesh(plane, run.profiles.density.shape[-2:])


def outputs(plane: dsmc.Plane, run: Any) -> dict[str, Any]:
    """The numbers of one replica. Its means over boundaries get their own error bars that way."""
    mesh, surfaces = mesh_of_run(plane, run), run.surfaces
    found = {name: getattr(run.profiles, of)[..., *part] for name, (of, part, _) in _FIELDS.items()}
    fluxes = surfaces.pressure, surfaces.shear_stress[..., 0], surfaces.heat_flux
    for name, flux in zip(_FLUXES, fluxes, strict=True):
        found[f"wall_{name}"] = flux
        found[f"mean_{name}"] = jnp.stack([mean_on(mesh, x, flux) for x in mesh.boundaries], -1)
    if mesh.bodies:
        found |= {"force_x": run.forces[..., 0], "force_y": run.forces[..., 1]}
    if mesh.openings:
        found |= {"mass_flow": run.mass_flow, "mass_gain": run.mass_flow.sum(axis=-1)}
    return found


class Reporter(NamedTuple):
    """Names and labels the averaged :func:`outputs`."""

    estimate: Estimate
    mesh: dsmc.Mesh
    units: Units
    time: tuple[Axis, ...]

    def totals(self, names: Sequence[str], boundaries: Sequence[Any]) -> dict[str, Result]:
        """The force on each body, the mass flow through each opening, and each wall's means."""
        mesh, units, results = self.mesh, self.units, {}
        called = dict(zip(mesh.boundaries, names, strict=True))
        for n, name in enumerate(called[body] for body in mesh.bodies):
            for axis in "xy":
                label = f"force on {name} along {axis}"
                results[f"force_{axis}.{name}"] = self._of(f"force_{axis}", n, label, units.force)
        for n, name in enumerate(called[opening] for opening in mesh.openings):
            label = f"mass flow in through {name}"
            results[f"mass_flow.{name}"] = self._of_mass("mass_flow", n, label)
        if mesh.openings:
            gain = self._of_mass("mass_gain", None, "mass flow in through all the openings")
            results["mass_gain"] = gain._replace(in_figure=False)
        for n, (name, boundary) in enumerate(zip(names, boundaries, strict=True)):
            for flux, kind in _FLUXES.items() if _is_wall(boundary) else ():
                label = f"mean {flux.replace('_', ' ')} on {name}"
                results[f"{flux}.{name}"] = self._of(f"mean_{flux}", n, label, getattr(units, kind))
        return results

    def details(self) -> dict[str, Result]:
        """The fields, the fluxes by segment, the mesh that they lie on, and the counts."""
        mesh, units, results = self.mesh, self.units, {}
        cells = tuple(map(Axis, "xy", mesh.centres, [units.length] * 2))
        segment = Axis("segment", np.arange(len(mesh.segments.length)))
        in_gas = np.where(mesh.areas > 0, 1, np.nan)
        for name, (kind, _, label) in _FIELDS.items():
            results[name] = self._along(name, in_gas, label, getattr(units, kind), cells)
        for flux, kind in _FLUXES.items():
            name, unit = f"wall_{flux}", getattr(units, kind)
            results[name] = self._along(name, 1, name.replace("_", " "), unit, (segment,))
        share = mesh.areas / (mesh.x_edges[1] * mesh.y_edges[1])
        results["gas_fraction"] = _unlisted(share, "share of the cell that holds gas", "", cells)
        for end, which in enumerate(("first", "second")):
            for n, axis in enumerate("xy"):
                place, label = mesh.segments.ends[:, end, n], f"{axis} of the {which} end"
                results[f"segment_{axis}{end}"] = _unlisted(place, label, units.length, (segment,))
        results["segment_boundary"] = _unlisted(mesh.segments.boundary, "boundary", "", (segment,))
        return results | flow_results.counts(self.estimate)

    def _of(self, output: str, n: int | None, label: str, unit: str) -> Result:
        """Element ``n`` of an output's last axis, or else all of it."""
        both = self.estimate.mean[output], self.estimate.stderr[output]
        mean, stderr = (x if n is None else x[..., n] for x in both)
        return Result(mean, stderr, label=label, unit=unit, axis=self.time)

    def _of_mass(self, output: str, n: int | None, label: str) -> Result:
        own, mass = self._of(output, n, label, self.units.mass_flow), self.units.mass
        return own._replace(value=own.value / mass, stderr=own.stderr / mass)

    def _along(self, name: str, mask: Any, label: str, unit: str, axes: Any) -> Result:
        found = _unlisted(mask * self.estimate.mean[name], label, unit, (*self.time, *axes))
        return found._replace(stderr=mask * self.estimate.stderr[name])


def unsteadiness(results: dict[str, Result]) -> list[str]:
    """A sentence if a time average still has the box filling or emptying."""
    gain = results.get("mass_gain")
    if gain is None or gain.axes:
        return []
    through = sum(abs(x.value) for name, x in results.items() if name.startswith("mass_flow."))
    if not abs(gain.value) > max(_SIGMAS * gain.stderr, _MOST_GAIN * through / 2):
        return []
    return [
        f"The box is still {'filling' if gain.value > 0 else 'emptying'}: mass_gain is "
        f"{2 * abs(gain.value) / through:.1%} of the flow through it. Use a longer burn_in."
    ]


def _is_wall(boundary: Any) -> bool:
    return isinstance(boundary, dsmc.Wall | dsmc.CLLWall)


def _unlisted(value: Any, label: str, unit: str, axes: tuple[Axis, ...]) -> Result:
    return Result(value, label=label, unit=unit, axis=axes, in_table=False, in_figure=False)
