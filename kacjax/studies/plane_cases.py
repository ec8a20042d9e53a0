"""The two-dimensional cases of ``kacjax flow``, each with the number that it is known by."""

import dataclasses
import math
import warnings
from typing import Any, ClassVar, Self

import numpy as np

from kacjax import dsmc
from kacjax.core import checks
from kacjax.dsmc.plane import measures
from kacjax.dsmc.plane.cases import box_error, cylinder_reach
from kacjax.ensemble.summary import Estimate
from kacjax.results import Aside, Result, averaged
from kacjax.studies import plane_results
from kacjax.studies.base import Work
from kacjax.studies.plane_flow import PlaneFlow
from kacjax.studies.sampled_flow import SMALLER, gas_and_method, work_on

_SPARTA_DRAG = {(1.0, 0.5): (0.3325, 0.0006), (0.1, 0.5): (0.2290, 0.0002)}
"""Of hard spheres in the cavity, with its standard error, by Kn and the lid's speed."""
_NODES = 200


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Case(PlaneFlow):
    name: ClassVar[str] = "flow"
    units: ClassVar[plane_results.Units] = plane_results.SCALED
    smaller: ClassVar[str] = SMALLER
    headline: ClassVar[tuple[str, str, str]]
    """The main result's name, label and unit."""
    length: ClassVar[str]
    """The unit of length, in words."""
    drive: ClassVar[str]
    """The parameter that drives the flow."""
    case: str
    knudsen: float = 1.0
    accommodation: float = 1.0
    omega: float = 0.5
    alpha: float | None = None

    @staticmethod
    def measure(plane: dsmc.Plane, run: Any) -> Any:
        """The main result of one replica."""
        raise NotImplementedError

    def name_and_drive(self) -> tuple[str, str]:
        """The case and what drives it, in words."""
        raise NotImplementedError

    def heading(self) -> list[str]:
        name, drive = self.name_and_drive()
        return [name, f"Kn = {self.knudsen:g}", drive, *gas_and_method(self)]

    def differentiable(self) -> list[str]:
        return [self.drive, "accommodation", "knudsen", "omega"]

    def known(self) -> dict[str, Any]:
        """The ``exact`` value or the ``extra`` companions of the main result, if it has any."""
        return {}

    def with_gas_and_walls(self, plane: dsmc.Plane) -> dsmc.Plane:
        """The case with the study's gas, and its accommodation on the sides that are walls."""
        checks.require(
            "accommodation", self.accommodation, "from 0 to 1", lambda a: (a >= 0) & (a <= 1)
        )
        sides = {name: x for name, x in plane._asdict().items() if isinstance(x, dsmc.Wall)}
        walls: Any = {k: x._replace(accommodation=self.accommodation) for k, x in sides.items()}
        gas = dsmc.Gas.dimensionless(self.knudsen, self.omega, self.alpha)
        return plane._replace(gas=gas, **walls)

    @classmethod
    def _outputs(cls, plane: dsmc.Plane, run: Any) -> dict[str, Any]:
        return {cls.headline[0]: cls.measure(plane, run)} | plane_results.outputs(plane, run)

    def work(self) -> Work:
        return work_on(self, type(self).plane, self.grid, self._outputs)

    def named(self, estimate: Estimate) -> dict[str, Result]:
        name, label, unit = self.headline
        known = {} if self.snapshots else self.known()
        main = averaged(estimate, name, label=label, unit=unit, axis=self.time_axes(), **known)
        others = super().named(estimate)
        for total in (name for name in others if "." in name or name == "mass_gain"):
            listed = total.startswith("force_")
            others[total] = others[total]._replace(in_table=listed, in_figure=False)
        return {name: main} | others

    def notes(self) -> list[str]:
        definition = Aside(f"Kn is 1 / (sqrt(2) pi d^2 n L), and L is {self.length}.")
        return [definition, *super().notes()]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cavity(_Case):
    """A unit square under a sliding lid."""

    headline: ClassVar = "drag", "mean shear stress on the lid", "p0"
    length: ClassVar = "the side"
    drive: ClassVar = "wall_speed"
    wall_speed: float = 0.2

    def plane(self) -> dsmc.Plane:
        return self.with_gas_and_walls(dsmc.cavity(self.knudsen, self.wall_speed))

    @staticmethod
    def measure(plane: dsmc.Plane, run: Any) -> Any:
        return measures.lid_drag(plane_results.mesh_of_run(plane, run), run.surfaces)

    def name_and_drive(self) -> tuple[str, str]:
        return "Lid-driven cavity", f"lid at {self.wall_speed:g} c0"

    def _sparta(self) -> tuple[float, float] | None:
        standard = (self.accommodation, self.omega, self.alpha or 1) == (1, 0.5, 1)
        steady = standard and not self.snapshots
        return _SPARTA_DRAG.get((self.knudsen, self.wall_speed)) if steady else None

    def known(self) -> dict[str, Any]:
        return {"extra": {"reference": found[0]}} if (found := self._sparta()) else {}

    def notes(self) -> list[str]:
        found = self._sparta()
        source = [f"The reference is a run of SPARTA, good to +- {found[1]}."] if found else []
        return source + super().notes()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cylinder(_Case):
    """A cylinder of unit diameter in a stream."""

    headline: ClassVar = "drag_coefficient", "drag coefficient", ""
    length: ClassVar = "the diameter"
    drive: ClassVar = "speed_ratio"
    speed_ratio: float = 2.0
    segments: float = 100
    reach: float | None = None

    def resolved(self) -> Self:
        checks.require("knudsen", self.knudsen, "positive", lambda x: x > 0)
        checks.positive("speed_ratio", self.speed_ratio)
        with warnings.catch_warnings():
            # The notes say this.
            warnings.filterwarnings("ignore", "The sides of the box")
            default = cylinder_reach(self.knudsen, self.speed_ratio)
        reach = default if self.reach is None else self.reach
        filled = dataclasses.replace(self, reach=reach, segments=self.count("segments", 0, 3))
        return super(Cylinder, filled).resolved()

    def plane(self) -> dsmc.Plane:
        shape = int(self.segments), self.accommodation, self.reach
        return self.with_gas_and_walls(dsmc.cylinder(self.knudsen, self.speed_ratio, *shape))

    @staticmethod
    def measure(plane: dsmc.Plane, run: Any) -> Any:
        return measures.drag_coefficient(plane, run.forces)

    def name_and_drive(self) -> tuple[str, str]:
        return "Flow past a cylinder", f"stream at {self.speed_ratio:g} c0"

    def known(self) -> dict[str, Any]:
        if math.isfinite(self.knudsen):
            return {}
        return {"exact": measures.free_molecular_drag(self.speed_ratio, self.accommodation)}

    def notes(self) -> list[str]:
        free = math.isinf(self.knudsen)
        error = 0 if free else box_error(self.knudsen, self.speed_ratio, self.reach)
        too_near = (
            f"The sides of the box raise the drag by about {100 * error:.2g}% over that in an "
            "unbounded stream. A larger reach lowers that."
        )
        return [too_near] * bool(error > 0.01) + super().notes()


