"""Geometry sets the shapes of arrays, so JAX's transformations must leave it untraced."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from kacjax.core import checks

_Record = TypeVar("_Record", bound=type)


@dataclasses.dataclass(frozen=True)
class _Fixed:
    """A value that ``jit`` can key on, though it may be an array."""

    value: Any = dataclasses.field(compare=False)
    key: Any

    @classmethod
    def of(cls, value: Any) -> "_Fixed":
        if checks.is_traced(value):
            return cls(value, id(value))
        try:
            array = np.asarray(value)
        except (TypeError, ValueError):
            return cls(value, repr(value))
        return cls(value, (array.shape, array.dtype.str, array.tobytes()))


def with_fixed(*names: str) -> Callable[[_Record], _Record]:
    """Keep these fields of a named tuple out of its leaves."""

    def register(record: Any) -> Any:
        free = [name for name in record._fields if name not in names]

        def flatten(one: Any) -> tuple[list[Any], tuple[_Fixed, ...]]:
            fixed = tuple(_Fixed.of(getattr(one, name)) for name in names)
            return [getattr(one, name) for name in free], fixed

        def unflatten(fixed: tuple[_Fixed, ...], children: Any) -> Any:
            kept = {name: x.value for name, x in zip(names, fixed, strict=True)}
            return record(**kept, **dict(zip(free, children, strict=True)))

        jax.tree_util.register_pytree_node(record, flatten, unflatten)
        return record

    return register


def as_fixed(name: str, value: Any, ndim: int | None = 0) -> np.ndarray:
    """Finite, concrete numbers."""
    if checks.is_traced(value):
        raise ValueError(f"{name} sets the mesh, so it cannot be traced")
    array = checks.as_real(name, value, ndim)
    checks.finite(name, array)
    return array
