"""The results of one run, with all that is known of how they were made."""

import platform
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

import kacjax
from kacjax.core.status import Status
from kacjax.ensemble.runner import Seconds
from kacjax.results.result import Result


class Aside(str):
    """A note that the table leaves to ``--details``, since it signals no trouble."""


class Outcome(NamedTuple):
    """What running a study gave."""

    results: dict[str, Result]
    seconds: Seconds
    status: Status = Status.OK
    failed: int = 0
    notes: tuple[str, ...] = ()
    replicas: int | None = None
    """How many were averaged, if not all that were asked for and did not fail."""


class Report(NamedTuple):
    """A finished run."""

    command: str
    status: Status
    parameters: dict[str, Any]
    results: dict[str, Result]
    seconds: Seconds
    failed: int
    notes: list[str]
    versions: dict[str, str]
    title: str = ""
    """What was simulated, in a few words."""
    table: dict[str, Result] | None = None
    """What the table leads with."""


def title_of(headings: Sequence[Sequence[str]]) -> str:
    """The name of some studies, and the conditions that they share."""
    names = " and ".join(dict.fromkeys(heading[0] for heading in headings))
    shared = [x for x in headings[0][1:] if all(x in heading for heading in headings)]
    return f"{names}: {', '.join(shared)}" if shared else names


def settings_text(settings: dict[str, Any]) -> str:
    """Names and values, in a line."""
    return ", ".join(f"{name} {_value_text(value)}" for name, value in settings.items())


def _value_text(value: Any) -> str:
    if isinstance(value, list) and value and isinstance(value[0], list):
        return f"({len(value)} points)"
    return f"{value:g}" if isinstance(value, float) else f"{value}"


def versions() -> dict[str, str]:
    """The versions that a result depends on."""
    modules = (kacjax, jax, jaxlib, np)
    return {"python": platform.python_version()} | {m.__name__: m.__version__ for m in modules}
