"""What stays fixed in a run, and what changes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kacjax.core.compensated import RunningSum
from kacjax.core.groups import Groups, group
from kacjax.dsmc.box import Box
from kacjax.dsmc.checked import AnyFlow
from kacjax.dsmc.directions import Directions
from kacjax.dsmc.geometry import Geometry
from kacjax.dsmc.particles import Reference
from kacjax.dsmc.plain import Plain
from kacjax.dsmc.plane.checked import CheckedPlane
from kacjax.dsmc.plane.outline import outline_of
from kacjax.dsmc.region import Region, mean_start_density, region_of
from kacjax.dsmc.scheme import Scheme
from kacjax.dsmc.slab import PeriodicSlab, WalledSlab
from kacjax.dsmc.smoothing import Stabilisation
from kacjax.dsmc.sorting import Sorting
from kacjax.dsmc.state import AnyState, OpenState, particles_of, with_particles
from kacjax.dsmc.tangents import Tangents
from kacjax.dsmc.weighted import Weighted


class Counts(NamedTuple):
    """What happened. They are floats, since they outgrow 32-bit integers."""

    attempts: Array
    collisions: Array
    violations: Array
    """Attempts that passed their cell's majorant. Above 1e-3 of the attempts, they cause bias."""
    failed_cells: Array
    """Resamplings that failed. Such a cell is left as it was."""


class Simulation(NamedTuple):
    """What stays fixed. Only here are the geometry and the scheme chosen."""

    reference: Reference
    geometry: Geometry
    scheme: Scheme
    flow: AnyFlow

    @classmethod
    def of(
        cls,
        flow: AnyFlow,
        state: AnyState,
        stabilisation: Stabilisation,
        directions: Directions | None = None,
    ) -> "Simulation":
        """For a flow in the precision of this state, and the ``directions`` of its derivatives."""
        region, size = region_of(flow, state.majorants.shape), len(state.positions)
        if isinstance(state, OpenState):
            size, share = state.nominal.particles, state.share
        else:
            share = mean_start_density(flow) * (region.whole_cells / size)
        reference = Reference(
            *(flow.gas, flow.density, flow.temperature, share),
            shape=region.shape,
            per_cell=size / region.whole_cells,
            is_open=isinstance(state, OpenState),
            openness=region.openness,
            tally_axes=() if directions is None else (1 + directions.count,),
        )
        scheme: Scheme = Plain(reference)
        if directions is not None:
            scheme = Tangents(reference, stabilisation, flow, directions)
        elif state.weights is not None:
            scheme = Weighted(reference, stabilisation)
        return cls(reference, _geometry(flow, region, reference), scheme, flow)

    def cells_of(self, state: AnyState) -> Groups:
        """Index particles by cell."""
        present = particles_of(state).present
        return group(self.geometry.cell_of(state.positions), self.geometry.cells, present)


def _geometry(flow: AnyFlow, region: Region, reference: Reference) -> Geometry:
    if isinstance(flow, CheckedPlane):
        outline = (
            outline_of(flow.layout, region.shape, reference.share.dtype)
            if flow.layout.polygons
            else None
        )
        return Box(region, flow.boundaries, outline, reference)
    if flow.boundaries is not None:
        return Box(region, flow.boundaries, None, reference)
    if flow.walls is None:
        return PeriodicSlab(flow.length, *region.shape)
    return WalledSlab(flow.length, region.shape[0], flow.walls, flow.gas, reference.tally_axes)


class Progress(NamedTuple):
    """A state on its way, with its index by cell and its running sums."""

    state: AnyState
    cells: Groups
    counts: RunningSum
    """Of :class:`Counts`."""
    received: RunningSum
    """Of what the walls have had."""
    sorting: Sorting | None
    memory: Any
    """The scheme's."""

    @classmethod
    def begin(cls, simulation: Simulation, state: AnyState) -> "Progress":
        """With nothing summed yet."""
        counts = Counts(*[jnp.zeros_like(state.dt)] * len(Counts._fields))
        particles, memory = simulation.scheme.begin(particles_of(state))
        return cls(
            with_particles(state, particles),
            simulation.cells_of(state),
            RunningSum.like(counts),
            RunningSum.like(simulation.geometry.nothing_received()),
            Sorting.begin(len(state.positions), state.steps),
            memory,
        )
