"""Output files that are checked before a run and never left half written."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_writable(flag: str, path: Path, overwrite: bool) -> None:
    """Refuse an output path that would fail after the run, or destroy a result."""
    if path.is_dir():
        raise ValueError(f"{flag} {path} is a directory")
    if path.exists() and not overwrite:
        raise ValueError(f"{flag} {path} exists; pass --overwrite to replace it")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise ValueError(f"{flag} {path} cannot be written: {error.strerror}") from error


def stamp(path: Path) -> tuple[int, ...]:
    """Numbers that change when the file does, for a cache's key."""
    found = path.stat() if path.exists() else None
    return (found.st_ino, found.st_size, found.st_mtime_ns) if found else ()


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside ``path``, and move it into place once it is written."""
    scratch = path.with_name(f".{path.stem}.{os.getpid()}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            # On the disk before it has the name, or a power cut could leave an empty file.
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise OSError(f"{path} could not be written: {error.strerror or error}") from error
    finally:
        scratch.unlink(missing_ok=True)