@dataclasses.dataclass(frozen=True, kw_only=True)
class KnudsenPump(_Case):
    """A closed channel of unit width, whose walls grow hotter along it."""

    headline: ClassVar = "pressure_ratio", "pressure on the right end / on the left", ""
    length: ClassVar = "the width"
    drive: ClassVar = "wall_temperature_difference"
    wall_temperature_difference: float = 0.5
    aspect_ratio: float = 5.0

    def plane(self) -> dsmc.Plane:
        channel = self.wall_temperature_difference, self.aspect_ratio
        return self.with_gas_and_walls(dsmc.knudsen_pump(self.knudsen, *channel))

    @staticmethod
    def measure(plane: dsmc.Plane, run: Any) -> Any:
        return measures.pressure_ratio(plane_results.mesh_of_run(plane, run), run.surfaces)

    def name_and_drive(self) -> tuple[str, str]:
        return "Knudsen pump", f"ends {self.wall_temperature_difference:g} T0 apart in temperature"

    def known(self) -> dict[str, Any]:
        if math.isfinite(self.knudsen) or self.accommodation != 1:
            return {}
        half = self.wall_temperature_difference / 2
        right = _free_end_pressure(1 + half, 1 - half, self.aspect_ratio)
        return {"exact": right / _free_end_pressure(1 - half, 1 + half, self.aspect_ratio)}


def _free_end_pressure(near: float, far: float, length: float) -> float:
    """On the end at the temperature ``near``, up to a factor, without collisions.

    Every diffuse wall then meets the same flux of molecules. Each molecule brings a momentum that
    grows as the root of the temperature where it left, and takes one that grows as that of the end.
    """
    midpoints = (np.arange(_NODES) + 0.5) / _NODES
    y, angle = midpoints[:, None], midpoints[None] * math.pi / 2
    travelled = np.minimum(y / np.tan(angle), length)
    arriving = 2 * np.cos(angle) ** 2 * np.sqrt(near + (far - near) * travelled / length)
    return math.sqrt(near) + float(arriving.mean())
