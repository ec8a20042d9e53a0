"""Looking after the files of JAX's own cache.

JAX writes a file in place and never replaces one, so a file that a full disk has cut short would be
in the way for good. And where it compresses with Zstandard, no checksum reveals a changed byte. So
each file is read through when it is first seen, and removed if it is ever written to again.
"""

import importlib
import json
import zlib
from contextlib import suppress
from pathlib import Path

from kacjax.cache.store import Store

_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_RECORD = "the size and date of each of JAX's files"


def remove_damaged(store: Store) -> None:
    """Remove the files that are incomplete, or have changed since they were found whole."""
    known, whole = json.loads(store.get(_RECORD) or "{}"), {}
    for file in store.machine_code_files():
        with suppress(OSError):  # Another process may be doing the same.
            about = file.stat()
            stamp = [about.st_size, about.st_mtime_ns]
            if known.get(file.name) == stamp or (file.name not in known and _is_whole(file)):
                whole[file.name] = stamp
            else:
                file.unlink()
    if whole != known:
        store.put(_RECORD, json.dumps(whole).encode())


def _is_whole(file: Path) -> bool:
    content = file.read_bytes()
    if not content.startswith(_ZSTANDARD):
        with suppress(zlib.error):
            return bool(zlib.decompress(content))
        return False
    for library in ("compression.zstd", "zstandard"):
        with suppress(Exception):  # Each has its own error, and either may be absent.
            return bool(importlib.import_module(library).decompress(content))
    return False
