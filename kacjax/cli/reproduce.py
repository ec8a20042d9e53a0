"""The command that sets kacjax beside the five papers."""

import sys
from pathlib import Path
from typing import Literal, get_args

import kacjax
from kacjax.core import checks
from kacjax.ensemble.devices import chosen_devices
from kacjax.io.paths import check_writable
from kacjax.results import versions

Name = Literal["corcoran", "perlmutter", "barekat", "struckmeier", "sadr"]


def reproduce(
    paper: Name | None = None,
    /,
    *,
    quick: bool = False,
    out: Path | None = None,
    json: bool = False,
    seed: float = 0,
    devices: float | None = None,
    overwrite: bool = False,
) -> int:
    """Regenerate the papers' tables and figures, beside the published and the exact values.

    Args:
        paper: Only this paper (default: all five).
        quick: Use smaller samples, and finish in minutes.
        out: Write the report to this HTML file (default: report.html, or none with --json).
        json: Print every row as one JSON object instead of a summary.
        seed: The same seed gives the same samples on any devices.
        devices: How many to use (default: every GPU, else every core).
        overwrite: Let the report replace an existing file.
    """
    seed = checks.as_count("seed", seed, 0, 2**32 - 1)
    count = None if devices is None else checks.as_count("devices", devices, 1, 1024)
    out = out or (None if json else Path("report.html"))
    if out:
        check_writable("--out", out, overwrite)
    kacjax.use_all_cores(count)
    chosen_devices(count)
    # Imported late, since other commands need not wait for matplotlib and scipy.stats.
    from kacjax import papers
    from kacjax.papers import report as reports

    found = {}
    for name in [paper] if paper else get_args(Name):
        print(f"kacjax: reproducing {name}", file=sys.stderr, flush=True)
        found[name] = papers.reproduce(name, seed, quick, count)
    report = reports.Reproduction(found, {"seed": seed, "quick": quick}, versions())
    # Printed first, so that a file that fails to write does not lose the run.
    print(reports.to_json(report) if json else reports.to_text(report))
    if out:
        reports.write_html(report, out)
        print(f"kacjax: wrote {out}", file=sys.stderr)
    return int(report.status != "ok")
