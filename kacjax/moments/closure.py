"""What a closure gives the solver: a distribution of c with a cell's standardised moments."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.core.types import PyTree, Real
from kacjax.moments.system import Columns, Shape, System, at_nodes


class Closing(NamedTuple):
    """The moments that the fluxes need and the set lacks, less the values that Grad gives them.

    They are means over c, the peculiar velocity over sqrt(R T). All zeros is Grad's closure. The
    first two serve three components, and the last three a sheared gas.
    """

    xxx: Real = 0.0
    """Of c_x^3, the flux of the stress. Grad's is 6/5 of ``Shape.heat_flux``."""
    xx_cc: Real = 0.0
    """Of c_x^2 c^2, the flux of the heat flux. Grad's is 5 + 7 ``stress`` + ``kurtosis`` / 3."""
    x_cccc: Real = 0.0
    """Of c_x c^4, if the set has c^4. Grad's is 28 ``heat_flux``, or 20 with one component."""
    xxy: Real = 0.0
    """Of c_x^2 c_y. Grad's is 2/5 of ``heat_flux_y``."""
    x_yy_zz: Real = 0.0
    """Of c_x (c_y^2 - c_z^2). Grad's is 0."""
    xy_cc: Real = 0.0
    """Of c_x c_y c^2. Grad's is 7 ``shear_stress``."""


FLUX_OF = dict(zip(Closing._fields, ("xx", "x_vv", "vv_vv", "xy", "yy_zz", "y_vv"), strict=True))
"""The moment whose flux each closing moment is."""


def closing_names(system: System) -> tuple[str, ...]:
    """The fields of :class:`Closing` that a system needs."""
    if system.components == 1:
        return ("x_cccc",) if system.order == 4 else ()
    return tuple(name for name, moment in FLUX_OF.items() if moment in system.names)


class Distribution(NamedTuple):
    """A distribution of c in each cell, on nodes in c_x."""

    nodes: np.ndarray
    columns: Array
    """Shape (columns, nodes, cells), for the system's columns. The nodes' weights are included."""
    memory: PyTree
    """What the next solve starts from."""
    solved: Array

    def named(self, system: System) -> Columns:
        """The columns, by name."""
        return Columns(**dict(zip(system.columns, self.columns, strict=True)))

    def closing_moments(self, system: System) -> Closing:
        """Their whole values, with Grad's part."""
        c = jnp.asarray(self.nodes, self.columns.dtype)[:, None]
        each = at_nodes(c, self.named(system))
        fluxes = {name: getattr(each, FLUX_OF[name]) for name in closing_names(system)}
        return Closing(**{name: jnp.sum(c * x, axis=0) for name, x in fluxes.items()})


class Closure:
    """A closure of the moment equations: a pytree whose leaves are its parameters."""

    moments: int
    """5, 13 or 14."""
    reach: float
    """The fastest speed in the gas's frame that the time step allows for, over sqrt(R T)."""

    def check(self, system: System) -> Array | bool:
        """Whether the parameters are valid. Concrete ones raise if not."""
        return True

    def current(self) -> "Closure":
        """The closure, in a form that is compiled again if a user's function reads new values."""
        return self

    def first_memory(self, system: System, cells: int, dtype: np.dtype) -> Any:
        """What the first solve starts from."""
        return None

    def distribution(self, system: System, shape: Shape, memory: PyTree) -> Distribution:
        """A distribution with each cell's shape."""
        raise NotImplementedError

    def rightward(self, nodes: np.ndarray, at_rest: Array) -> Array:
        """The part of each node that moves right, in cells where v_x = 0 at c_x = ``at_rest``."""
        return (jnp.asarray(nodes, at_rest.dtype)[:, None] > at_rest[None]).astype(at_rest.dtype)


def product(table: Any, array: Array) -> Array:
    """Contract a table's last axis with an array's first."""
    return jnp.tensordot(jnp.asarray(table, array.dtype), array, 1, precision="highest")
