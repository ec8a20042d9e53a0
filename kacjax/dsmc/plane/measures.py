"""The numbers that the standard flows are known by. Each works on one replica, under ``jit``."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kacjax.dsmc.flow import Flow
from kacjax.dsmc.geometry import WallFluxes
from kacjax.dsmc.plane.flow import Plane
from kacjax.dsmc.plane.mesh import Mesh

_SHOCK_DEGREE, _PLACES = 5, np.linspace(-0.7, 0.7, 141)


def mean_on(mesh: Mesh, name: str, values: Array) -> Array:
    """The mean over a side or a body, of values whose last axis is the segment."""
    chosen = mesh.on(name)
    shares = mesh.segments.length[chosen] / mesh.segments.length[chosen].sum()
    return jnp.matmul(values[..., chosen], shares.astype(values.dtype), precision="highest")


def lid_drag(mesh: Mesh, surfaces: WallFluxes) -> Array:
    """The mean shear stress with which the gas holds back a lid that slides along +x."""
    return -mean_on(mesh, "top", surfaces.shear_stress[..., 0])


def pressure_ratio(mesh: Mesh, surfaces: WallFluxes) -> Array:
    """The mean pressure on the right side, over that on the left."""
    return mean_on(mesh, "right", surfaces.pressure) / mean_on(mesh, "left", surfaces.pressure)


def drag_coefficient(plane: Plane, forces: Array) -> Array:
    """The force along x on the first body, over rho U^2 L / 2 of the stream from the left."""
    stream: Any = plane.left
    length = plane.size[0] if plane.length is None else plane.length
    density = plane.density if stream.density is None else stream.density
    return forces[..., 0, 0] / (plane.gas.mass * density * stream.velocity[0] ** 2 * length / 2)


def free_molecular_drag(speed_ratio: float, accommodation: float = 1.0) -> float:
    """The exact drag coefficient of a cylinder at the stream's temperature, without collisions."""
    from scipy.special import i0e, i1e

    s, half = speed_ratio, speed_ratio**2 / 2
    incident = math.sqrt(math.pi) / s * ((s**2 + 1.5) * i0e(half) + (s**2 + 0.5) * i1e(half))
    diffuse, specular = incident + math.pi**1.5 / (4 * s), 4 / 3 * incident
    return float(accommodation * diffuse + (1 - accommodation) * specular)


def shock_thickness(flow: Flow, density: Array) -> Array:
    """The jump in density over its greatest slope, in upstream mean free paths.

    The path is that of hard spheres with the gas's viscosity, as in Alsmeyer's measurements.
    ``density`` is one profile, or snapshots of it. A shock wanders, so each is centred where its
    mass puts it. The slope is that of a fit, because noise raises the largest difference of cells.
    """
    reservoirs: Any = flow.walls
    upstream, downstream = (end.density for end in reservoirs)
    rise = (jnp.atleast_2d(density) - upstream) / (downstream - upstream)
    cells = rise.shape[1]
    x = (jnp.arange(cells, dtype=rise.dtype)[None] + 0.5) / cells
    x -= 1 - rise.mean(axis=1, keepdims=True)
    # The w of (1 + tanh(x / w)) / 2. Neighbours' noise is independent, so the product has no bias.
    width = jnp.mean(rise[:, 1:] + rise[:, :-1] - 2 * rise[:, 1:] * rise[:, :-1])
    s = jnp.tanh(x / width).ravel()
    steep = jnp.sqrt(1 - s**2)
    basis = jnp.stack([steep * s**power for power in range(_SHOCK_DEGREE, -1, -1)], axis=1)
    with jax.default_matmul_precision("highest"):
        polynomial = jnp.linalg.lstsq(basis, steep * rise.ravel())[0]
    places = _PLACES.astype(rise.dtype)
    slope = jnp.max(jnp.polyval(jnp.polyder(polynomial), places) * (1 - places**2)) / width
    return flow.length / slope / viscous_path(flow)


def viscous_path(flow: Flow) -> Any:
    """16 mu / (5 rho sqrt(2 pi k T / m)), with the first Chapman-Enskog viscosity mu."""
    omega, alpha = flow.gas.omega, 1 if flow.gas.alpha is None else flow.gas.alpha
    ratio = 4 * (alpha + 1) * (alpha + 2) / (alpha * (5 - 2 * omega) * (7 - 2 * omega))
    return ratio * flow.gas.mean_free_path(flow.density, flow.temperature)
