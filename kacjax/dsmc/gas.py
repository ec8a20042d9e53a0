"""Molecular models: hard spheres, variable hard spheres (VHS) and variable soft spheres (VSS)."""

import math
from typing import Any, NamedTuple, overload

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from kacjax.core import checks
from kacjax.core.types import Real

BOLTZMANN = 1.380649e-23
MODELS = ("hard-sphere", "vhs", "vss")
NOBLE_GASES = {
    # Mass in kg, viscosity at 273 K in Pa s, omega, alpha: Bird (1994), Tables A1 and A3.
    "helium": (6.65e-27, 1.865e-5, 0.66, 1.26),
    "neon": (33.5e-27, 2.975e-5, 0.66, 1.31),
    "argon": (66.3e-27, 2.117e-5, 0.81, 1.40),
    "krypton": (139.1e-27, 2.328e-5, 0.80, 1.32),
    "xenon": (218.0e-27, 2.107e-5, 0.85, 1.44),
}


class Gas(NamedTuple):
    """A monatomic gas, in SI units unless ``boltzmann`` is changed.

    >>> import kacjax as kj
    >>> round(kj.dsmc.Gas.noble("argon").diameter * 1e10, 2)
    4.17
    """

    mass: Real
    diameter: Real
    """At the reference temperature."""
    omega: Real = 0.5
    """Viscosity grows as T^omega: 1/2 for hard spheres, 1 for Maxwell molecules."""
    alpha: Real | None = None
    """The VSS scattering exponent. None is isotropic scattering, as 1 is, but faster."""
    reference_temperature: Real = 273.15
    boltzmann: Real = BOLTZMANN

    @classmethod
    def noble(cls, name: str, model: str = "vhs") -> "Gas":
        """Helium, neon, argon, krypton or xenon, as ``"hard-sphere"``, ``"vhs"`` or ``"vss"``.

        The diameter gives the measured viscosity at 273 K in the first Chapman-Enskog order.
        """
        checks.one_of("name", name, tuple(NOBLE_GASES))
        checks.one_of("model", model, MODELS)
        mass, viscosity, omega, alpha = NOBLE_GASES[name]
        omega, alpha = (0.5 if model == "hard-sphere" else omega), (alpha if model == "vss" else 1)
        shape = 5 * (alpha + 1) * (alpha + 2) / (4 * alpha * (5 - 2 * omega) * (7 - 2 * omega))
        area = shape * math.sqrt(mass * BOLTZMANN * 273.15 / math.pi) / viscosity
        return cls(mass, math.sqrt(area), omega, alpha if model == "vss" else None)

    @classmethod
    def dimensionless(cls, knudsen: Real, omega: Real = 0.5, alpha: Real | None = None) -> "Gas":
        """The gas whose mean free path is ``knudsen`` at unit density and temperature.

        There c0 = sqrt(2 k T / m) and p0 = n k T are 1 too. ``knudsen`` may be infinite.
        """
        knudsen = checks.as_real("knudsen", knudsen)
        checks.require("knudsen", knudsen, "positive", lambda x: x > 0)
        return cls(2.0, (math.sqrt(2) * math.pi * knudsen) ** -0.5, omega, alpha, 1.0, 1.0)

    @overload
    def thermal_speed(self, temperature: Array) -> Array: ...
    @overload
    def thermal_speed(self, temperature: Real) -> Real: ...
    def thermal_speed(self, temperature: Real) -> Real:
        """The most probable speed, sqrt(2 k T / m)."""
        return (2 * temperature * (self.boltzmann / self.mass)) ** 0.5

    def mean_free_path(self, density: Real, temperature: Real) -> Real:
        """1 / (sqrt(2) pi d^2 n), with the diameter d that the gas has at this temperature."""
        softening = (self.reference_temperature / temperature) ** (self.omega - 0.5)
        inverse = math.sqrt(2) * math.pi * self.diameter**2 * density * softening
        with np.errstate(divide="ignore"):
            return 1 / (inverse if checks.is_traced(inverse) else np.float64(inverse))


def speed_exponent(gas: Gas) -> Any:
    """The cross-section times the relative speed g grows as this power of g."""
    return 2 - 2 * gas.omega


def collision_rate(gas: Gas, density: Any, speed: Any) -> Any:
    """n sigma(g) g, at the relative speed g."""
    reference = math.sqrt(2) * gas.thermal_speed(gas.reference_temperature)
    area = math.pi * gas.diameter**2 * jnp.exp(-gammaln(2.5 - gas.omega))
    return density * area * reference * (speed / reference) ** speed_exponent(gas)


def check_gas(gas: Any) -> Any:
    """Whether the gas is valid."""
    if not isinstance(gas, Gas):
        raise ValueError(f'gas must be a Gas, such as Gas.noble("argon"); got {gas!r}')
    given = {name: checks.as_real(name, x) for name, x in gas._asdict().items() if x is not None}
    valid = checks.non_negative("diameter", given.pop("diameter"))
    valid &= checks.require("omega", gas.omega, "from 0.5 to 1", lambda x: (x >= 0.5) & (x <= 1))
    for name, value in given.items():
        valid &= checks.positive(name, value)
    return valid
