"""The five papers' tables and figures, made again. Internal to kacjax.

A paper is a list of parts. A part takes an :class:`Experiment`, and yields one or more ``Section``.
"""

import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from kacjax.papers import (
    barekat,
    corcoran,
    perlmutter,
    sadr,
    sadr_flows,
    sadr_resampling,
    struckmeier,
)
from kacjax.papers.findings import Experiment, Section

Part = Callable[[Experiment], Iterator[Section]]


class Paper(NamedTuple):
    """A publication, and what reproduces it."""

    citation: str
    parts: tuple[Part, ...]


PAPERS = {
    "corcoran": Paper(corcoran.CITATION, corcoran.PARTS),
    "perlmutter": Paper(perlmutter.CITATION, perlmutter.PARTS),
    "barekat": Paper(barekat.CITATION, barekat.PARTS),
    "struckmeier": Paper(struckmeier.CITATION, struckmeier.PARTS),
    "sadr": Paper(sadr.CITATION, sadr.PARTS + sadr_flows.PARTS + sadr_resampling.PARTS),
}


def reproduce(name: str, seed: int, quick: bool, devices: int | None) -> list[Section]:
    """Run one paper's parts in float64. Each has its own key, whatever else is run."""
    sections = []
    with jax.enable_x64(True):
        for part in PAPERS[name].parts:
            label = np.uint32(zlib.crc32(f"{name} {part.__name__}".encode()))
            experiment = Experiment(
                jax.random.fold_in(jax.random.key(np.uint32(seed)), label), quick, devices
            )
            try:
                for section in part(experiment):
                    sections.append(section)
            except Exception as error:  # reported, so that one failure does not lose a long run
                title = part.__name__.replace("_", " ").capitalize()
                sections.append(Section(title, f"{type(error).__name__}: {error}", failed=True))
    return sections
