"""Turning the cache on."""

import atexit
import math
import os
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from kacjax.cache.folder import default_folder, private_folder, processor_tag
from kacjax.cache.machine_code import remove_damaged
from kacjax.cache.store import Store

_MEGABYTES = 500.0
_OFF = ("off", "0", "no", "false")

store: Store | None = None
"""The private cache, while it is in use."""


def use_compilation_cache() -> Path | None:
    """Keep what JAX compiles on disk, so that later runs and notebooks do not compile it again.

    The cache is that of the command line: ``~/.cache/kacjax``, or ``kacjax`` in
    ``XDG_CACHE_HOME``. The variable ``KACJAX_CACHE`` names another folder, or is ``off``.
    ``KACJAX_CACHE_MB`` bounds its size, by default to 500 MB. A folder that cannot be made, or
    that another user could write, is not used. If JAX already has a cache folder, as from
    ``JAX_COMPILATION_CACHE_DIR``, its settings are left as they are.

    Returns:
        The folder in use, or None if there is none.
    """
    global store
    theirs = jax.config.values["jax_compilation_cache_dir"]
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if theirs:
        is_ours = store and str(store.machine_code) == theirs
        return Path(theirs).parent if is_ours else Path(theirs)
    most_bytes, path = _most_bytes(), _chosen_folder()
    if not (path and most_bytes):
        return None
    own = Store(path, processor_tag(), most_bytes)
    if not private_folder(own.machine_code):
        return None
    _tidy(own)
    atexit.register(_tidy, own)
    _give_to_jax(own.machine_code)
    store = own
    return path


def _chosen_folder() -> Path | None:
    given = os.environ.get("KACJAX_CACHE", "")
    if given.lower() in _OFF:
        return None
    try:
        path = Path(given).expanduser() if given else default_folder()
    except RuntimeError:  # There is no home folder.
        return None
    if given and not path.is_absolute():
        raise ValueError(f"KACJAX_CACHE must be off, or the full path of a folder; got {given!r}")
    return private_folder(path)


def _most_bytes() -> int:
    given = os.environ.get("KACJAX_CACHE_MB") or _MEGABYTES
    try:
        megabytes = float(given)
    except ValueError:
        megabytes = math.nan
    if not 0 <= megabytes < 1e12:
        raise ValueError(f"KACJAX_CACHE_MB must be a number of megabytes, got {given!r}")
    return int(1e6 * megabytes)


def _give_to_jax(folder: Path) -> None:
    compilation_cache.reset_cache()  # Else JAX would recall that it had no cache.
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # XLA would keep a GPU's tuning beside the entries, where nothing bounds it.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _tidy(own: Store) -> None:
    remove_damaged(own)
    own.prune()
