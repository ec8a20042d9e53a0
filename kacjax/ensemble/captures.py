"""Noticing that a replica function now reads different values.

JAX compiles a function once, with the globals and closure that it had then. A notebook that sets
``t = 3.0`` and calls the driver again must not get the answer for the old ``t``.
"""

import dataclasses
import functools
import numbers
import sys
import types
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from jax.tree_util import Partial

_REMEMBERED = 64
_MAX_VISITS = 20_000
_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", "optax", "chex", "kacjax"}
_versions: OrderedDict[Any, tuple[Callable[..., Any], list[Any], list[Any]]] = OrderedDict()


@contextmanager
def current_version(fn: Callable[..., Any]) -> Iterator[Partial]:
    """``fn`` as a pytree that ``jit`` recognises for as long as what it reads is unchanged."""
    if not callable(fn):
        raise ValueError(f"fn must be a function of a key, got {fn!r}")
    bound: tuple[tuple[Any, ...], dict[str, Any]] = ((), {})
    if isinstance(fn, Partial):
        bound = (fn.args, fn.keywords)
        fn = fn.func
    # A bound method is made anew at every lookup.
    name = (id(fn.__self__), fn.__func__) if isinstance(fn, types.MethodType) else id(fn)
    version, before, _ = _versions.pop(name, (None, None, None))
    if version is None or before != _snapshot(fn)[0]:

        def version(*args: Any, **kwargs: Any) -> Any:
            return fn(*args, **kwargs)

    try:
        yield Partial(version, *bound[0], **bound[1])
    finally:
        # Taken afterwards, so that what tracing itself changes does not count as a change.
        _versions[name] = (version, *_snapshot(fn))
        if len(_versions) > _REMEMBERED:
            _versions.popitem(last=False)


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
    if isinstance(value, type):
        return [] if _is_library(value.__module__) else list(vars(value).values())
    if dataclasses.is_dataclass(value):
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
