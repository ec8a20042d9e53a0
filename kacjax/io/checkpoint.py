"""Checkpoint files. docs/sweeps.md describes the format."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

from kacjax.ensemble.totals import Totals, header_of, pack, unpack
from kacjax.io.paths import atomically

FORMAT_VERSION = 1
_KIND = "kacjax checkpoint"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError)


def write_checkpoint(
    path: Path, study: dict[str, Any], versions: dict[str, str], entries: dict[str, Totals]
) -> None:
    """Replace the file whole, or leave it as it was."""
    header = {"kind": _KIND, "format_version": FORMAT_VERSION, "study": study, "versions": versions}
    with atomically(path) as scratch:
        scratch.write_bytes(pack(header, entries))


def read_checkpoint(path: Path, study: dict[str, Any]) -> dict[str, Totals]:
    """The totals in a file, which must be of this study."""
    try:
        if not zipfile.is_zipfile(path):
            raise ValueError
        header = header_of(data := path.read_bytes())
        if header["kind"] != _KIND:
            raise ValueError
        known = header["format_version"] == FORMAT_VERSION
        entries, theirs = (unpack(data), dict(header["study"])) if known else ({}, {})
    except _DAMAGE as error:
        raise ValueError(f"{path} is not a kacjax checkpoint, or is damaged") from error
    if not known:
        raise ValueError(
            f"{path} has checkpoint format {header['format_version']}, and this kacjax reads "
            f"format {FORMAT_VERSION}; upgrade kacjax"
        )
    for name in study | theirs:
        if study.get(name) != theirs.get(name):
            old, new = (str(x.get(name)).removesuffix(".0")[:80] for x in (theirs, study))
            raise ValueError(
                f"{path} is the checkpoint of another study: its {name} is {old}, not {new}"
            )
    return entries
