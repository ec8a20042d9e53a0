"""Finding a folder that only this user can write. What is read from it is run as machine code."""

import hashlib
import os
import platform
import stat
from pathlib import Path

_CPU_FIELDS = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part", "isa")
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


def default_folder() -> Path:
    """Where the XDG convention puts a user's caches. It ignores a relative path."""
    given = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (given if given.is_absolute() else Path.home() / ".cache") / "kacjax"


def private_folder(path: Path) -> Path | None:
    """Make the folder if it is missing. None if that fails, or if another user could fill it."""
    if not hasattr(os, "getuid"):
        return None
    try:
        path = path.resolve()
        for folder in (*reversed(path.parents), path):
            if not folder.exists():
                folder.mkdir(mode=0o700, exist_ok=True)
            if not _is_guarded(folder.stat()):
                return None
        own = path.stat()
    except (OSError, RuntimeError):
        return None
    is_private = own.st_uid == os.getuid() and not own.st_mode & _OTHERS_WRITE
    return path if is_private and stat.S_ISDIR(own.st_mode) else None


def _is_guarded(folder: os.stat_result) -> bool:
    """Whether no other user can put a folder of theirs in place of one that this folder holds."""
    if folder.st_uid not in (0, os.getuid()):
        return False
    if folder.st_mode & stat.S_ISVTX:
        return True
    if folder.st_mode & stat.S_IWOTH:
        return False
    return not folder.st_mode & stat.S_IWGRP or _is_own_group(folder.st_gid)


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of the same name, and let it write their folders."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(number), pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return False
    return group.gr_name == user and set(group.gr_mem) <= {user}


def processor_tag() -> str:
    """A word that differs between processors whose machine code may differ."""
    try:
        with Path("/proc/cpuinfo").open() as lines:
            first_core = iter(lambda: lines.readline().strip(), "")
            facts = [line for line in first_core if line.startswith(_CPU_FIELDS)]
    except OSError:
        facts = []
    # A processor that cannot be identified shares nothing with another machine.
    described = [platform.system(), platform.machine(), *(facts or [platform.node()])]
    return hashlib.sha256(repr(described).encode()).hexdigest()[:12]
