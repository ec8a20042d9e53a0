"""Commands, common flags and exit codes."""

import dataclasses
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

from cyclopts import App, CycloptsError, Parameter

import kacjax
from kacjax.cli import ending
from kacjax.cli.flags import (
    FAILED,
    Common,
    check_outputs,
    check_vtk_output,
    note_old_jax,
    save_vtk,
    use_devices,
)
from kacjax.cli.info import info
from kacjax.cli.reproduce import reproduce
from kacjax.cli.run import run
from kacjax.cli.table import print_report
from kacjax.ensemble import hosts
from kacjax.ensemble.exhaustion import memory_errors
from kacjax.io.dataset import to_dataset
from kacjax.io.results import to_json, write_netcdf
from kacjax.io.vtk import is_vtk
from kacjax.studies import STUDIES, React
from kacjax.studies.base import Study, run_study

_DOT = "\N{ONE DOT LEADER}"
_MEMORY_REMEDY = "make the job smaller, or free some memory"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit."""
    try:
        with memory_errors(_MEMORY_REMEDY):
            code = _app()(list(map(_hide_dots, sys.argv[1:] if arguments is None else arguments)))
        if hosts.link:
            hosts.link.leave()
    except (CycloptsError, ValueError, MemoryError, OSError, ImportError) as error:
        ending.fail(error)
    except KeyboardInterrupt:
        ending.interrupted()
    except Exception as error:
        # A loss is raised wherever the run happens to be, and may come out as another error.
        if ending.loss():
            ending.fail(error)
        raise
    sys.exit(code)


def _hide_dots(argument: str) -> str:
    """The parser would take the id r0.k in ``--set.r0.k`` for a table within a table."""
    if not argument.startswith("--set."):
        return argument
    name, equals, value = argument.removeprefix("--set.").partition("=")
    return f"--set.{name.replace('.', _DOT)}{equals}{value}"


def _with_dots(study: Study) -> Study:
    if not isinstance(study, React) or not study.set:
        return study
    return dataclasses.replace(study, set={k.replace(_DOT, "."): x for k, x in study.set.items()})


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
        if study.has_command:
            summary = (study.__doc__ or "").partition("\n")[0]
            app.command(_command(study), name=name, help=summary)
    app.command(run)
    app.command(reproduce)
    app.command(info)
    return app


def _command(kind: type[Study]) -> Callable[..., int]:
    def command(study: Any = None, *, common: Common | None = None) -> int:
        return _run(_with_dots(study or kind()), common or Common())

    if any(field.default is dataclasses.MISSING for field in dataclasses.fields(kind)):
        command.__defaults__ = None
    command.__annotations__["study"] = Annotated[kind, Parameter(name="*")]
    return command


def _run(study: Study, common: Common) -> int:
    check_outputs(common)
    check_vtk_output(common.out, study, common.overwrite)
    devices = use_devices(common.devices)
    report = run_study(study, common.replicas, common.seed or 0, common.precision, devices)
    note_old_jax()
    # Printed first, so that a file that fails to write does not lose the run.
    if common.json:
        print(to_json(report))
    else:
        print_report(report)
    if common.out and is_vtk(common.out):
        save_vtk(to_dataset((), [report.results]), common.out)
    elif common.out:
        write_netcdf(report, common.out)
    if common.plot:
        from kacjax.plot.results import save_report

        save_report(report, common.plot)
    return FAILED if report.status else 0
