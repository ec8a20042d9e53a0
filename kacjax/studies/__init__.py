"""Named, runnable jobs. The command line is generated from them. Internal to kacjax."""

import importlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kacjax.studies.base import Study

_CLASSES = {
    "kac": ("kac", "Kac"),
    "recombination": ("recombination", "Recombination"),
    "react": ("react", "React"),
    "diffusion": ("diffusion", "Diffusion"),
    "closure": ("closure", "Closure"),
    "flow": ("flow", "Flow"),
    "moments": ("moments", "Moments"),
    "plane": ("own_flow", "OwnFlow"),
}
"""The module and the class of each study."""


class _Studies(Mapping[str, type["Study"]]):
    """Each study is imported when it is asked for, so that a command loads only its own model."""

    def __getitem__(self, name: str) -> type["Study"]:
        module, kind = _CLASSES[name]
        study: type[Study] = getattr(importlib.import_module(f"{__name__}.{module}"), kind)
        return study

    def __iter__(self) -> Iterator[str]:
        return iter(_CLASSES)

    def __len__(self) -> int:
        return len(_CLASSES)


STUDIES = _Studies()
