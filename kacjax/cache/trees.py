"""Pytrees as JSON. Reading one calls nothing but the constructors of kacjax's own records.

A record is a named tuple or a dataclass.
"""

import base64
import dataclasses
import json
import sys
from typing import Any

import jax
import numpy as np

from kacjax.core.types import PyTree


def to_json(tree: PyTree) -> bytes:
    """Raises a TypeError if the tree holds anything that would not come back as it is."""
    return json.dumps(_described(tree)).encode()


def from_json(text: bytes) -> PyTree:
    """The tree that :func:`to_json` was given."""
    return _rebuilt(json.loads(text))


def _described(node: Any) -> Any:
    kind = type(node)
    if node is None or kind in (bool, int, float, str):
        return node
    if kind is np.ndarray and node.dtype.kind in "biufc":
        return ["array", node.shape, node.dtype.name, base64.b64encode(node.tobytes()).decode()]
    if kind is jax.ShapeDtypeStruct and isinstance(node.dtype, np.dtype):
        return ["shape", node.shape, node.dtype.name]
    if kind is dict:
        return ["dict", *map(_described, node.items())]
    if kind in (list, tuple):
        return [kind.__name__, *map(_described, node)]
    if _record(kind.__module__, kind.__name__) is kind:
        names = getattr(kind, "_fields", None) or [x.name for x in dataclasses.fields(node)]
        fields = {name: getattr(node, name) for name in names}
        return ["record", kind.__module__, kind.__name__, _described(fields)]
    raise TypeError(f"a {kind.__name__} cannot be written as JSON")


def _rebuilt(node: Any) -> Any:
    match node:
        case ["array", shape, dtype, content]:
            return np.frombuffer(base64.b64decode(content), dtype).reshape(shape)
        case ["shape", shape, dtype]:
            return jax.ShapeDtypeStruct(tuple(shape), np.dtype(dtype))
        case ["dict", *items]:
            return dict(map(_rebuilt, items))
        case ["list", *items]:
            return list(map(_rebuilt, items))
        case ["tuple", *items]:
            return tuple(map(_rebuilt, items))
        case ["record", module, name, fields]:
            return _record(module, name)(**_rebuilt(fields))
    return node


def _record(module: str, name: str) -> Any:
    """That class of a module of kacjax which is already imported."""
    is_own = module.startswith("kacjax.") and module in sys.modules
    kind = vars(sys.modules[module]).get(name) if is_own else None
    if not (isinstance(kind, type) and kind.__module__ == module and _is_record(kind)):
        raise TypeError(f"{module}.{name} is not a record of kacjax")
    return kind


def _is_record(kind: type) -> bool:
    if issubclass(kind, tuple):
        return hasattr(kind, "_fields")
    return dataclasses.is_dataclass(kind)
