"""The standard flows of DSMC, in units of the gap, c0, n0, T0 and p0."""

import dataclasses
import math
from functools import partial
from typing import Any, ClassVar, Literal, cast, get_args

import numpy as np
from jax import Array

from kacjax import dsmc
from kacjax.core import checks
from kacjax.dsmc import resolution
from kacjax.dsmc.checked import CheckedFlow, as_flow
from kacjax.dsmc.runs import MAX_SNAPSHOTS, STEADY_SPAN
from kacjax.dsmc.start import MAX_CELLS, MAX_PARTICLES, PER_CELL
from kacjax.dsmc.stepping import MAX_STEPS
from kacjax.ensemble.forecast import Workload
from kacjax.ensemble.summary import Estimate
from kacjax.results import Aside, Outcome, Result
from kacjax.studies import derivatives, flow_results, flow_text
from kacjax.studies.base import Study, Work
from kacjax.studies.normal_shock import NormalShock
from kacjax.studies.plane_cases import Cavity, Cylinder, KnudsenPump
from kacjax.studies.sampled_flow import (
    SMALLER,
    check_options,
    gas_and_method,
    without_idle_options,
    work_on,
    workload_of,
)

Case = Literal[
    "couette",
    "fourier",
    "poiseuille",
    "forced",
    "shock-tube",
    "relaxation",
    "cavity",
    "cylinder",
    "normal-shock",
    "knudsen-pump",
]
OWN_STUDIES: dict[str, type[Study]] = {
    "cavity": Cavity,
    "cylinder": Cylinder,
    "normal-shock": NormalShock,
    "knudsen-pump": KnudsenPump,
}
"""The cases with openings or two dimensions. Each takes the parameters that it has fields for."""
_ONLY_THEIRS = ("speed_ratio", "segments", "reach", "mach", "aspect_ratio", "cells_y", "room")
_WALLS = {"wall_speed": 0.0, "wall_temperature_difference": 0.0, "accommodation": 1.0}
_DRIVES: dict[str, dict[str, float]] = {
    "couette": _WALLS | {"wall_speed": 0.2},
    "fourier": _WALLS | {"wall_temperature_difference": 0.2},
    "poiseuille": _WALLS | {"acceleration": 0.05},
    "forced": {"acceleration": 0.5},
    "shock-tube": {"density_difference": 0.5},
    "relaxation": {"anisotropy": 0.5},
}
"""The parameters of each case, with their defaults."""
_SHOCK = {"knudsen": 0.002, "density_difference": 1.6, "cells": 250, "dt": 0.001}
"""The tube without a given Kn. Its shock, contact and rarefaction have room to come apart."""
_QUICK_SHOCK = (
    "These cells and steps resolve the shock, but overstate the viscosity of the dense gas behind "
    "it. --knudsen 0.002 --density-difference 1.6 resolves both, and takes far longer."
)
_IN_TIME = {"forced": (2.0, 4), "shock-tube": (0.3, 3), "relaxation": (4.0, 8)}
"""The default duration and snapshots of the cases that have no steady state."""
_UNIFORM_PARTICLES = 10_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flow(Study):
    """Simulate a rarefied flow by DSMC, in units of its length L, c0 = sqrt(2 R T0) and p0.

    Args:
        case: The flow. All but forced, shock-tube and relaxation are averaged in a steady state.
        knudsen: The mean free path 1 / (sqrt(2) pi d^2 n), over the gap, the cavity's side, the
            cylinder's diameter or the pump's width. By default 1, or 0.002 for shock-tube.
        wall_speed: The walls slide at minus and plus this, or the lid at this. For couette and
            cavity the default is 0.2.
        wall_temperature_difference: Between the walls (0.2 for fourier), or between the ends of
            knudsen-pump (0.5).
        accommodation: The fraction of molecules that the walls emit diffusely; by default 1.
        acceleration: Along y, for poiseuille (0.05) and forced (0.5).
        density_difference: Between the halves of shock-tube (1.6, or 0.5 if knudsen is given).
            With variance_reduction, resample_every or derivative it is 0.5, and knudsen is 1.
        anisotropy: P_xx - p0 at the start of relaxation (0.5).
        omega: Viscosity grows as T to this power: 0.5 for hard spheres, 1 for Maxwell molecules.
        alpha: The VSS scattering exponent. By default scattering is isotropic.
        cells: Along x. By default five to the shortest mean free path, and at least 20.
        particles: In all the cells of one replica. By default 200 a cell in one dimension, and
            fewer in two.
        dt: The time step. By default a sixth of a mean free time, and at most 0.05.
        steps: How many follow the burn-in.
        burn_in: Steps that are not sampled. By default enough to reach a steady state.
        snapshots: Give the profiles at this many even times, in place of their average. For
            normal-shock, average so many.
        variance_reduction: Carry equilibrium weights, for slow flows.
        no_smoothing: Leave those weights unsmoothed. They then diverge.
        no_entropy: Do not restore their moments after smoothing. The results are then biased.
        resample_every: Replace the particles from their moments after every so many steps.
        resample_moments: The moment set that they keep: 5, 10, 13, 14 or 35.
        speed_ratio: The speed of the stream that meets the cylinder, over c0 (2).
        segments: The sides of the cylinder's polygon (100).
        reach: From the cylinder's axis to each side of the box, in diameters.
        mach: Upstream of normal-shock (2).
        aspect_ratio: The length of knudsen-pump over its width (5).
        cells_y: The cells along y, in two dimensions. By default they are square.
        room: The most particles that a flow with openings can hold. By default it is estimated.
        derivative: The name of a flag, such as wall-speed. Each result also gets its derivative in
            that parameter.
    """

    name: ClassVar[str] = "flow"
    smaller: ClassVar[str] = SMALLER
    case: Case = dataclasses.field(default="couette", kw_only=False)
    knudsen: float | None = None
    wall_speed: float | None = None
    wall_temperature_difference: float | None = None
    accommodation: float | None = None
    acceleration: float | None = None
    density_difference: float | None = None
    anisotropy: float | None = None
    omega: float = 0.5
    alpha: float | None = None
    cells: float | None = None
    particles: float | None = None
    dt: float | None = None
    steps: float | None = None
    burn_in: float | None = None
    snapshots: float | None = None
    variance_reduction: bool = False
    no_smoothing: bool = False
    no_entropy: bool = False
    resample_every: float | None = None
    resample_moments: float = 13
    speed_ratio: float | None = None
    segments: float | None = None
    reach: float | None = None
    mach: float | None = None
    aspect_ratio: float | None = None
    cells_y: float | None = None
    room: float | None = None
    derivative: str | None = None

    def default_replicas(self) -> int:
        if self._is_default_shock():
            return 16
        is_weighted = self.variance_reduction or self.derivative is not None
        return 8 if is_weighted and self.case not in _IN_TIME else 64

    def default_precision(self) -> int:
        return 64 if self.variance_reduction else 32

    def resolved(self) -> Study:
        checks.one_of("case", self.case, get_args(Case))
        if self.case in OWN_STUDIES:
            return self._as(OWN_STUDIES[self.case]).resolved()
        for name in (name for name in _ONLY_THEIRS if getattr(self, name) is not None):
            raise ValueError(f"{name} has no meaning for {self.case}")
        own = _DRIVES[self.case]
        for name in {name for drive in _DRIVES.values() for name in drive} - own.keys():
            if getattr(self, name):
                raise ValueError(f"{name} has no meaning for {self.case}")
        check_options(self)
        if self.case == "poiseuille" and self.acceleration == 0 and self.derivative is None:
            raise ValueError("acceleration must not be 0, since flow_rate is divided by it")
        defaults = {"knudsen": 1.0} | own | (_SHOCK if self._defaults_to_a_shock() else {})
        unset: Any = {name: x for name, x in defaults.items() if getattr(self, name) is None}
        filled = dataclasses.replace(self, **unset)
        derivative = derivatives.as_name(filled, (*own, "knudsen", "omega"))
        return dataclasses.replace(filled, derivative=derivative)._with_resolution()

    def _defaults_to_a_shock(self) -> bool:
        is_plain = not (self.variance_reduction or self.resample_every or self.derivative)
        return self.case == "shock-tube" and self.knudsen is None and is_plain

    def _is_default_shock(self) -> bool:
        return self.case == "shock-tube" and all(getattr(self, k) == x for k, x in _SHOCK.items())

    def _as(self, kind: type[Study]) -> Study:
        values = {field: getattr(self, field.name) for field in dataclasses.fields(self)}
        given = {field.name: x for field, x in values.items() if x != field.default}
        if self.knudsen == 1:
            del given["knudsen"]  # It is their default, and normal-shock lets it pass.
        for name in sorted(given.keys() - {field.name for field in dataclasses.fields(kind)}):
            raise ValueError(f"{name} has no meaning for {self.case}")
        return kind(**given)

    def _with_resolution(self) -> "Flow":
        flow, uniform = as_flow(self.flow())[0], self.case == "relaxation"

        def count(name: str, default: float, least: int, most: int = MAX_STEPS) -> int:
            given = getattr(self, name)
            return checks.as_count(name, default if given is None else given, least, most)

        cells = count("cells", 1 if uniform else self._default_cells(flow), 1, MAX_CELLS)
        particles = max(PER_CELL * cells, uniform * _UNIFORM_PARTICLES)
        dt = float(resolution.default_dt(flow)) if self.dt is None else self.dt
        checks.positive("dt", dt)
        settling = float(resolution.default_burn_in(flow, dt))
        duration, snapshots = _IN_TIME.get(self.case, (STEADY_SPAN * settling * dt, 0))
        if uniform and self.knudsen and math.isfinite(self.knudsen):
            duration *= self.knudsen
        if self.snapshots is not None:
            snapshots = count("snapshots", 0, 1, MAX_SNAPSHOTS)
        rows = snapshots or 1
        steps = count("steps", rows * math.ceil(duration / dt / rows - 1e-6), 1)
        if snapshots and self.snapshots is None:
            snapshots = math.gcd(steps, snapshots)
        if self.case in _IN_TIME and self.dt is None and self.steps is None:
            dt = duration / steps
        return dataclasses.replace(
            self,
            cells=cells,
            particles=count("particles", particles, 1, MAX_PARTICLES),
            dt=dt,
            steps=steps,
            burn_in=count("burn_in", 0 if snapshots else settling, 0),
            snapshots=snapshots or None,
            resample_every=None if self.resample_every is None else count("resample_every", 0, 1),
            resample_moments=count("resample_moments", 0, 1),
        )

    def _default_cells(self, flow: CheckedFlow) -> int:
        return resolution.default_cells(flow)

    def parameters(self) -> dict[str, Any]:
        return without_idle_options(self, super().parameters())

    def has_cells(self) -> bool:
        return self.case != "relaxation" or (self.cells or 1) > 1

    def flow(self) -> dsmc.Flow:
        """What is simulated."""
        knudsen = 1.0 if self.knudsen is None else self.knudsen
        drive = [getattr(self, name) for name in _DRIVES[self.case] if name not in _WALLS]
        flow = getattr(dsmc, self.case.replace("-", "_"))(knudsen, *drive)
        if self.case not in _IN_TIME:
            sliding: Any = dsmc.couette(knudsen, cast(float, self.wall_speed)).walls
            heated: Any = dsmc.fourier(knudsen, cast(float, self.wall_temperature_difference)).walls
            walls = (
                dsmc.Wall(hot.temperature, moving.velocity, cast(float, self.accommodation))
                for hot, moving in zip(heated, sliding, strict=True)
            )
            flow = flow._replace(walls=tuple(walls))
        return flow._replace(gas=dsmc.Gas.dimensionless(knudsen, self.omega, self.alpha))

    def work(self) -> Work:
        is_driven = self.case == "poiseuille" and self.derivative and self.acceleration
        reading = flow_results.driven_outputs if is_driven else flow_results.outputs
        return work_on(self, Flow.flow, self.cells, reading)

    def workload(self) -> Workload:
        return workload_of(self)

    def heading(self) -> list[str]:
        return [*flow_text.heading(self), *gas_and_method(self)]

    def table(self, results: dict[str, Result]) -> dict[str, Result]:
        return flow_text.beside_published(self, super().table(results))

    def run(self, key: Array, replicas: int, devices: int | None) -> Outcome:
        outcome = super().run(key, replicas, devices)
        return outcome._replace(notes=(*outcome.notes, *flow_results.doubts(outcome.results)))

    def results(self, estimate: Estimate) -> dict[str, Result]:
        times = None
        if self.snapshots:
            ends = np.arange(1, self.snapshots + 1) * (self.steps or 0) / self.snapshots
            times = np.round((ends + (self.burn_in or 0)) * (self.dt or 0), 12)
        named = partial(flow_results.named, case=self.case, flow=self.flow(), times=times)
        return derivatives.with_companions(named, estimate, flow_results.COUNTS)

    def notes(self) -> list[str]:
        coarse = resolution.too_coarse(as_flow(self.flow())[0], int(self.cells or 0), self.dt)
        coarse = [_QUICK_SHOCK] if self._is_default_shock() else coarse
        definition = Aside("Kn is 1 / (sqrt(2) pi d^2 n L). Counts are for one replica.")
        return [definition, *derivatives.notes(self.derivative), *coarse]
