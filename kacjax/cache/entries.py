"""kacjax's own entries in the store, and the keys that keep a stale one from being found."""

import hashlib
import os
import sys
import zlib
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import jax

from kacjax.cache import setup

_SOURCE = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "shapely", "libsbml")
"""Those that can change what is traced."""


def key(*parts: str) -> str:
    """A digest of these, with the software, JAX's settings and the devices."""
    settings = sorted(x for x in jax.config.values.items() if x[0] in _settings_at_start())
    facts = _software(), os.environ.get("XLA_FLAGS"), settings, jax.devices()
    return hashlib.sha256("\0".join([repr(facts), *parts]).encode(errors="replace")).hexdigest()


def read(key: str) -> bytes | None:
    """The entry under a key, if there is one."""
    found = setup.store.get(key) if setup.store else None
    return None if found is None else zlib.decompress(found)


def write(key: str, value: bytes) -> None:
    """Add an entry."""
    if setup.store:
        setup.store.put(key, zlib.compress(value, 1))


@cache
def _settings_at_start() -> frozenset[str]:
    """JAX defines more settings as tracing imports its modules, which must not change a key."""
    return frozenset(jax.config.values)


@cache
def _software() -> str:
    """A digest of kacjax's source, and of the installed copies of the libraries that it uses."""
    digest = hashlib.sha256(sys.version.encode())
    for source in sorted(_SOURCE.rglob("*.py")):
        with suppress(OSError):  # An editor's lock file may be a link to nothing.
            digest.update(source.read_bytes())
    for spec in map(find_spec, _LIBRARIES):
        if spec and spec.origin:
            about = os.stat(spec.origin)
            digest.update(repr((spec.origin, about.st_size, about.st_ctime_ns)).encode())
    return digest.hexdigest()
