"""The cache's folder: kacjax's own entries, and a bound on those and JAX's together.

It needs no lock, which a shared home folder may not offer: an entry gets its name only once it is
whole, and carries a checksum.
"""

import hashlib
import os
import re
import tempfile
from contextlib import suppress
from pathlib import Path

_CHECKSUM_BYTES = 32
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.kacjax(\.\w+)?")
"""An entry, or one that is being written."""
_JAX_FILES = "*-cache"
_ROOM_AFTER_PRUNING = 0.2


class Store:
    """Bytes by name. No method raises: an entry that cannot be read or written is just absent."""

    def __init__(self, path: Path, processor: str, most_bytes: int) -> None:
        self._path, self._processor, self._most_bytes = path, processor, most_bytes
        self._room = 0
        """The bytes that may be added before the folder is measured again."""

    @property
    def machine_code(self) -> Path:
        """The folder for JAX's files. Other processors that share the cache have their own."""
        return self._path / f"machine-code-{self._processor}"

    def machine_code_files(self) -> list[Path]:
        """JAX's files for this processor."""
        with suppress(OSError):
            return list(self.machine_code.glob(_JAX_FILES))
        return []

    def get(self, key: str) -> bytes | None:
        """The entry, if it is there and whole."""
        file = self._file(key)
        try:
            content = file.read_bytes()
        except OSError:
            return None
        checksum, value = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(file, value):
            return None
        with suppress(OSError):
            os.utime(file)
        return value

    def put(self, key: str, value: bytes) -> None:
        """Add or replace an entry, and remove the least recently used ones if room is short."""
        file, size = self._file(key), _CHECKSUM_BYTES + len(value)
        if size > (1 - _ROOM_AFTER_PRUNING) * self._most_bytes:
            return
        with suppress(OSError):
            handle, scratch = tempfile.mkstemp(prefix=f"{file.name}.", dir=self._path)
            try:
                with os.fdopen(handle, "wb") as opened:
                    opened.write(_checksum(file, value) + value)
                os.replace(scratch, file)
            finally:
                Path(scratch).unlink(missing_ok=True)
            self._room -= size
            if self._room < 0:
                self._prune()

    def prune(self) -> None:
        """Remove the least recently used entries if the folder is too large, and no other file."""
        with suppress(OSError):
            self._prune()

    def _file(self, key: str) -> Path:
        name = hashlib.sha256(f"{self._processor} {key}".encode()).hexdigest()
        return self._path / f"{name}.kacjax"

    def _prune(self) -> None:
        found = []
        own = [file for file in self._path.iterdir() if _OWN_FILE.fullmatch(file.name)]
        for file in (*own, *self._path.glob(f"machine-code-*/{_JAX_FILES}")):
            with suppress(OSError):  # Another process may be pruning too.
                about = file.stat()
                found.append((max(about.st_atime_ns, about.st_mtime_ns), about.st_size, file))
        used = sum(size for _, size, _ in found)
        if used > self._most_bytes:
            for _, size, file in sorted(found):
                if used <= (1 - _ROOM_AFTER_PRUNING) * self._most_bytes:
                    break
                file.unlink(missing_ok=True)
                used -= size
        # Other processes add entries too, so only a part of the room is taken on trust.
        self._room = (self._most_bytes - used) // 16


def _checksum(file: Path, value: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + value).digest()
