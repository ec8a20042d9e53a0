"""The flags that commands share, and what is done about them before a run."""

import dataclasses
import itertools
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import jax
from cyclopts import Parameter

import kacjax
from kacjax.core import checks
from kacjax.core.loops import NATIVE_LOOPS
from kacjax.io.paths import check_writable
from kacjax.io.text import printable
from kacjax.io.vtk import check_vtk, is_vtk, write_vtk
from kacjax.studies.base import Study

if TYPE_CHECKING:
    import xarray

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
devices_given = False
"""Whether --devices was given. If not, processes on one node share out its cores."""


@Parameter(name="*", group="Common flags")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Common:
    """The flags of every study.

    Args:
        replicas: How many independent replicas, such as 1e6.
        seed: The same seed gives the same replicas on any devices (default 0).
        devices: How many to use (default: every GPU, else every core).
        precision: Bits in a float (default: the fastest that suits the job).
        out: Write the results to this NetCDF file; or a flow's, to FILE.vtr for ParaView.
        plot: Write a figure to this file.
        overwrite: Let --out replace an existing file.
        json: Print one JSON object instead of a table.
        details: Also print every parameter, counter and diagnostic.
    """

    # Counts are read as floats, so that 1e6 is taken and 2.5 is refused rather than rounded.
    replicas: float | None = None
    seed: float | None = None
    devices: float | None = None
    precision: Literal[32, 64] | None = None
    out: Path | None = None
    plot: Path | None = None
    overwrite: bool = False
    json: bool = False
    details: bool = False


def check_outputs(common: Common, others: dict[str, Path] | None = None) -> None:
    """Refuse output files that would fail after the run, or replace one another or these others."""
    paths = {"--out": common.out, "--plot": common.plot} | (others or {})
    named = [(flag, path.resolve()) for flag, path in paths.items() if path]
    for (first, a), (second, b) in itertools.combinations(named, 2):
        if a == b:
            raise ValueError(f"{first} and {second} must be different files")
    if common.out:
        check_writable("--out", common.out, common.overwrite)
    if common.plot:
        from kacjax.plot.results import check_format

        check_format("--plot", common.plot)
        check_writable("--plot", common.plot, overwrite=True)


def check_vtk_output(path: Path | None, study: Study, overwrite: bool) -> None:
    """Refuse VTK for a study that has no cells, or if it would replace files."""
    if path and is_vtk(path):
        if not study.has_cells():
            raise ValueError(f"--out {path} asks for VTK, and these results have no cells; use .nc")
        check_vtk(path, overwrite)


def save_vtk(dataset: "xarray.Dataset", path: Path) -> None:
    """Write VTK, and say where any further files are."""
    _, *numbered = write_vtk(dataset, path)
    if numbered:
        note(f"{numbered[0]} to {numbered[-1]} hold each frame, and {path} the last")


def use_devices(devices: float | None) -> int | None:
    """Give JAX the cores, before it starts. Returns the count, if one was given."""
    global devices_given
    devices_given = devices is not None
    count = None if devices is None else checks.as_count("devices", devices, 1, 1024)
    kacjax.use_all_cores(count)
    return count


def note(text: str) -> None:
    """Tell the user something that is not a result."""
    print(f"kacjax: note: {printable(text)}", file=sys.stderr)


def note_old_jax() -> None:
    """Say so if a newer JAX would be much faster here."""
    if not NATIVE_LOOPS and jax.default_backend() == "cpu":
        note(
            "a newer Python is faster. Python 3.12 or later with jax 0.12 runs "
            f"several times faster on a CPU than this jax {jax.__version__}."
        )
