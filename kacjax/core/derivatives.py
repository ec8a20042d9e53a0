"""Derivatives of simulations whose length is known only when they run."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax


def linear_map(
    forward: Callable[[Array], Any],
    transpose: Callable[[Array], Any],
    x: Array,
    has_aux: bool = False,
) -> Any:
    """``forward(x)`` for a linear map, differentiable in ``x`` in both modes and to any order.

    Reverse mode cannot unwind a loop of unknown length; this has it call ``transpose``, and
    store nothing. What the two functions close over is held constant. With ``has_aux`` both
    return a pair, whose second member is passed through.
    """
    # The one public primitive that takes a transpose and supports jvp and vmap. It reads its
    # first argument only for derivatives with respect to what that argument closes over.
    return lax.custom_linear_solve(
        lambda y: y, x, lambda _, y: forward(y), lambda _, y: transpose(y), has_aux=has_aux
    )


def no_derivative(name: str, value: Any) -> Any:
    """The value; differentiating through it raises, where a zero would mislead."""

    @jax.custom_jvp
    def guard(x: Any) -> Any:
        return x

    @guard.defjvp
    def refuse(_primals: Any, _tangents: Any) -> Any:
        raise ValueError(
            f"cannot differentiate with respect to {name}: "
            "a sample path's derivative in it is not that of the expectation, or is not tracked"
        )

    return guard(value)
