"""What is static in the search for a density, and its defaults."""

from typing import Any, NamedTuple

from kacjax.closure import symmetry
from kacjax.closure.basis import Basis
from kacjax.closure.minimum import Optimizer, as_optimizer
from kacjax.closure.moments import as_tolerance
from kacjax.core import checks

_MOST_NODES = {1: 4096, 2: 512, 3: 128}


class Settings(NamedTuple):
    """Each different set of these is compiled anew."""

    nodes: int
    bounded: tuple[bool, ...]
    """For each axis of the grid, whether the density may be alive at its ends."""
    tolerance: float
    far_tolerance: float
    """For a density with a far peak, whose mass the multipliers' last digits move."""
    optimizer: Optimizer
    max_steps: int


def default_nodes(basis: Basis, bounded: bool, transport: bool, prior: bool = False) -> int:
    """Nodes along each axis."""
    if basis.dim == 1 and prior:
        return 1024
    if basis.dim == 1 and transport:
        return 512
    if basis.dim == 1:
        return (96 if basis.order <= 4 else 192) * (2 if bounded else 1)
    nodes = 48 if basis.axisymmetric else {2: 72, 3: 40}[basis.dim]
    return nodes * (3 if bounded else 2) // 2


def as_settings(
    basis: Basis,
    dtype: Any,
    nodes: Any,
    tolerance: Any,
    optimizer: Any,
    max_steps: Any,
    *,
    bounded: bool,
    transport: bool = False,
    prior: bool = False,
) -> Settings:
    """From a user's arguments, any of which may be None."""
    axes = symmetry.axes_of(basis)
    nodes = default_nodes(basis, bounded, transport, prior) if nodes is None else nodes
    nodes = checks.as_count("nodes", nodes, 12, _MOST_NODES[axes])
    near, far = (as_tolerance(tolerance, dtype, x, 1e-4) for x in (1e-9, 1e-8))
    optimizer, max_steps = as_optimizer(optimizer, max_steps, 1000 if axes == 1 else 200)
    ends = (bounded, True) if basis.axisymmetric else (bounded,) * axes
    return Settings(
        nodes, ends, far if transport and axes == 3 else near, far, optimizer, max_steps
    )
