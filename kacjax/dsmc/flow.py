"""What is simulated: a gas, its walls, a force and a start. x is across the gap, y along it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core import checks
from kacjax.dsmc.gas import Gas, check_gas


class Wall(NamedTuple):
    """A wall that re-emits a fraction ``accommodation`` diffusely, and mirrors the rest."""

    temperature: Any = None
    """By default the flow's."""
    velocity: Any = 0.0
    """Along y, or a pair for y and z."""
    accommodation: Any = 1.0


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
    walls: tuple[Wall, Wall] | None = (Wall(), Wall())
    """At x = 0 and at ``length``. None makes the ends periodic."""
    length: Any = 1.0
    density: Any = 1.0
    temperature: Any = 1.0
    """With ``density``, the reference equilibrium, at rest."""
    force: Callable[[Array, Array], Any] | None = None
    """``force(x, t)`` gives the three components of the acceleration at one position."""
    start: Profiles | None = None
    """The moments at time 0, on any number of cells. The default is the reference equilibrium.

    Without ``stress`` the particles are Maxwellian, and with it Gaussian; only its traceless part
    is read. With ``heat_flux`` too they come from the Wasserstein-entropy closure.
    """

    @property
    def knudsen(self) -> Any:
        """1 / (sqrt(2) pi d^2 n L), in the reference equilibrium."""
        return self.gas.mean_free_path(self.density, self.temperature) / self.length


def reference_speed(flow: Flow) -> Any:
    """c0."""
    return flow.gas.thermal_speed(flow.temperature)


def as_flow(flow: Any) -> tuple[Flow, Any]:
    """The flow with its blanks filled in, and whether it is valid.

    Its walls become one :class:`Wall` of pairs. Concrete numbers stay concrete.
    """
    if not isinstance(flow, Flow):
        raise ValueError(f"flow must be a Flow, such as kj.dsmc.couette(1.0); got {flow!r}")
    valid = check_gas(flow.gas)
    for name in ("length", "density", "temperature"):
        valid &= checks.positive(name, checks.as_real(name, getattr(flow, name)))
    walls, sound = (None, True) if flow.walls is None else _as_walls(flow.walls, flow.temperature)
    start, posed = _as_start(flow.start or Profiles([flow.density]), flow)
    force = None if flow.force is None else _as_force(flow.force)
    return flow._replace(walls=walls, force=force, start=start), valid & sound & posed


def in_precision(values: Any, dtype: Any) -> Any:
    """Every number of a pytree as an array of this precision."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if _is_number(x) else x, values)


def _is_number(x: Any) -> bool:
    return type(x) is int or jnp.issubdtype(jnp.result_type(x), jnp.floating)


def numpy_for(*values: Any) -> Any:
    """NumPy for concrete values, which then stay concrete under ``jit``; else JAX's."""
    return jnp if checks.is_traced(values) else np


def _as_walls(walls: Any, temperature: Any) -> tuple[Any, Any]:
    if not (isinstance(walls, tuple | list) and [type(wall) for wall in walls] == [Wall, Wall]):
        raise ValueError(f"walls must be two Walls, or None for periodic ends; got {walls!r}")

    def filled(wall: Wall) -> Wall:
        velocity = checks.as_real("a wall's velocity", wall.velocity, ndim=(0, 1))
        if velocity.shape not in ((), (2,)):
            raise ValueError(f"a wall's velocity must be y, or (y, z); got {wall.velocity!r}")
        own = temperature if wall.temperature is None else wall.temperature
        return Wall(
            checks.as_real("a wall's temperature", own),
            velocity if velocity.ndim else velocity * np.array([1.0, 0.0]),
            checks.as_real("accommodation", wall.accommodation),
        )

    both = jax.tree.map(lambda *x: numpy_for(x).stack(x), *map(filled, walls))
    valid = checks.positive("a wall's temperature", both.temperature)
    valid &= checks.finite("a wall's velocity", both.velocity)
    valid &= checks.require(
        "accommodation", both.accommodation, "from 0 to 1", lambda a: (a >= 0) & (a <= 1)
    )
    return both, valid


def _as_force(force: Any) -> Any:
    force = checks.as_function("force", force)
    shape = jax.eval_shape(lambda x, t: jnp.asarray(force(x, t)), 0.0, 0.0).shape
    if shape != (3,):
        raise ValueError(f"force(x, t) must give three components, got shape {shape}")
    return force


def _as_start(start: Any, flow: Flow) -> tuple[Profiles, Any]:
    if not isinstance(start, Profiles):
        raise ValueError(f"start must be Profiles, got {start!r}")
    density = checks.as_real("start.density", start.density, ndim=1)
    xp = numpy_for(start, flow.temperature)
    given: dict[str, Any] = {"velocity": np.zeros(3), "temperature": flow.temperature}
    given |= {name: x for name, x in start._asdict().items() if x is not None}
    valid = checks.non_negative("start.density", density)
    valid &= checks.positive("the mean of start.density", density.sum() / max(density.size, 1))
    shapes = {"velocity": (3,), "temperature": (), "stress": (3, 3), "heat_flux": (3,)}
    for name in shapes.keys() & given.keys():
        value, shape = checks.as_real(f"start.{name}", given[name], None), shapes[name]
        if value.shape not in (shape, (density.size, *shape)):
            raise ValueError(
                f"start.{name} must have shape {(density.size, *shape)}, or {shape} for every "
                f"cell; got {value.shape}"
            )
        valid &= checks.finite(f"start.{name}", value)
        given[name] = xp.broadcast_to(value, (density.size, *shape))
    valid &= checks.non_negative("start.temperature", given["temperature"])
    start = Profiles(**given | {"density": density})
    if start.stress is not None:
        xp = numpy_for(start, flow.gas)
        least = xp.linalg.eigvalsh(temperature_tensor(start, flow.gas))
        valid &= checks.non_negative("the temperature that start.stress gives each axis", least)
    return start, valid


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
