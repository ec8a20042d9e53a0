"""What the two-dimensional studies share: a plane, its default resolution, and its mesh."""

import dataclasses
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from kacjax import dsmc
from kacjax.core import checks
from kacjax.dsmc.plane import resolution
from kacjax.dsmc.plane.checked import CheckedPlane, as_plane
from kacjax.dsmc.room import default_room, is_open
from kacjax.dsmc.runs import is_periodic
from kacjax.dsmc.start import MAX_PARTICLES
from kacjax.ensemble.summary import Estimate
from kacjax.results import Aside, Axis, Outcome, Result
from kacjax.studies import derivatives, flow_results, plane_results
from kacjax.studies.base import Work
from kacjax.studies.sampled_flow import Lengths, SampledFlow, work_on


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlaneFlow(SampledFlow):
    """A subclass gives the plane. ``cells`` is the number along x."""

    units: ClassVar[plane_results.Units]
    cells_y: float | None = None

    def plane(self) -> dsmc.Plane:
        """What is simulated."""
        raise NotImplementedError

    def differentiable(self) -> list[str]:
        """The parameters that ``derivative`` may name."""
        raise NotImplementedError

    def boundary_names(self) -> list[str]:
        """What the results call each boundary of the mesh."""
        return list(self.checked.layout.names)

    @cached_property
    def checked(self) -> CheckedPlane:
        """The plane, with its blanks filled in."""
        return as_plane(self.plane())[0]

    @property
    def grid(self) -> tuple[int, int]:
        """The cells along x and y, once the study is resolved."""
        return int(self.cells or 0), int(self.cells_y or 0)

    def default_replicas(self) -> int:
        return 8

    def resolved(self) -> Self:
        plane, cells = self.checked, self._cells()
        derivative = derivatives.as_name(self, self.differentiable())
        if self.steps is None and is_periodic(plane):
            raise ValueError("give steps: a flow that is periodic on every side has no natural end")
        dt = self.time_step(resolution.default_dt(plane))
        settling = 0 if self.snapshots else float(resolution.default_burn_in(plane, dt))
        lengths = Lengths(settling, float(resolution.default_steps(plane, dt)))
        weighted = self.variance_reduction or derivative is not None
        particles = resolution.default_particles(plane, cells, weighted)
        counts = self.counts(particles, lengths, None)
        if is_open(plane):
            room = default_room(plane, cells, counts["particles"], dt)
            counts["room"] = self.count("room", room, counts["particles"], MAX_PARTICLES)
        elif self.room is not None:
            raise ValueError("room has no meaning for a flow without openings")
        return dataclasses.replace(
            self, cells=cells[0], cells_y=cells[1], dt=dt, derivative=derivative, **counts
        )

    def _cells(self) -> tuple[int, int]:
        """Cells are nearly square, unless both counts are given."""
        along_x: Any = self.cells
        if self.cells_y is None:
            return resolution.as_cells(self.checked, along_x)
        along_y = checks.as_count("cells_y", self.cells_y, 1, resolution.MAX_CELLS)
        wide, high = self.checked.layout.size
        along_x = max(1, round(along_y * wide / high)) if along_x is None else along_x
        return resolution.as_cells(self.checked, (along_x, along_y))

    def work(self) -> Work:
        return work_on(self, type(self).plane, self.grid, plane_results.outputs)

    def time_axes(self) -> tuple[Axis, ...]:
        """The times of the snapshots, if there are any."""
        if not self.snapshots:
            return ()
        ends = np.arange(1, self.snapshots + 1) * (self.steps or 0) / self.snapshots
        times = [float(f"{t:.12g}") for t in (ends + (self.burn_in or 0)) * (self.dt or 0)]
        return (Axis("time", np.array(times), self.units.time),)

    def results(self, estimate: Estimate) -> dict[str, Result]:
        return derivatives.with_companions(self.named, estimate, flow_results.COUNTS)

    def named(self, estimate: Estimate) -> dict[str, Result]:
        """The results, without their derivatives."""
        mesh, names = dsmc.mesh(self.plane(), self.grid), self.boundary_names()
        report = plane_results.Reporter(estimate, mesh, self.units, self.time_axes())
        return report.totals(names, self.checked.boundaries) | report.details()

    def run(self, key: Array, replicas: int, devices: int | None) -> Outcome:
        outcome = super().run(key, replicas, devices)
        doubts = plane_results.unsteadiness(outcome.results)
        return outcome._replace(notes=(*outcome.notes, *doubts))

    def notes(self) -> list[str]:
        names = ", ".join(f"{n} {name}" for n, name in enumerate(self.boundary_names()))
        return [
            Aside("Forces and mass flows are for a unit depth. Counts are for one replica."),
            Aside(f"The boundaries in segment_boundary are {names}."),
            *derivatives.notes(self.derivative),
            *resolution.too_coarse(self.checked, self.grid, self.dt),
        ]
