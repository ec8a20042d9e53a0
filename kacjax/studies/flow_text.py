"""A one-dimensional flow in words, and the published value that its table shows."""

import math
from typing import Any

from kacjax.results import Result
from kacjax.studies.plates import published

_NAMES = {
    "couette": "Couette flow",
    "fourier": "Heat transfer between plates",
    "poiseuille": "Poiseuille flow",
    "forced": "Forced shear wave",
    "shock-tube": "Shock tube",
    "relaxation": "Relaxation of a stress",
}
_DRIVES = {
    "wall_speed": "walls at ±{:g} c0",
    "wall_temperature_difference": "walls {:g} T0 apart in temperature",
    "acceleration": "acceleration {:g} c0^2 / L",
    "density_difference": "density step {:g} n0",
    "anisotropy": "P_xx - p0 = {:g} p0 at first",
}
_MAIN = {"couette": "shear_stress", "fourier": "heat_flux", "poiseuille": "flow_rate"}
_LINEAR_IN = {
    "couette": ("wall_speed", 1),
    "fourier": ("wall_temperature_difference", 0.5),
    "poiseuille": ("acceleration", 2),
}
"""Each table's drive, and what turns an entry into the derivative in it."""
_LINEAR_UP_TO = 0.25
"""The wall speed or temperature difference up to which the linear theory is set beside a run."""


def heading(flow: Any) -> list[str]:
    """The case, its Knudsen number and what drives it."""
    drives = [text.format(x) for name, text in _DRIVES.items() if (x := getattr(flow, name))]
    return [_NAMES[flow.case], f"Kn = {flow.knudsen:g}", *drives]


def beside_published(flow: Any, table: dict[str, Result]) -> dict[str, Result]:
    """The table, with the published value of a steady, gentle flow of hard spheres."""
    table = dict(sorted(table.items(), key=lambda row: row[0] != _MAIN.get(flow.case)))
    if flow.case not in _MAIN or flow.snapshots or not math.isfinite(flow.knudsen):
        return table
    speed, heating = flow.wall_speed, flow.wall_temperature_difference
    pull = flow.acceleration or 0
    scale, drive, others = {
        "couette": (speed, speed, [heating]),
        "fourier": (heating / 2, heating, [speed]),
        "poiseuille": (bool(pull), pull * max(1, flow.knudsen), [speed, heating]),
    }[flow.case]
    is_standard = (flow.accommodation, flow.omega, flow.alpha or 1) == (1, 0.5, 1)
    if not is_standard or any(others) or abs(drive) > _LINEAR_UP_TO:
        return table
    if (found := published(flow.case, flow.knudsen)) is None:
        return table
    main = table[_MAIN[flow.case]]
    extra = {"published": scale * found.value} | (main.extra or {})
    if flow.derivative == _LINEAR_IN[flow.case][0] and (flow.case != "poiseuille" or not drive):
        extra["published_derivative"] = _LINEAR_IN[flow.case][1] * found.value
    return table | {_MAIN[flow.case]: main._replace(extra=extra, source=found.source)}
