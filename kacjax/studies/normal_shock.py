"""``kacjax flow normal-shock``: a standing shock between two reservoirs."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax import dsmc
from kacjax.dsmc import resolution
from kacjax.dsmc.checked import as_flow
from kacjax.dsmc.plane import measures
from kacjax.dsmc.plane.cases import jump_conditions
from kacjax.dsmc.room import default_room
from kacjax.dsmc.start import MAX_CELLS, MAX_PARTICLES
from kacjax.ensemble.summary import Estimate
from kacjax.results import Aside, Axis, Outcome, Result, averaged
from kacjax.studies import flow_results
from kacjax.studies.base import Work
from kacjax.studies.sampled_flow import Lengths, SampledFlow, gas_and_method, work_on

_PROFILES = ("density", "velocity_x", "temperature", "stress_xx", "heat_flux_x")
_SNAPSHOTS, _PER_CELL, _LEAST_CELLS = 256, 100, 10
_END = 10
"""The states on either side are the means over one part in so many of the cells."""
_FARTHEST = 0.25
"""A shock farther than this share of the box from its middle feels a reservoir."""
_ARGON = {"mach": 2, "omega": 0.81}
_ARGON_THICKNESS = 4.8


@dataclasses.dataclass(frozen=True, kw_only=True)
class NormalShock(SampledFlow):
    """A shock wanders, so its profiles are means over snapshots that are each centred first."""

    name: ClassVar[str] = "flow"
    case: str
    mach: float = 2.0
    omega: float = 0.5
    alpha: float | None = None

    def flow(self) -> dsmc.Flow:
        """What is simulated, in upstream mean free paths."""
        return dsmc.normal_shock(self.mach, self.omega, self.alpha)

    def default_replicas(self) -> int:
        return 16

    def resolved(self) -> Self:
        if self.variance_reduction:
            raise ValueError("variance_reduction cannot be used: a shock is far from equilibrium")
        if self.derivative is not None:
            raise ValueError(
                f"derivative cannot be taken in {self.derivative:.60}: normal-shock has none, "
                "since nothing holds the shock in place"
            )
        flow = as_flow(self.flow())[0]
        cells = self.count("cells", resolution.default_cells(flow), _LEAST_CELLS, MAX_CELLS)
        dt = self.time_step(resolution.default_dt(flow))
        passage = float(flow.length / flow.start.velocity[:, 0].min()) / dt
        steps = self.count("steps", _SNAPSHOTS, 1)
        rows = max(n for n in range(1, _SNAPSHOTS + 1) if steps % n == 0)
        counts = self.counts(_PER_CELL * cells, Lengths(math.ceil(passage), 2 * passage), rows)
        room = default_room(flow, cells, counts["particles"], dt)
        counts["room"] = self.count("room", room, counts["particles"], MAX_PARTICLES)
        return dataclasses.replace(self, cells=cells, dt=dt, **counts)

    def work(self) -> Work:
        return work_on(self, NormalShock.flow, self.cells, _outputs)

    def results(self, estimate: Estimate) -> dict[str, Result]:
        length, cells = float(self.flow().length), int(self.cells or 0)
        x = Axis("x", length * ((np.arange(cells) + 0.5) / cells - 0.5), "upstream paths")
        known = {"reference": _ARGON_THICKNESS} if self._is_argon() else None
        label, unit = "thickness at the greatest slope", "hard-sphere paths"
        results = {
            "thickness": averaged(estimate, "thickness", label=label, unit=unit, extra=known)
        }
        for name, exact in zip(("density", "temperature"), jump_conditions(self.mach), strict=True):
            label = f"{name} downstream / upstream"
            results[f"{name}_ratio"] = averaged(estimate, f"{name}_ratio", label=label, exact=exact)
        for name in _PROFILES:
            label, unit = flow_results.PROFILES[name]
            label = label.replace("across the gap", "along x")
            shown = {"in_table": False, "in_figure": name != "stress_xx"}
            results[name] = averaged(estimate, name, label=label, unit=unit, axis=x, **shown)
        label = "share of snapshots with the shock near an end"
        hidden = {"in_table": False, "in_figure": False}
        results["strayed"] = averaged(estimate, "strayed", label=label, **hidden)
        return results | flow_results.counts(estimate)

    def run(self, key: Array, replicas: int, devices: int | None) -> Outcome:
        outcome = super().run(key, replicas, devices)
        if not (share := float(outcome.results["strayed"].value)) > 0:
            return outcome
        note = (
            f"In {share:.1%} of the snapshots the shock had wandered near a reservoir, which "
            "distorts it. Use more particles, or more replicas of fewer steps."
        )
        return outcome._replace(notes=(*outcome.notes, note))

    def heading(self) -> list[str]:
        return ["Normal shock", f"Mach {self.mach:g}", *gas_and_method(self)]

    def _is_argon(self) -> bool:
        return all(getattr(self, name) == value for name, value in _ARGON.items())

    def notes(self) -> list[str]:
        ratio = float(measures.viscous_path(self.flow()))
        source = ["The reference is Alsmeyer's measurement in argon, to two figures."]
        return [
            Aside(
                "x is in upstream mean free paths, 1 / (sqrt(2) pi d^2 n). The thickness is in "
                f"those of hard spheres with the same viscosity, each {ratio:.3g} of these. Counts "
                "are for one replica."
            ),
            *source * self._is_argon(),
            *resolution.too_coarse(as_flow(self.flow())[0], int(self.cells or 0), self.dt),
        ]


def _outputs(flow: dsmc.Flow, run: Any) -> dict[str, Any]:
    profiles, density = flow_results.profiles(run.profiles), run.profiles.density
    reservoirs: Any = flow.walls
    upstream, downstream = (end.density for end in reservoirs)
    # How far the shock is from the middle, in cells, follows from the mass in the box.
    cells = density.shape[1]
    offsets = cells * (0.5 - ((density - upstream) / (downstream - upstream)).mean(axis=1))
    found = {name: jax.vmap(_shifted)(profiles[name], offsets).mean(axis=0) for name in _PROFILES}
    end = cells // _END
    for name in ("density", "temperature"):
        found[f"{name}_ratio"] = profiles[name][:, -end:].mean() / profiles[name][:, :end].mean()
    strayed = (abs(offsets) > _FARTHEST * cells).mean()
    return found | {"thickness": measures.shock_thickness(flow, density), "strayed": strayed}


def _shifted(profile: Array, offset: Array) -> Array:
    cell = jnp.arange(len(profile), dtype=profile.dtype)
    return jnp.interp(cell + offset, cell, profile)
