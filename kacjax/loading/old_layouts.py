"""The outputs of the studies of kacjax 0.1.0, whose checkpoints hold no names or shapes.

This is a record of that release, so it does not follow later changes to the studies.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from kacjax.ensemble.ledger import digest_without_code
from kacjax.ensemble.totals import Output, Totals, sizes_of

Shapes = dict[str, tuple[int, ...]]
_KAC_EDGES = tuple(np.linspace(-6, 6, 61).tolist())


def with_layouts(
    study: str, parameters: dict[str, Any], key: jax.Array, estimates: list[Totals]
) -> list[Totals]:
    """One point's estimates, each with a layout. The first one's digest confirms the shapes."""
    if all(x.layout for x in estimates):
        return estimates
    first = estimates[0]
    for shapes in _CANDIDATES[study](parameters, first.sizes[0]):
        # JAX flattens a dictionary in the order of its keys.
        leaves = [shape for _, shape in sorted((shapes | {"status": ()}).items())]
        layout = tuple(
            Output(name, shape, _KAC_EDGES if (study, name) == ("kac", "v") else None)
            for name, shape in sorted(shapes.items())
        )
        fits = all(x.layout or x.sizes == sizes_of(layout) for x in estimates)
        if fits and digest_without_code(leaves, key) == first.job:
            return [x._replace(layout=x.layout or layout) for x in estimates]
    raise ValueError("its outputs do not have the shapes that its parameters imply")


def _each(shape: tuple[int, ...], *names: str) -> Shapes:
    return dict.fromkeys(names, shape)


def _kac(parameters: dict[str, Any], _: int) -> Iterator[Shapes]:
    own = ["coupling_steps"] if parameters["method"] == "perfect" else []
    yield _each((), "v", "v2", "v4", *own)


def _recombination(*_: Any) -> Iterator[Shapes]:
    yield _each((), "sum_x", "sum_x2", "time_sum_x", "time_sum_x2", "resets")


def _diffusion(parameters: dict[str, Any], _: int) -> Iterator[Shapes]:
    planes = (len(parameters["positions"]),)
    yield _each(planes, "flux", "density", "forward", "backward") | _each((), "flights")


def _react(parameters: dict[str, Any], numbers: int) -> Iterator[Shapes]:
    """The model is not stored, so any share of the columns may be species."""
    times = int(parameters["points"])
    columns = (numbers - 1) // max(times, 1)
    for derived in range(columns + 1):
        yield {"counts": (times, columns - derived), "derived": (times, derived), "reactions": ()}


def _flow(parameters: dict[str, Any], _: int) -> Iterator[Shapes]:
    rows = (parameters["snapshots"],) if "snapshots" in parameters else ()
    profiles = (*rows, parameters["cells"])
    shapes = _each(profiles, "density", "velocity_x", "velocity_y", "temperature")
    shapes |= _each(profiles, "stress_xx", "stress_xy", "heat_flux_x")
    shapes |= _each(rows, "shear_stress", "heat_flux", "flow_rate")
    shapes |= _each((), "attempts", "collisions", "violations", "failed_cells", "sparse_cells")
    if parameters["variance_reduction"]:
        shapes["weight_spread"] = ()
    yield shapes
    walls = _each((*rows, 2), "wall_pressure", "wall_shear_stress", "wall_heat_flux")
    yield shapes | walls | _each(rows, "drag")


_CANDIDATES: dict[str, Callable[[dict[str, Any], int], Iterator[Shapes]]] = {
    "kac": _kac,
    "recombination": _recombination,
    "diffusion": _diffusion,
    "react": _react,
    "flow": _flow,
}
