"""Argument checks: a concrete value raises at the call, a traced one yields a flag."""

import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from kacjax.core import captures

INT32_MAX = 2**31 - 1


def is_traced(*values: Any) -> bool:
    """Whether any leaf of the values is being traced by ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_key(key: Any) -> Array:
    """One typed PRNG key, from a typed key or from ``jax.random.PRNGKey``'s raw words."""
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape != ():
                raise ValueError(f"key must be one key, got shape {key.shape}; vmap over the rest")
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
        got = f"an array of {key.dtype} with shape {key.shape}"
    else:
        got = repr(key)
    raise ValueError(f"key must be a PRNG key such as jax.random.key(0), got {got}")


def as_count(name: str, value: Any, minimum: int = 0, maximum: int = INT32_MAX) -> int:
    """A static whole number in range. A float such as ``1e6`` is taken if it is whole."""
    if is_traced(value):
        raise ValueError(f"{name} sets an array's shape, so it must be a Python integer")
    if isinstance(value, jax.Array | np.ndarray) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    count = int(value)  # type: ignore[call-overload]
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {count}")
    if count > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {count:,}")
    return count


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    """An array shape, from a tuple or one length."""
    lengths = shape if isinstance(shape, Sequence) else (shape,)
    return tuple(as_count("shape", length, maximum=2**62) for length in lengths)


def float_dtype(dtype: DTypeLike | None = None) -> np.dtype:
    """float32 or float64; by default the widest that JAX is set to."""
    widest = np.dtype(jax.dtypes.canonicalize_dtype(float))
    if dtype is None or dtype is float:
        return widest
    chosen = np.dtype(dtype)
    if chosen not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {chosen}")
    if chosen.itemsize > widest.itemsize:
        raise ValueError('dtype float64 needs jax.config.update("jax_enable_x64", True)')
    return chosen


def dtype_of(value: Any) -> np.dtype:
    """The precision that an input calls for: float32 if it has that, else the default."""
    single = getattr(value, "dtype", None) == np.float32 and not getattr(value, "weak_type", False)
    return np.dtype(np.float32) if single else float_dtype()


def as_real(name: str, value: Any, ndim: int | tuple[int, ...] | None = 0) -> Any:
    """A real array of an allowed rank: float64 NumPy if concrete, so checks can read it."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a real number or array, got {value!r}") from error
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be a real number or array, got {value!r}")
    ranks = (ndim,) if isinstance(ndim, int) else ndim
    if ranks is not None and array.ndim not in ranks:
        allowed = " or ".join(("a number", "a vector", "a matrix")[rank] for rank in ranks)
        raise ValueError(f"{name} must be {allowed}, got shape {array.shape}")
    return array.astype(float_dtype() if is_traced(array) else np.float64)


def require(name: str, value: Any, condition: str, holds: Callable[[Any], Any]) -> Array | bool:
    """Check ``holds(value)`` elementwise.

    A concrete value raises a ``ValueError`` saying that ``name`` must be ``condition``.
    For a traced value the verdict is returned, for the caller to turn into a status.
    """
    if is_traced(value):
        return jnp.all(holds(value))
    array = np.asarray(value)
    good = np.asarray(holds(array))
    if not good.all():
        raise ValueError(f"{name} must be {condition}, got {array[~good].flat[0]:g}")
    return True


def finite(name: str, value: Any) -> Array | bool:
    """Require values that are neither NaN nor infinite."""
    return require(name, value, "finite", lambda x: abs(x) < np.inf)


def non_negative(name: str, value: Any) -> Array | bool:
    """Require finite values of at least zero."""
    return require(name, value, "finite and not negative", lambda x: (x >= 0) & (x < np.inf))


def positive(name: str, value: Any) -> Array | bool:
    """Require finite values above zero."""
    return require(name, value, "finite and positive", lambda x: (x > 0) & (x < np.inf))


def as_traced_count(name: str, value: Any, minimum: int, maximum: int) -> tuple[Any, Array | bool]:
    """A whole number in range that may be traced, as an int32, and whether it is valid."""
    if not is_traced(value):
        return np.int32(as_count(name, value, minimum, maximum)), True
    as_real(name, value)
    return value.astype(np.int32), (value % 1 == 0) & (value >= minimum) & (value <= maximum)


def as_times(name: str, value: Any) -> tuple[Any, Array | bool]:
    """One output time or a sorted vector of them, and whether it is valid."""
    times = as_real(name, value, ndim=(0, 1))
    if times.size == 0:
        raise ValueError(f"{name} must hold at least one time")
    valid = non_negative(name, times)
    if times.size > 1:
        valid &= require(name, times[1:], "in increasing order", lambda later: later >= times[:-1])
    return times, valid


def as_function(name: str, function: Any) -> Partial:
    """A user's function as a pytree: ``jit`` then keys on it and traces its bound arguments."""
    if not callable(function):
        raise ValueError(f"{name} must be a function, got {function!r}")
    plain = function.func if isinstance(function, Partial) else function
    current = captures.current_version(plain)
    if isinstance(function, Partial):
        return (
            function if current is plain else Partial(current, *function.args, **function.keywords)
        )
    return Partial(current if isinstance(plain, Hashable) else lambda *args: current(*args))


def one_of(name: str, value: Any, choices: Sequence[str]) -> None:
    """Require one of a few names."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")


def size_text(size: float) -> str:
    """A number of bytes, for a message."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
