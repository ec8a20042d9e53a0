"""What is solved: a gas on 0 <= x <= 1, its start and its ends.

The units are those of DSMC's standard flows: the length L, c0 = sqrt(2 R T0), n0, T0 and p0.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax

from kacjax.core.types import Real


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gas:
    """A monatomic gas that relaxes by the ES-BGK model, with a viscosity that grows as T^omega.

    Args:
        knudsen: The mean free path at n0 and T0 over L, for the variable hard spheres that have
            this viscosity. 0 and infinity are allowed.
        omega: From 0.5, for hard spheres, to 1, for Maxwell molecules.
        prandtl: From 2/3, the default, to 1, which is the BGK model.
        components: Of the velocity: 3, or 1. With one there is no stress, and the model is BGK.
    """

    knudsen: Real
    omega: Real = 0.5
    prandtl: Real | None = None
    components: int = dataclasses.field(default=3, metadata={"static": True})


class Maxwellian(NamedTuple):
    """A gas in equilibrium. As an end of a flow, it is a fixed state beyond that end."""

    density: Real = 1.0
    velocity: Real = 0.0
    """Along x."""
    temperature: Real = 1.0
    velocity_y: Real | None = None
    """With None here and at the walls, the gas is symmetric about x, which is faster."""


class Wall(NamedTuple):
    """A diffuse wall."""

    temperature: Real = 1.0
    velocity: Real | None = None
    """Along y."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flow:
    """A gas between x = 0 and 1.

    Args:
        start: A Maxwellian of numbers, or of a value for each cell; or a function that gives
            one for a vector of positions, which is then averaged over each cell.
        ends: A Wall or a Maxwellian at x = 0, and one at x = 1. None makes them periodic.
        hold_mass: Lower the density of the fixed state at x = 1 as the flow gains mass, and raise
            it as the flow loses some. That keeps a standing shock from drifting.
    """

    gas: Gas
    start: Maxwellian | Callable[[jax.Array], Maxwellian] = Maxwellian()  # noqa: RUF009
    ends: tuple[Wall | Maxwellian, Wall | Maxwellian] | None = None
    hold_mass: bool = dataclasses.field(default=False, metadata={"static": True})


def relaxation_time(gas: Gas) -> Real:
    """The viscosity over the pressure at n0 and T0, in L / c0. Stresses decay in this time."""
    return gas.knudsen * 15 * math.sqrt(math.pi) / ((5 - 2 * gas.omega) * (7 - 2 * gas.omega))


def prandtl_number(gas: Gas) -> Real:
    """The gas's own, or its default."""
    default = 2 / 3 if gas.components == 3 else 1.0
    return default if gas.prandtl is None else gas.prandtl
