"""Opening any file of results, whatever wrote it."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from kacjax.io.checkpoint import read_checkpoint
from kacjax.io.netcdf import CLASSIC, HDF5, read_netcdf
from kacjax.io.saved_json import read_json
from kacjax.loading.stored import checkpoint_dataset

if TYPE_CHECKING:
    import xarray

_ZIP = b"PK"
_BEFORE_JSON = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"
"""The bytes of byte-order marks and of white space, in any Unicode encoding."""


def load(path: str | os.PathLike[str]) -> "xarray.Dataset":
    """Read a result or a checkpoint of this or any earlier kacjax, and close the file.

    It may be a NetCDF result, what a command printed with ``--json``, or a checkpoint of
    :func:`sweep` or ``kacjax run``, finished or not. The kind is told from the content. No replica
    is run, and nothing in the file is executed. A file that is damaged, foreign or of a newer
    format raises a ``ValueError``.

    A checkpoint gives the variables of its sweep, with NaN where nothing has run. Those that
    :func:`sweep` wrote under kacjax 0.1.0 hold no names, so they give one vector, ``outputs``. The
    attribute ``notes`` says what a checkpoint lacks.

    >>> import jax, kacjax as kj, tempfile
    >>> def one(key, width):
    ...     return {"x": width * jax.random.uniform(key)}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = f"{folder}/saved.npz"
    ...     found = kj.sweep(one, jax.random.key(0), 100, {"width": [1.0, 2.0]}, checkpoint=path)
    ...     kj.load(path).identical(found)
    True
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, got {path!r:.60}")
    file = Path(path)
    if file.exists() and not file.is_file():
        raise ValueError(f"{file} is not a regular file")
    with file.open("rb") as opened:
        start = opened.read(4096)
    try:
        if start.startswith(_ZIP):
            return checkpoint_dataset(*read_checkpoint(file))
        if start.startswith((HDF5, CLASSIC)):
            return read_netcdf(file, classic=start.startswith(CLASSIC))
        if start.lstrip(_BEFORE_JSON).startswith(b"{"):
            return read_json(file)
    except ValueError as error:
        raise ValueError(f"{file} {error}") from error
    if not start:
        raise ValueError(f"{file} is empty")
    raise ValueError(
        f"{file} is not a kacjax result or checkpoint: it begins with {start[:20]!r}, and is "
        "neither NetCDF, a NumPy archive, nor the one object that --json prints"
    )
