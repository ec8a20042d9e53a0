"""Giving JAX the derivatives of a simulation that computes its own Jacobian."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from kacjax.core import checks
from kacjax.core.types import PyTree

Shifted = Callable[[Array], PyTree]
"""Some arguments, as a function of a vector of offsets from their values."""


def with_jacobian(
    simulate: Callable[[PyTree], PyTree],
    differentiate: Callable[[PyTree, Shifted, int], tuple[PyTree, PyTree]],
    arguments: PyTree,
) -> PyTree:
    """``simulate(arguments)``, with first derivatives in both modes.

    ``differentiate(arguments, shifted, count)`` returns the same result, and its derivatives along
    each of ``count`` offsets on a last axis; None stands for zero. There is one offset for each
    number that is being differentiated. Concrete arguments stay concrete for both functions.
    """
    leaves, structure = jax.tree.flatten(arguments)
    places = [n for n, leaf in enumerate(leaves) if checks.is_traced(leaf)]
    if not any(jnp.issubdtype(leaves[n].dtype, jnp.floating) for n in places):
        return simulate(arguments)
    traced = [leaves[n] for n in places]
    leaves = [None if n in places else leaf for n, leaf in enumerate(leaves)]

    def arguments_with(values: list[Array]) -> PyTree:
        given = dict(zip(places, values, strict=True))
        return jax.tree.unflatten(structure, [given.get(n, leaf) for n, leaf in enumerate(leaves)])

    @jax.custom_jvp
    def simulated(*values: Array) -> PyTree:
        return simulate(arguments_with(list(values)))

    @partial(simulated.defjvp, symbolic_zeros=True)
    def rule(values: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
        moved = [n for n, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]
        ends = np.cumsum([values[n].size for n in moved])
        # In units of each number's size, so that float32 holds a derivative in 1e22 molecules.
        sizes = jnp.concatenate([jnp.maximum(abs(values[n]).ravel(), 1) for n in moved])

        def shifted(offsets: Array) -> PyTree:
            changed = list(values)
            for n, part in zip(moved, jnp.split(sizes * offsets, ends[:-1]), strict=True):
                changed[n] += part.reshape(values[n].shape).astype(values[n].dtype)
            return arguments_with(changed)

        result, jacobian = differentiate(arguments_with(list(values)), shifted, int(ends[-1]))
        direction = jnp.concatenate([tangents[n].ravel() for n in moved]) / sizes

        def along(columns: Array | None, value: PyTree) -> PyTree:
            if columns is None:
                return jax.tree.map(_zero_tangent, value)
            return jnp.tensordot(columns, direction.astype(columns.dtype), 1, precision="highest")

        return result, jax.tree.map(along, jacobian, result, is_leaf=lambda x: x is None)

    return simulated(*traced)


def _zero_tangent(value: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def is_differentiated(values: PyTree) -> bool:
    """Whether the innermost ``jax.jvp`` gives any of these values a tangent."""
    found = []

    @jax.custom_jvp
    def probe(x: PyTree) -> PyTree:
        return x

    @probe.defjvp
    def notice(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        found.append(True)
        return primals[0], tangents[0]

    probe([leaf for leaf in jax.tree.leaves(values) if checks.is_traced(leaf)])
    return bool(found)


def with_captures_as_leaves(function: Partial, *examples: np.ndarray) -> Partial:
    """A function whose leaves include the traced values that it has closed over.

    A derivative rule sees only leaves. The result takes arrays like the ``examples``.
    """
    traced = jax.make_jaxpr(lambda f, *args: jnp.asarray(f(*args)))(function, *examples)
    if not checks.is_traced(traced.consts):
        return function
    jaxpr, types = traced.jaxpr, [jax.typeof(x).dtype for x in examples]

    def evaluate(captured: list[Array], bound: list[Array], *args: Array) -> Array:
        given = [jnp.asarray(x, dtype) for x, dtype in zip(args, types, strict=True)]
        inputs = zip([*captured, *bound], [*jaxpr.constvars, *jaxpr.invars], strict=False)
        held = [jnp.asarray(x, variable.aval.dtype) for x, variable in inputs]  # type: ignore[attr-defined]
        return jax.core.eval_jaxpr(jaxpr, held[: len(captured)], *held[len(captured) :], *given)[0]

    return Partial(evaluate, list(traced.consts), jax.tree.leaves(function))


def jumps(function: Partial, *examples: np.ndarray) -> bool:
    """Whether a function compares or rounds a value that depends on a differentiated leaf.

    JAX gives such a jump the derivative 0, though moving it changes the function's integral.
    """
    moved = [is_differentiated(leaf) for leaf in jax.tree.leaves(function)]
    if not any(moved):
        return False
    jaxpr = jax.make_jaxpr(lambda f, *args: jnp.asarray(f(*args)))(function, *examples).jaxpr
    return _jumps_in(jaxpr, moved)


def _jumps_in(jaxpr: Any, moved: list[bool]) -> bool:
    reached = {id(x) for x, flag in zip(jaxpr.invars, moved, strict=False) if flag}
    for equation in jaxpr.eqns:
        flags, name = [id(x) in reached for x in equation.invars], equation.primitive.name
        if not any(flags) or name == "stop_gradient":
            continue
        is_discrete = not all(jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in equation.outvars)
        if is_discrete or name in ("sign", "floor", "ceil", "round", "rem"):
            return True
        if name in ("jit", "pjit") and _jumps_in(equation.params["jaxpr"].jaxpr, flags):
            return True
        reached.update(map(id, equation.outvars))
    return False
