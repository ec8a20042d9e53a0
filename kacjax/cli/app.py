"""Commands, common flags and exit codes."""

import dataclasses
import importlib
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

from cyclopts import App, CycloptsError, Parameter

import kacjax
from kacjax.cache import use_compilation_cache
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
from kacjax.cli.table import print_report
from kacjax.ensemble import hosts
from kacjax.ensemble.exhaustion import memory_errors
from kacjax.io.dataset import to_dataset
from kacjax.io.results import to_json, write_netcdf
from kacjax.io.vtk import is_vtk
from kacjax.studies import STUDIES
from kacjax.studies.base import Study, run_study

_OTHER_COMMANDS = ("run", "reproduce", "examples", "info")
"""Each is the function of its name, in the module of its name."""
_DOT = "\N{ONE DOT LEADER}"
_MEMORY_REMEDY = "make the job smaller, or free some memory"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit."""
    words = list(map(_hide_dots, sys.argv[1:] if arguments is None else arguments))
    try:
        use_compilation_cache()
        with memory_errors(_MEMORY_REMEDY):
            code = _app(words[0] if words else "")(words)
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
    if not (given := getattr(study, "set", None)):
        return study
    restored: Any = {"set": {name.replace(_DOT, "."): x for name, x in given.items()}}
    return dataclasses.replace(study, **restored)


def _app(wanted: str) -> App:
    """The parser. If ``wanted`` names a command, no other is imported."""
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
    is_command = wanted in _OTHER_COMMANDS or (wanted in STUDIES and STUDIES[wanted].has_command)
    for name in [wanted] if is_command else [*STUDIES, *_OTHER_COMMANDS]:
        if name in _OTHER_COMMANDS:
            app.command(getattr(importlib.import_module(f"kacjax.cli.{name}"), name))
        elif (study := STUDIES[name]).has_command:
            summary = (study.__doc__ or "").partition("\n")[0]
            app.command(_command(study), name=name, help=summary)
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
        print_report(report, common.details)
    if common.out and is_vtk(common.out):
        save_vtk(to_dataset((), [report.results]), common.out)
    elif common.out:
        write_netcdf(report, common.out)
    if common.plot:
        from kacjax.plot.results import save_report

        save_report(report, common.plot)
    return FAILED if report.status else 0
