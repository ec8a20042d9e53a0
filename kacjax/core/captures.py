"""Noticing that a user's function now reads different values.

JAX compiles a function once, with the globals and closure that it had then. A notebook that sets
``t = 3.0`` and calls kacjax again must not get the answer for the old ``t``.
"""

import dataclasses
import functools
import numbers
import sys
import types
import zlib
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_REMEMBERED = 1024
_MAX_VISITS = 20_000
_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", "optax", "chex", "kacjax"}
_snapshots: OrderedDict[Any, tuple[list[Any], list[Any]]] = OrderedDict()


def forget_if_changed(fn: Callable[..., Any]) -> None:
    """Drop JAX's compiled code if what ``fn`` reads has changed since :func:`remember`.

    All of it goes, since the stale value may sit in any loop body or ``jit`` that ``fn`` calls.
    """
    before = _snapshots.get(_name(fn))
    if before is not None and before[0] != _snapshot(fn)[0]:
        jax.clear_caches()
        del _snapshots[_name(fn)]


def remember(fn: Callable[..., Any]) -> None:
    """Note what ``fn`` reads now."""
    record, objects = _snapshot(fn)
    _snapshots.pop(_name(fn), None)
    if not any(isinstance(value, jax.core.Tracer) for value in objects):
        _snapshots[_name(fn)] = record, objects
    if len(_snapshots) > _REMEMBERED:
        _snapshots.popitem(last=False)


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
        names = sorted(_names(value.__code__))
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


def _names(code: types.CodeType) -> set[str]:
    inner = [_names(const) for const in code.co_consts if isinstance(const, types.CodeType)]
    return set(code.co_names).union(*inner)


def _is_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    return package in sys.stdlib_module_names or package in _LIBRARIES
