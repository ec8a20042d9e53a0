"""``kacjax run``: a study file, over its swept axes."""

import dataclasses
import hashlib
import json
import signal
import threading
from pathlib import Path
from typing import Any

import jax
import numpy as np

from kacjax.cli.cluster import Cluster
from kacjax.cli.flags import (
    FAILED,
    Common,
    check_outputs,
    check_vtk_output,
    note,
    note_old_jax,
    save_vtk,
    use_devices,
)
from kacjax.cli.table import Summary, print_summary
from kacjax.ensemble.runner import Seconds
from kacjax.io.checkpoint import read_checkpoint, read_checkpoint_of
from kacjax.io.results import dataset_as_lists, header, plain, strict_json, write_dataset
from kacjax.io.vtk import is_vtk
from kacjax.loading.rebuild import labels_of
from kacjax.results import Outcome, title_of, versions
from kacjax.studies.old_flows import kind_that_began
from kacjax.studies.series import Series
from kacjax.studies.study_file import StudyFile
from kacjax.sweeps.grid import CHECKPOINT_SECONDS, Checkpoint, as_dataset, worst_status


def run(
    study: Path,
    /,
    *,
    resume: bool = False,
    checkpoint: Path | None = None,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    common: Common | None = None,
    cluster: Cluster | None = None,
) -> int:
    """Run a study file over its swept axes.

    The results go to STUDY.nc in the current folder, unless --out names another file. A flow's
    --out FILE.vtr writes VTK beside FILE.nc. --replicas, --seed and --precision override the
    study file.

    Args:
        study: The TOML file.
        resume: Go on from the checkpoint, after an interruption or to more replicas.
        checkpoint: Where progress is saved (default: beside --out, ending in .checkpoint.npz).
        checkpoint_every: Seconds between saves.
    """
    file, common = StudyFile(study), common or Common()
    flags = {name: getattr(common, name) for name in ("replicas", "seed", "precision")}
    series = dataclasses.replace(file.series, **{k: x for k, x in flags.items() if x is not None})
    vtk = common.out if is_vtk(common.out) else None
    out = vtk.with_suffix(".nc") if vtk else common.out or Path(f"{study.stem}.nc")
    common = dataclasses.replace(common, out=out)
    saved = Checkpoint(
        checkpoint or out.parent / f"{out.stem}.checkpoint.npz", checkpoint_every, resume
    )
    series = _as_begun(series, saved)
    devices = use_devices(common.devices)
    (cluster or Cluster()).join()
    if threading.current_thread() is threading.main_thread():
        # A scheduler ends a job with SIGTERM. Like Ctrl-C, it then saves the checkpoint.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    with file.naming_lines():
        series.check()
        if first := jax.process_index() == 0:
            _check_files(study, series, common, saved)
            for point in series.studies if vtk else ():
                check_vtk_output(vtk, point, common.overwrite or (resume and out.exists()))
        outcomes = series.run(devices, saved._replace(labels=labels_of(series)))
    if first:
        note_old_jax()
        _report(series, outcomes, common, out, vtk)
    return FAILED if worst_status(outcomes) else 0


def _as_begun(series: Series, saved: Checkpoint) -> Series:
    """The series, with the defaults of the release that began its checkpoint."""
    try:
        about = read_checkpoint(saved.path)[0] if saved.resume else None
    except (OSError, ValueError):
        about = None  # _check_files says what is wrong.
    if about is None:
        return series
    return dataclasses.replace(series, kind=kind_that_began(about, series.kind))


def _check_files(study: Path, series: Series, common: Common, saved: Checkpoint) -> None:
    found = saved.path.exists()
    if found and not (saved.resume or common.overwrite):
        raise ValueError(
            f"the checkpoint {saved.path} exists; pass --resume to go on from it, "
            "or --overwrite to start again"
        )
    if found and saved.resume:
        read_checkpoint_of(plain(series.identity), saved.path)
    if saved.resume:
        held = _replicas_held(common.out, series)
        if held is not None and held > series.settings.get("replicas", 0):
            raise ValueError(f"replicas must be at least the {held:,} that {common.out} holds")
        if held is None and common.out and common.out.is_file() and not common.overwrite:
            raise ValueError(
                f"--out {common.out} exists, and is not of this study; to go on and "
                "replace it, pass both --resume and --overwrite"
            )
        common = dataclasses.replace(common, overwrite=True)
    check_outputs(common, {"--checkpoint": saved.path, "the study": study})
    if saved.resume and not found:
        note(f"there is no checkpoint {saved.path}, so the run starts from the beginning")


def _digest(series: Series) -> str:
    return hashlib.sha256(json.dumps(plain(series.identity), sort_keys=True).encode()).hexdigest()


def _replicas_held(path: Any, series: Series) -> int | None:
    """The replicas in a result file of this same study. None for any other file."""
    import xarray

    try:
        with xarray.open_dataset(path, engine="h5netcdf") as old:
            replicas = json.loads(old.attrs["parameters"]).get("replicas", 0)
            same = old.attrs["study_digest"] == _digest(series)
    except (OSError, ValueError, KeyError):
        return None
    return int(replicas) if same else None


def _report(
    series: Series, outcomes: list[Outcome], common: Common, out: Path, vtk: Path | None
) -> None:
    status, notes = worst_status(outcomes), series.notes(outcomes)
    failed = sum(outcome.failed for outcome in outcomes)
    seconds = Seconds(*np.sum([outcome.seconds for outcome in outcomes], axis=0))
    about: dict[str, Any] = header("run", status, failed, notes, series.parameters(), versions())
    about |= {"study": series.kind.name, "study_digest": _digest(series)}
    dataset = as_dataset(series.grid, outcomes, **about)
    dataset = dataset.assign_coords(
        {k: x for k, x in series.following().items() if k not in dataset}
    )
    points = [outcome.results for outcome in outcomes]
    title = title_of([study.heading() for study in series.studies])
    # Printed first, so that a file that fails to write does not hide the results.
    if common.json:
        print(strict_json(about | {"seconds": seconds._asdict()} | dataset_as_lists(dataset)))
    else:
        tables = [study.table(x) for study, x in zip(series.studies, points, strict=True)]
        settings = {k: x for k, x in series.parameters().items() if k != "sweep"}
        where = series.grid.points()
        summary = Summary(title, settings, where, tables, points, notes, status, seconds)
        print_summary(summary, common.details)
    write_dataset(dataset, out)
    note(f"the results are in {out}")
    if vtk:
        save_vtk(dataset, vtk)
    if common.plot:
        from kacjax.plot.results import save_figure

        replicas = [outcome.replicas for outcome in outcomes]
        save_figure(series.grid.axes, points, replicas, title, common.plot)
