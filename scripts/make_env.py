"""Make or refresh a virtual environment, on the newest usable CPython that is installed.

Usage: python3 scripts/make_env.py FOLDER EXTRAS [VERSION]
"""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
OLDEST = (3, 11)
PROBE = """
import ctypes, ensurepip, ssl, sys, sysconfig, venv
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
assert not sysconfig.get_config_var("Py_GIL_DISABLED")
print(*sys.version_info[:3])
"""


def interpreters() -> list[tuple[tuple[int, ...], Path]]:
    """The usable interpreters on PATH and in pyenv, newest first."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    if shutil.which("pyenv"):
        asked = subprocess.run(["pyenv", "root"], capture_output=True, text=True)
        pyenv = Path(asked.stdout.strip() or pyenv)
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    paths = {
        path.resolve()
        for folder in folders
        for path in folder.glob("python*")
        if re.fullmatch(r"python(3(\.\d\d)?)?", path.name) and os.access(path, os.X_OK)
    }
    found = []
    for path in paths | {Path(sys.executable).resolve()}:
        probe = subprocess.run([path, "-c", PROBE], capture_output=True, text=True)
        if probe.returncode == 0 and (version := tuple(map(int, probe.stdout.split()))) >= OLDEST:
            found.append((version, path))
    return sorted(found, reverse=True)


def install(folder: Path, extras: list[str]) -> bool:
    """Install the project in place, at the tested versions."""
    target = f"{ROOT}[{','.join(extras)}]" if extras else str(ROOT)
    pip = [folder / "bin" / "python", "-m", "pip", "install", "--disable-pip-version-check", "-q"]
    return subprocess.run([*pip, "-c", ROOT / "constraints.txt", "-e", target]).returncode == 0


def main(folder: Path, extras: list[str], wanted: str) -> None:
    inputs = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    digest, stamp = hashlib.sha256(inputs + bytes(ROOT)).hexdigest(), folder / "installed.txt"
    before, *installed = stamp.read_text().split() if stamp.exists() else [""]
    extras = sorted({*extras, *installed})
    if before == digest and extras == installed:
        return
    if not (before and install(folder, extras)):
        for version, python in interpreters():
            name = ".".join(map(str, version))
            if wanted and not name.startswith(f"{wanted}."):
                continue
            print(f"Installing into {folder} with Python {name}", flush=True)
            made = subprocess.run([python, "-m", "venv", "--clear", folder]).returncode == 0
            if made and install(folder, extras):
                break
        else:
            sys.exit(f"Could not install with any CPython {wanted or '3.11+'} on PATH or in pyenv.")
    stamp.write_text(" ".join([digest, *extras]))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2].split(), "".join(sys.argv[3:]))
