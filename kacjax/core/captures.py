"""Noticing that a user's function now reads different values.

JAX compiles a function once, with the globals and closure that it had then. A notebook that sets
``t = 3.0`` and calls kacjax again must not get the answer for the old ``t``. So the function gets a
new *version*, which JAX's caches take for another function. Nothing is removed from them.
"""

import dataclasses
import dis
import functools
import numbers
import sys
import types
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

_REMEMBERED = 1024
_MAX_VISITS = 20_000
_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", "optax", "chex", "kacjax"}
_VERSION = jax.make_user_context(0)
"""Part of the key of every trace made under it, such as that of a loop body or an inner ``jit``."""


class _Seen(NamedTuple):
    version: int
    record: list[Any]
    objects: list[Any]
    """Kept, so that the ids in the record are not used again."""


_seen: dict[Any, _Seen] = {}
_newest = 0


@dataclasses.dataclass(frozen=True)
class _Version:
    fn: Callable[..., Any]
    number: int

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        with _VERSION(max(self.number, _VERSION.value)):
            return self.fn(*args, **keywords)


def current_version(fn: Callable[..., Any]) -> Callable[..., Any]:
    """``fn``, in a form that equals an earlier one only if it still reads the same values."""
    global _newest
    fn = _unwrapped(fn)
    if isinstance(fn, types.FunctionType) and _is_library(fn.__module__):
        return fn
    record, objects = _snapshot(fn)
    before = _seen.get(_name(fn))
    if len(_seen) >= _REMEMBERED:
        _seen.clear()
        _newest += 1
    if before and before.record == record:
        version = before.version
    else:
        version = _newest = _newest + bool(before)
    _note(fn, _Seen(version, record, objects))
    return _Version(fn, version) if version else fn


def remember(fn: Callable[..., Any]) -> None:
    """Take what ``fn`` reads now as unchanged, since tracing it may itself change something."""
    fn = _unwrapped(fn)
    if before := _seen.get(_name(fn)):
        _note(fn, _Seen(before.version, *_snapshot(fn)))


def _unwrapped(fn: Any) -> Any:
    # JAX's Partial puts a functools.partial in a box of its own.
    fn = fn.fun if type(fn).__name__ == "_HashableCallableShim" else fn
    return fn.fn if isinstance(fn, _Version) else fn


def _note(fn: Callable[..., Any], seen: _Seen) -> None:
    if any(isinstance(value, jax.core.Tracer) for value in seen.objects):
        _seen.pop(_name(fn), None)
    else:
        _seen[_name(fn)] = seen


def _name(fn: Any) -> Any:
    # A bound method is made anew at every lookup.
    return (id(fn.__self__), fn.__func__) if isinstance(fn, types.MethodType) else id(fn)


def _snapshot(fn: Callable[..., Any]) -> tuple[list[Any], list[Any]]:
    """A comparable record of what ``fn`` can read, and the objects whose ids stand in it."""
    record: list[Any] = []
    seen: dict[int, Any] = {}
    pending: list[Any] = [fn]
    while pending and len(record) < _MAX_VISITS:
        value = pending.pop()
        if isinstance(value, numbers.Number | str | None):
            record.append(repr(value))
        elif isinstance(value, np.ndarray):
            record.append((value.shape, value.dtype, zlib.crc32(value.tobytes())))
        elif isinstance(value, tuple | list):
            record.append(len(value))
            pending.extend(value)
        elif id(value) not in seen:
            seen[id(value)] = value
            record.append(None if isinstance(value, types.MethodType) else id(value))
            pending.extend(_reads(value))
    return record, list(seen.values())


def _reads(value: Any) -> list[Any]:
    if isinstance(value, _Version):
        return [value.fn]
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, list(value.keywords.items())]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        if _is_library(value.__module__):
            return []
        cells = [cell for cell in value.__closure__ or () if cell != types.CellType()]
        names = _globals_read(value.__code__)
        return [cell.cell_contents for cell in cells] + [value.__globals__.get(n) for n in names]
    if type(value).__name__ == "PjitFunction":
        return [getattr(value, "__wrapped__", None)]
    if isinstance(value, type):
        return [] if _is_library(value.__module__) else list(vars(value).values())
    if dataclasses.is_dataclass(value) and not _is_library(type(value).__module__):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    if isinstance(value, types.SimpleNamespace) or not _is_library(type(value).__module__):
        return [type(value), *getattr(value, "__dict__", {}).values()]
    return []


@functools.lru_cache(maxsize=_REMEMBERED)
def _globals_read(code: types.CodeType) -> tuple[str, ...]:
    """``co_names`` would include attributes, such as the ``mean`` of ``x.mean()``."""
    loads = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
    names = {step.argval for step in dis.get_instructions(code) if step.opname in loads}
    inner = (_globals_read(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return tuple(sorted(names.union(*inner)))


def _is_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    return package in sys.stdlib_module_names or package in _LIBRARIES
