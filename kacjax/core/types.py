"""Names for the kinds of value that public functions take and return."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from jax import Array

AnyArray: TypeAlias = np.ndarray | Array
"""A NumPy array where the values are concrete, or a JAX array, which may be traced."""

Real: TypeAlias = float | np.ndarray | Array
"""A real number or an array of them. Unlike JAX's ``ArrayLike``, it is never complex."""

PyTree: TypeAlias = Any
"""Arrays in any nest of tuples, lists and dictionaries. Python's types cannot express it."""

Outputs = TypeVar("Outputs")
"""The pytree that one replica returns. Its stack, mean and error have the same structure."""
