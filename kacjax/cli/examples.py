"""``kacjax examples``: the study files and models that come with kacjax."""

from pathlib import Path

from kacjax.io.text import printable

_PACKAGE = Path(__file__).parents[1]
_KINDS = (".toml", ".xml", ".py")


def examples(folder: Path = Path("examples"), /) -> int:
    """Copy the example study files and models to a folder. No file of yours is replaced.

    Args:
        folder: Where to put them. It is made if it is missing.
    """
    files = shipped()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        outcomes = {file.name: _copy(file.read_bytes(), folder / file.name) for file in files}
    except OSError as error:
        raise OSError(f"the examples cannot be copied to {folder}: {error.strerror}") from error
    for name, outcome in outcomes.items():
        print(printable(f"{folder / name}: {outcome}"))
    print(printable(f"Try one with: kacjax run {folder / 'kac.toml'}"))
    return 0


def shipped() -> list[Path]:
    """The examples. A wheel has them inside the package, and a checkout beside it."""
    for folder in (_PACKAGE / "examples", _PACKAGE.parent / "examples"):
        if (folder / "kac.toml").is_file():
            return sorted(file for file in folder.iterdir() if file.suffix in _KINDS)
    raise OSError("this installation of kacjax lacks its examples; install it again")


def _copy(content: bytes, path: Path) -> str:
    """Write a file unless something has its name, and say which happened."""
    try:
        file = path.open("xb")
    except FileExistsError:
        is_same = path.is_file() and path.stat().st_size == len(content)
        is_same = is_same and path.read_bytes() == content
        return "already there" if is_same else "kept as it is, though it differs from the example"
    try:
        with file:
            file.write(content)
    except OSError:
        path.unlink(missing_ok=True)
        raise
    return "copied"
