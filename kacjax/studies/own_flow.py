"""A two-dimensional flow that a study file describes, in SI units. docs/flows.md has its keys."""

import dataclasses
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jax.tree_util import Partial

from kacjax import dsmc
from kacjax.core import checks
from kacjax.dsmc.plane.flow import SIDES
from kacjax.studies import own_keys, own_parts, plane_results
from kacjax.studies.own_keys import Table
from kacjax.studies.plane_flow import PlaneFlow

_DIFFERENTIABLE = {"acceleration_x", "acceleration_y", "diameter", "omega"}.union(
    *own_keys.KINDS.values()
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class OwnFlow(PlaneFlow):
    """A gas in a rectangle, with any boundaries and bodies."""

    name: ClassVar[str] = "plane"
    has_command: ClassVar[bool] = False
    units: ClassVar[plane_results.Units] = plane_results.SI
    width: float
    height: float
    density: float
    temperature: float
    velocity_x: float = 0.0
    velocity_y: float = 0.0
    acceleration_x: float = 0.0
    acceleration_y: float = 0.0
    gas: dict[str, Any] | None = None
    left: dict[str, Any] | None = None
    right: dict[str, Any] | None = None
    bottom: dict[str, Any] | None = None
    top: dict[str, Any] | None = None
    body: dict[str, Any] | None = None

    @classmethod
    def entry(cls, name: str) -> tuple[str, Any]:
        return own_keys.entry(name)

    def parameters(self) -> dict[str, Any]:
        flat: dict[str, Any] = {}
        for name, value in super().parameters().items():
            if isinstance(value, dict):
                flat |= {f"{name}.{key}": x for key, x in value.items()}
            else:
                flat[name] = value
        return flat

    def _table(self, name: str) -> Table:
        return Table(name, getattr(self, name) or {})

    @cached_property
    def _plane(self) -> dsmc.Plane:
        for name in ("width", "height", "density", "temperature"):
            checks.positive(name, getattr(self, name))
        for name in ("velocity_x", "velocity_y", "acceleration_x", "acceleration_y"):
            checks.finite(name, getattr(self, name))
        size, stream = (self.width, self.height), np.array([self.velocity_x, self.velocity_y, 0.0])
        setting = own_parts.Setting(size, self.temperature, stream)
        sides: Any = {side: own_parts.side(self._table(side), setting) for side in SIDES}
        pull = np.array([self.acceleration_x, self.acceleration_y, 0.0])
        is_pulled = pull.any() or "acceleration" in (self.derivative or "").lower()
        return dsmc.Plane(
            own_parts.gas(self._table("gas")),
            size,
            **sides,
            bodies=[x for table in self._table("body").parts() for x in own_parts.bodies(table)],
            density=self.density,
            temperature=self.temperature,
            force=Partial(_uniform, pull) if is_pulled else None,
            start=dsmc.Profiles(np.full((1, 1), self.density), stream),
        )

    def plane(self) -> dsmc.Plane:
        return self._plane

    def differentiable(self) -> list[str]:
        return [name for name in self.parameters() if name.rpartition(".")[2] in _DIFFERENTIABLE]

    def boundary_names(self) -> list[str]:
        sides = [x.name for side in SIDES for x in own_parts.stretches(self._table(side))]
        return sides + [body.name for body in self.checked.layout.polygons]

    def heading(self) -> list[str]:
        return ["Flow in a plane", f"{self.width:g} m by {self.height:g} m"]

    def notes(self) -> list[str]:
        path = self.plane().gas.mean_free_path(self.density, self.temperature)
        return [f"The mean free path, 1 / (sqrt(2) pi d^2 n), is {path:.3g} m.", *super().notes()]


def _uniform(acceleration: Array, position: Array, t: Array) -> Array:
    return acceleration
