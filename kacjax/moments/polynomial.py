"""Closures whose distribution is a Maxwellian times a polynomial: Euler's, Grad's and a user's."""

import dataclasses
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc
from numpy.polynomial.hermite_e import hermegauss, hermevander

from kacjax.core import captures, checks
from kacjax.core.types import PyTree
from kacjax.moments.closure import FLUX_OF, Closing, Closure, Distribution, closing_names, product
from kacjax.moments.system import Shape, System, at_nodes, columns_at, standardised

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Polynomial(Closure):
    """The Hermite expansion that has the set's moments, and any closing ones from ``function``."""

    moments: int = dataclasses.field(metadata=_STATIC)
    reach: float = dataclasses.field(metadata=_STATIC)
    function: Callable[[PyTree, Shape], Closing] | None = dataclasses.field(
        default=None, metadata=_STATIC
    )
    parameters: PyTree = None

    def current(self) -> "Polynomial":
        if self.function is None:
            return self
        return dataclasses.replace(self, function=captures.current_version(self.function))

    def distribution(self, system: System, shape: Shape, memory: PyTree) -> Distribution:
        nodes, by_moment, by_closing = _expansion(system)
        known = system.pack(standardised(shape, system.components)._replace(x=0 * shape.stress))
        if self.function is not None:
            closing = jax.vmap(lambda one: self._closing(system, one), out_axes=1)(shape)
            known = jnp.concatenate([known, closing.astype(known.dtype)])
            by_moment = np.concatenate([by_moment, by_closing], axis=-1)
        return Distribution(nodes, product(by_moment, known), None, jnp.ones(known.shape[1], bool))

    def rightward(self, nodes: np.ndarray, at_rest: Array) -> Array:
        """Weights that integrate a Maxwellian times a polynomial exactly over c_x > ``at_rest``.

        They are the step function's Hermite series, cut at the degree that the nodes resolve. The
        integral of He_n times the normal density from a onward is He_(n-1)(a) times its value at a.
        """
        density = jnp.exp(-(at_rest**2) / 2) / math.sqrt(2 * math.pi)
        tails = [erfc(at_rest / math.sqrt(2)) / 2, density, at_rest * density]
        for n in range(1, len(nodes) - 2):
            tails.append(at_rest * tails[-1] - n * tails[-2])
        factorials = np.array([math.factorial(n) for n in range(len(nodes))])
        return product(hermevander(nodes, len(nodes) - 1) / factorials, jnp.stack(tails))

    def _closing(self, system: System, shape: Shape) -> Array:
        assert self.function is not None
        closing = self.function(self.parameters, shape)
        if not isinstance(closing, Closing) or any(np.ndim(x) for x in closing):
            raise ValueError(
                f"a closure's function must return a kj.moments.Closing of numbers, got {closing!r}"
            )
        return jnp.array([getattr(closing, name) for name in closing_names(system)])


def euler() -> Polynomial:
    """The local Maxwellian, which gives Euler's equations whatever the Knudsen number."""
    return Polynomial(5, 2.5)


def grad(moments: int = 13) -> Polynomial:
    """Grad's closure of 13 or 14 moments. With one velocity component, both are his of five."""
    return Polynomial(as_moment_set(moments), 3.5)


def custom(
    function: Callable[[PyTree, Shape], Closing],
    parameters: PyTree = None,
    moments: int = 13,
    reach: float = 4.0,
) -> Polynomial:
    """A closure of your own: ``function(parameters, shape)`` gives one cell's :class:`Closing`.

    Args:
        parameters: Any pytree of arrays. They are the closure's leaves, so optax can train it.
        moments: 13 or 14. With one velocity component, both mean the five from 1 to v^4.
        reach: The time step allows for waves this many sqrt(R T) faster than the gas.

    >>> import kacjax as kj
    >>> def quadratic(a, shape):
    ...     return kj.moments.Closing(xx_cc=a * shape.heat_flux**2)
    >>> closure = kj.moments.custom(quadratic, 2.0)
    >>> round(float(kj.moments.closing(closure, kj.moments.Shape(heat_flux=0.5)).xx_cc), 4)
    0.5
    """
    checks.as_function("function", function)
    return Polynomial(as_moment_set(moments), as_reach(reach, 2), function, parameters)


def as_moment_set(moments: Any) -> int:
    """13 or 14."""
    return checks.as_count("moments", moments, 13, 14)


def as_reach(reach: Any, least: float) -> float:
    """A static number of standard deviations."""
    if checks.is_traced(reach):
        raise ValueError("reach sets the compiled code, so it must be a Python number")
    reach = checks.as_real("reach", reach)
    checks.require("reach", reach, f"from {least} to 40", lambda x: (x >= least) & (x <= 40))
    return float(reach)


@cache
def _expansion(system: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes, and the columns there for a unit of each moment and each closing one.

    Each is the Maxwellian times the polynomial, in the span of the moments' own functions, that has
    a unit of that moment and none of the others.
    """
    # A flux times the distribution has twice the degree of a flux, and `rightward` must resolve it.
    nodes, weights = hermegauss(2 * system.order + 3)
    across, across_weights = hermegauss(6) if system.components == 3 else (np.zeros(1), np.ones(1))
    x, y, z = (c.reshape(len(nodes), -1) for c in np.meshgrid(nodes, across, across, indexing="ij"))
    maxwellian = np.outer(weights, np.outer(across_weights, across_weights))
    maxwellian /= maxwellian.sum()
    transverse = columns_at(y, z**2)
    each = at_nodes(x, transverse)
    own = [getattr(each, name) for name in system.names]
    closing = [x * getattr(each, FLUX_OF[name]) for name in closing_names(system)]
    columns = np.array([getattr(transverse, name) for name in system.columns])

    def dual_basis(functions: list[np.ndarray]) -> np.ndarray:
        gram = np.einsum("akt,bkt,kt->ab", functions, functions, maxwellian)
        return np.einsum("jkt,akt,kt->jka", columns, functions, maxwellian) @ np.linalg.inv(gram)

    return nodes, dual_basis(own), dual_basis(own + closing)[..., len(own) :]
