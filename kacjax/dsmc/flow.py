"""What is simulated: a gas, its walls, a force and a start. x is across the gap, y along it."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import checks
from kacjax.core.types import AnyArray, Real
from kacjax.dsmc.gas import Gas

if TYPE_CHECKING:
    from kacjax.dsmc.plane.boundaries import Boundary
else:
    Boundary = Any  # Its module imports this one.

Vector: TypeAlias = AnyArray | Sequence[Real]
"""The components of a velocity or an acceleration."""

WallTemperature: TypeAlias = Real | Callable[[Array, Array], Real]
"""A number, or a function of the position and the time that gives one."""

WallVelocity: TypeAlias = Real | Vector | Callable[[Array, Array], Real | Vector]
"""A speed along the wall, or a pair (along, z); or a function of the position and the time."""

Force: TypeAlias = Callable[[Array, Array], Vector]
"""The acceleration, as a function of one position and the time."""


class Wall(NamedTuple):
    """A wall that re-emits a fraction ``accommodation`` diffusely, and mirrors the rest."""

    temperature: WallTemperature | None = None
    """By default the flow's. It may be a function of the position and the time."""
    velocity: WallVelocity = 0.0
    """Along the wall, which in one dimension is along y; or a pair, with z; or such a function."""
    accommodation: Real = 1.0


class Profiles(NamedTuple):
    """Moments of the gas in cells of equal width, with the cell as the first axis."""

    density: Any
    """Molecules in a unit volume."""
    velocity: Any = None
    """Shape (cells, 3)."""
    temperature: Any = None
    stress: Any = None
    """The pressure tensor P_ij, shape (cells, 3, 3). Its trace is 3 n k T."""
    heat_flux: Any = None
    """Shape (cells, 3)."""


class Flow(NamedTuple):
    """A gas between x = 0 and ``length``. Results come in the units that it is given in.

    >>> import kacjax as kj
    >>> walls = kj.dsmc.Wall(velocity=-500.0), kj.dsmc.Wall(velocity=500.0)
    >>> flow = kj.dsmc.Flow(kj.dsmc.Gas.noble("argon"), walls, 5e-4, 5e22, 300.0)
    >>> round(float(flow.knudsen), 3)
    0.053
    """

    gas: Gas
    walls: "tuple[Boundary, Boundary] | None" = (Wall(), Wall())
    """At x = 0 and at ``length``: each a wall of either kind, a mirror, a reservoir or a vacuum.

    None makes the ends periodic.
    """
    length: Real = 1.0
    density: Real = 1.0
    temperature: Real = 1.0
    """With ``density``, the reference equilibrium, at rest."""
    force: Force | None = None
    """``force(x, t)`` gives the three components of the acceleration at one position."""
    start: Profiles | None = None
    """The moments at time 0, on any number of cells. The default is the reference equilibrium.

    Without ``stress`` the particles are Maxwellian, and with it Gaussian; only its traceless part
    is read. With ``heat_flux`` too they come from the Wasserstein-entropy closure.
    """

    @property
    def knudsen(self) -> Real:
        """1 / (sqrt(2) pi d^2 n L), in the reference equilibrium."""
        return self.gas.mean_free_path(self.density, self.temperature) / self.length


def numpy_for(*values: Any) -> Any:
    """NumPy for concrete values, which then stay concrete under ``jit``; else JAX's."""
    return jnp if checks.is_traced(values) else np


def temperature_tensor(profiles: Profiles, gas: Gas) -> Any:
    """P_ij / (n k), with the trace that the temperature gives."""
    xp, eye = numpy_for(profiles, gas), np.eye(3, dtype=profiles.temperature.dtype)[None]
    isotropic = profiles.temperature[:, None, None] * eye
    if profiles.stress is None:
        return isotropic
    density = xp.where(profiles.density > 0, profiles.density, np.inf)
    tensor = profiles.stress / (density * gas.boltzmann)[:, None, None]
    tensor = (tensor + tensor.swapaxes(1, 2)) / 2
    return isotropic + tensor - (tensor * eye).sum(axis=(1, 2), keepdims=True) / 3 * eye
