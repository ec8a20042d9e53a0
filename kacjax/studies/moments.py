"""The moment equations under a closure, beside the kinetic solution of the same equation."""

import dataclasses
import math
import time as clock
from contextlib import nullcontext
from typing import Any, ClassVar, Literal, get_args

import jax
from jax import Array

from kacjax import moments
from kacjax.cache import programs
from kacjax.core import checks
from kacjax.core.status import Status
from kacjax.ensemble import forecast
from kacjax.ensemble.runner import Seconds
from kacjax.moments import runs
from kacjax.moments.checked import MAX_CELLS, MIN_CELLS
from kacjax.moments.flow import prandtl_number, relaxation_time
from kacjax.results import Outcome, Result
from kacjax.studies import moments_results
from kacjax.studies.base import Study

Case = Literal["riemann", "shock", "couette"]
ClosureName = Literal["kinetic", "euler", "grad", "maxent", "wasserstein"]
_OPTIONAL = {
    "mach": ("shock",),
    "wall_speed": ("couette",),
    "tolerance": ("shock", "couette"),
    "nodes": ("kinetic", "maxent", "wasserstein"),
    "reach": ("maxent", "wasserstein"),
}
"""The cases or closures that take each of these parameters."""
_WIDEST_SHEARED_CELL = 8
"""In mean free paths. In wider cells, the scheme's own viscosity would set the stress."""
_THICKEST_SHOCK = 0.5
"""In Kn. Every shock is several mean free paths thick."""
_MOVES_A_CELL = 3
"""In each step that is allowed. It leaves the default runs too short to be rehearsed."""
_NAMES = {"riemann": "Sod's shock tube", "shock": "Normal shock", "couette": "Couette flow"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Moments(Study):
    """Solve the moment equations under a closure, in units of L, c0 = sqrt(2 R T0) and p0.

    Args:
        case: Sod's shock tube, a steady shock at rest, or steady shear between diffuse walls.
        closure: kinetic is none: it solves the kinetic equation on discrete velocities.
        mach: Of the shock; by default 2.
        knudsen: The mean free path at n0 and T0, over L. By default 0.01 for riemann, 0.1 for
            couette, and 0.025 for shock, or less if it is weak.
        cells: By default 200 for riemann, 80 for shock and 24 for couette, or more for a weak
            shock or a small knudsen in couette.
        wall_speed: For couette, the walls slide at minus and plus this; by default 0.2.
        time: When riemann ends, by default 0.2; or by when the others must be steady.
        tolerance: The part of its range by which a steady flow may still change; by default 0.001.
        omega: Viscosity grows as T to this power: 0.5 for hard spheres, 1 for Maxwell molecules.
        prandtl: From 2/3, the default, to 1, which is the BGK model.
        components: Of the velocity: 3, or 1 for the five-moment system.
        nodes: How many values of v_x the kinetic equation or an entropy closure has.
        reach: An entropy closure's distribution lives within this many sqrt(R T); by default 8.
        no_reference: Do not solve the kinetic equation as well.
    """

    name: ClassVar[str] = "moments"
    has_replicas: ClassVar[bool] = False
    smaller: ClassVar[str] = "fewer --cells, a shorter --time, or --no-reference"
    case: Case = dataclasses.field(default="shock", kw_only=False)
    closure: ClosureName = "maxent"
    mach: float | None = None
    knudsen: float | None = None
    cells: float | None = None
    wall_speed: float | None = None
    time: float | None = None
    tolerance: float | None = None
    omega: float = 0.5
    prandtl: float | None = None
    components: float = 3
    nodes: float | None = None
    reach: float | None = None
    no_reference: bool = False

    def default_precision(self) -> int:
        return 64

    def resolved(self) -> "Moments":
        checks.one_of("case", self.case, get_args(Case))
        checks.one_of("closure", self.closure, get_args(ClosureName))
        for name, users in _OPTIONAL.items():
            if getattr(self, name) is not None and not {self.case, self.closure} & set(users):
                raise ValueError(f"{name} applies only to {' and '.join(users)}")
        components = checks.as_count("components", self.components, 1, 3)
        study = dataclasses.replace(self, components=components)._with_drive()
        flow = study._flow()
        study = study._filled(prandtl=prandtl_number(flow.gas), **study._resolution(flow))
        cells = checks.as_count("cells", study.cells, MIN_CELLS, MAX_CELLS)
        study = dataclasses.replace(study, cells=cells)
        if self.case == "couette":
            study._check_couette(cells)
        study.arguments(study.closure)
        return study

    def run(self, key: Array, replicas: int, devices: int | None) -> Outcome:
        end, seconds = self._timed(self.closure)
        status, reference = Status(int(end.status)), None
        if status:
            notes = [moments_results.failure(end)]
        else:
            notes = moments_results.cautions(self.case, self._flow(), self._closure(), end)
        if not status and self.runs(replicas) == 2:
            reference, more = self._timed("kinetic")
            seconds = Seconds(seconds.compile + more.compile, seconds.run + more.run)
            if reference.status:
                notes.append(f"There is no kinetic solution. {moments_results.failure(reference)}")
                reference = None
        results = moments_results.named(self.case, end, reference)
        return Outcome(results, seconds, status, int(status != Status.OK), tuple(notes))

    def runs(self, replicas: int) -> int:
        return 1 if self.no_reference or self.closure == "kinetic" else 2

    def workload(self) -> forecast.Workload:
        _, max_steps, *first, time, tolerance, state = self.arguments(self.closure)
        return forecast.Workload(
            _MOVES_A_CELL * max_steps * (self.cells or 1),
            lambda share: ((*first, share * time, tolerance, state), share),
            may_end_early=self.case != "riemann",
        )

    def heading(self) -> list[str]:
        mach = [] if self.mach is None else [f"Mach {self.mach:g}"]
        walls = [] if self.wall_speed is None else [f"walls at ±{self.wall_speed:g} c0"]
        when = [f"t = {self.time:g}"] if self.case == "riemann" else []
        method = "kinetic equation" if self.closure == "kinetic" else f"{self.closure} closure"
        return [_NAMES[self.case], method, *mach, f"Kn = {self.knudsen:g}", *walls, *when]

    def table(self, results: dict[str, Result]) -> dict[str, Result]:
        return dict(sorted(super().table(results).items(), key=lambda row: bool(row[1].axes)))

    def arguments(self, name: str) -> tuple[Any, ...]:
        """Those of the compiled solver, for the study's closure or for the kinetic reference."""
        closure = self._closure() if name == self.closure else name
        return runs.prepared(self._flow(), closure, self.time, self.cells, self.tolerance)  # type: ignore[arg-type]

    def _timed(self, name: str) -> tuple[moments.Run, Seconds]:
        began = clock.perf_counter()
        layout, max_steps, *numbers = self.arguments(name)
        compiled = programs.compiled(runs.solve, (layout, max_steps), tuple(numbers))

        def seconds_with(others: Any) -> float:
            began = clock.perf_counter()
            jax.block_until_ready(compiled(*others))
            return clock.perf_counter() - began

        watching, earlier = forecast.CURRENT.get(), int(name != self.closure)
        if watching and not earlier:
            watching.rehearse(1, seconds_with)
        ready = clock.perf_counter()
        with watching.burst(earlier, earlier + 1) if watching else nullcontext():
            end = jax.device_get(compiled(*numbers))
        return end, Seconds(ready - began, clock.perf_counter() - ready)

    def _filled(self, **defaults: Any) -> "Moments":
        missing = {name: x for name, x in defaults.items() if getattr(self, name) is None}
        return dataclasses.replace(self, **missing)

    def _with_drive(self) -> "Moments":
        if self.case == "riemann":
            return self._filled(knudsen=0.01)
        if self.case == "couette":
            return self._filled(knudsen=0.1, wall_speed=0.2)
        mach = 2.0 if self.mach is None else self.mach
        checks.require("mach", mach, "finite and above 1", lambda x: (x > 1) & (x < math.inf))
        # A weak shock is thick, and must still fit.
        return self._filled(mach=mach, knudsen=round(0.025 * min(1, (mach - 1) / 0.3), 12))

    def _resolution(self, flow: moments.Flow) -> dict[str, float]:
        """The default cells and time. A steady flow gets several times what it should need."""
        if self.case == "riemann":
            return {"cells": 200, "time": 0.2}
        knudsen, tau = flow.gas.knudsen, relaxation_time(flow.gas)
        checks.require("knudsen", knudsen, "finite for a steady flow", lambda x: x < math.inf)
        if self.case == "shock":
            assert self.mach is not None
            condition = f"at most {_THICKEST_SHOCK}, or no shock fits between the ends"
            checks.require("knudsen", knudsen, condition, lambda x: x <= _THICKEST_SHOCK)
            time = 50 / self.mach + 5 / (self.mach - 1) + 100 * tau
            cells = min(max(80, round(6 / (self.mach - 1))), 1000)
            return {"cells": cells, "time": float(f"{time:.2g}"), "tolerance": 1e-3}
        checks.require("knudsen", knudsen, "positive for couette", lambda x: x > 0)
        time = 5 / tau + 100 * tau + 50
        cells = min(max(24, round(1 / float(knudsen))), MAX_CELLS)
        return {"cells": cells, "time": float(f"{time:.2g}"), "tolerance": 1e-3}

    def _check_couette(self, cells: int) -> None:
        if self.closure == "euler":
            raise ValueError(
                "Euler's equations have no viscosity, and so no Couette flow; use another closure"
            )
        assert self.knudsen is not None
        if cells < (least := math.ceil(1 / (_WIDEST_SHEARED_CELL * self.knudsen))):
            raise ValueError(
                f"cells must be at least {least} at this knudsen, or the scheme's own viscosity "
                f"would set the stress; got {cells}"
            )

    def _flow(self) -> moments.Flow:
        gas = {"omega": self.omega, "prandtl": self.prandtl, "components": self.components}
        drive = [x for x in (self.mach, self.wall_speed) if x is not None]
        flow: moments.Flow = getattr(moments, self.case)(self.knudsen, *drive, **gas)
        return flow

    def _closure(self) -> Any:
        given = {"nodes": self.nodes, "reach": self.reach}
        given["components"] = self.components if self.closure == "wasserstein" else None
        return getattr(moments, self.closure)(**{k: x for k, x in given.items() if x is not None})
