"""The published value for a slow flow of hard spheres between plates, at any Kn near the tables."""

import math
from typing import NamedTuple

import numpy as np

from kacjax.studies.hard_spheres import TABLES

_SOURCES = {
    "couette": "Sone, Takata and Ohwada (1990)",
    "fourier": "Sone (2007)",
    "poiseuille": "Ohwada, Sone and Aoki (1989)",
}
_FREE_MOLECULAR = 2 / math.sqrt(math.pi)
"""The stress and the heat flux without collisions, in the units of the tables."""
_SAME_KNUDSEN = 1e-3


class Published(NamedTuple):
    """A value in the units of its table, and a sentence on where it is from."""

    value: float
    source: str


def published(case: str, knudsen: float) -> Published | None:
    """A table's entry, or a value between its entries. None outside the range that they fix."""
    table = TABLES[case]
    source = f"The published value is the linear theory of {_SOURCES[case]}"
    for entry, value in table.items():
        if math.isclose(entry, knudsen, rel_tol=_SAME_KNUDSEN):
            return Published(value, f"{source}.")
    listed, values = np.array(list(table)), np.array(list(table.values()))
    if case == "poiseuille":
        if not listed[0] < knudsen < listed[-1]:
            return None
        curve = np.polynomial.Polynomial.fit(np.log(listed), np.log(values), len(listed) - 1)
        value = math.exp(curve(math.log(knudsen)))
    else:
        value = 1 / _inverse_flux(1 / knudsen, 1 / listed[::-1], 1 / values[::-1])
    how = "extrapolated" if knudsen < listed[0] else "interpolated"
    return Published(float(value), f"{source}, {how} in Kn to about 1%.")


def _inverse_flux(at: float, inverse_knudsen: np.ndarray, inverse_flux: np.ndarray) -> float:
    """With slip at the walls, 1 / flux is a straight line in 1 / Kn.

    In a thinner gas, the slope from its free-molecular value changes slowly with log Kn.
    """
    x, y, free = inverse_knudsen, inverse_flux, 1 / _FREE_MOLECULAR
    if at > x[-1]:
        return float(y[-1] + (at - x[-1]) * (y[-1] - y[-2]) / (x[-1] - x[-2]))
    return float(free + at * np.interp(math.log(at), np.log(x), (y - free) / x))
