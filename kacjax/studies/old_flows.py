"""Flows whose checkpoint an earlier kacjax began. They keep the defaults that it had."""

from typing import Any

from kacjax.dsmc import resolution
from kacjax.dsmc.checked import CheckedFlow
from kacjax.studies.base import Study
from kacjax.studies.flow import Flow

LABEL = {"flow_defaults": 3}
"""In the header of a flow's checkpoint that is begun today. That of kacjax 0.1.0 has no label."""
_UNBALANCED = (
    "kacjax 0.1.0 began this checkpoint. Its variance reduction did not conserve energy, so the "
    "heat that its replicas dissipate is several percent too high. --overwrite starts again."
)


class GentleTubeFlow(Flow):
    """Its default shock tube is a gentle step in a rarefied gas."""

    def _defaults_to_a_shock(self) -> bool:
        return False


class OldFlow(GentleTubeFlow):
    """Its default cells ignore the gas that piles up against a cold wall."""

    def _default_cells(self, flow: CheckedFlow) -> int:
        return resolution.cells_to_resolve(flow, resolution.shortest_path(flow))

    def notes(self) -> list[str]:
        return super().notes() + [_UNBALANCED] * self.variance_reduction


def kind_that_began(header: dict[str, Any], kind: type[Study]) -> type[Study]:
    """The study that goes on from a checkpoint with this header."""
    if kind is not Flow:
        return kind
    edition = header.get("flow_defaults")
    return OldFlow if edition is None else GentleTubeFlow if edition == 2 else Flow


def label_of(kind: type[Study]) -> dict[str, int]:
    """What lets :func:`kind_that_began` find this kind again."""
    return LABEL if kind is Flow else {"flow_defaults": 2} if kind is GentleTubeFlow else {}
