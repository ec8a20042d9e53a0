"""Commands, common flags and exit codes."""

import dataclasses
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
from cyclopts import App, CycloptsError, Parameter

import kacjax
from kacjax.cli.table import print_report
from kacjax.core import checks
from kacjax.ensemble.plan import NATIVE_LOOPS
from kacjax.io.paths import check_writable
from kacjax.io.results import to_json, write_netcdf
from kacjax.studies import STUDIES
from kacjax.studies.base import Study, run_study

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


@Parameter(name="*", group="Common flags")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Common:
    """The flags of every study.

    Args:
        replicas: How many independent replicas, such as 1e6.
        seed: The same seed gives the same replicas on any devices.
        devices: How many to use (default: every GPU, else every core).
        precision: Bits in a float (default: the fastest that suits the job).
        out: Write the results to this NetCDF file.
        plot: Write a figure to this file.
        overwrite: Let --out replace an existing file.
        json: Print one JSON object instead of a table.
    """

    # Counts are read as floats, so that 1e6 is taken and 2.5 is refused rather than rounded.
    replicas: float | None = None
    seed: float = 0
    devices: float | None = None
    precision: Literal[32, 64] | None = None
    out: Path | None = None
    plot: Path | None = None
    overwrite: bool = False
    json: bool = False


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit."""
    try:
        code = _app()(arguments)
    except (CycloptsError, ValueError, MemoryError, OSError, ImportError) as error:
        print("kacjax: error:", *str(error).split(), file=sys.stderr)
        code = _BAD_INPUT
    except KeyboardInterrupt:
        print("kacjax: interrupted", file=sys.stderr, flush=True)
        # A normal exit would wait for the devices to finish what they are running.
        os._exit(_INTERRUPTED)
    sys.exit(code)


def _app() -> App:
    app = App(
        name="kacjax",
        help="Kinetic Monte Carlo in JAX.",
        version=kacjax.__version__,
        default_parameter=Parameter(negative=()),
        print_error=False,
        exit_on_error=False,
        suppress_keyboard_interrupt=False,
        result_action="return_value",
    )
    for name, study in STUDIES.items():
        app.command(_command(study), name=name, help=(study.__doc__ or "").partition("\n")[0])
    return app


def _command(kind: type[Study]) -> Callable[..., int]:
    def command(study: Any = None, *, common: Common | None = None) -> int:
        return _run(study or kind(), common or Common())

    if any(field.default is dataclasses.MISSING for field in dataclasses.fields(kind)):
        command.__defaults__ = None
    command.__annotations__["study"] = Annotated[kind, Parameter(name="*")]
    return command


def _run(study: Study, common: Common) -> int:
    if common.out:
        check_writable("--out", common.out, common.overwrite)
    if common.out and common.plot and common.out.resolve() == common.plot.resolve():
        raise ValueError("--out and --plot must be different files")
    if common.plot:
        from kacjax.plot import results as figures

        figures.check_format("--plot", common.plot)
        check_writable("--plot", common.plot, overwrite=True)
    devices = (
        None if common.devices is None else checks.as_count("devices", common.devices, 1, 1024)
    )
    kacjax.use_all_cores(devices)
    report = run_study(study, common.replicas, common.seed, common.precision, devices)
    if not NATIVE_LOOPS and jax.default_backend() == "cpu":
        print(
            f"kacjax: note: a newer Python is faster. Python 3.12 or later with jax 0.12 runs "
            f"several times faster on a CPU than this jax {jax.__version__}.",
            file=sys.stderr,
        )
    # Printed first, so that a file that fails to write does not lose the run.
    if common.json:
        print(to_json(report))
    else:
        print_report(report)
    if common.out:
        write_netcdf(report, common.out)
    if common.plot:
        figures.save_report(report, common.plot)
    return _FAILED if report.status else 0
