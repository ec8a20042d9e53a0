"""Flows and helpers that the tests of two dimensions share."""

import jax
import numpy as np
import shapely

from kacjax import dsmc
from kacjax.dsmc import Body, CLLWall, Gas, Mirror, Periodic, Reservoir, Stretch, Vacuum, Wall

KEY = jax.random.key(0)
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])


def star(points, inner, outer, centre):
    angles = np.pi * np.arange(2 * points) / points + 0.1
    radii = np.where(np.arange(2 * points) % 2, inner, outer)
    return np.array([centre]) + radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1)


NEEDLE = np.array([[0.1, 0.8], [0.9, 0.9], [0.9, 0.9000002]])
AWKWARD = dsmc.Plane(
    Gas.dimensionless(2.0),
    right=Mirror(),
    bodies=(
        Body(star(9, 0.03, 0.25, (0.3, 0.35)), Mirror()),
        Body(NEEDLE),
        Body(star(300, 0.1, 0.1, (0.75, 0.55))[::-1], Wall(accommodation=0.5)),
        Body(0.2 * SQUARE + np.array([[0.7, 0.1]]), CLLWall(None, 0.0, 0.3, 0.6)),
    ),
)
"""At rest, round sharp wedges, a needle thinner than float32's skin, short segments, and a square
whose sides are faces of cells."""

EVERYTHING = dsmc.Plane(
    Gas.dimensionless(0.6),
    (1.5, 1.0),
    left=[
        Stretch(Reservoir(1.2, (0.6, 0.2, -0.1), 1.1), 0, 0.63),
        Stretch(Wall(0.8, (0.3, 0.2), 0.7), 0.63, 1),
    ],
    right=[Stretch(Vacuum(), 0, 0.3), Stretch(Mirror(), 0.3, 0.5), Stretch(Reservoir(), 0.5, 1)],
    bottom=[Stretch(Periodic(), 0, 0.7), Stretch(CLLWall(1.3, -0.2, 0.5, 0.8), 0.7, 1.5)],
    top=[Stretch(Periodic(), 0, 0.7), Stretch(Wall(), 0.7, 1.5)],
    bodies=(Body(star(5, 0.1, 0.25, (0.8, 0.5)), Wall(1.2, 0.3)),),
)
"""Every kind of boundary."""


def replicas(count, flow, steps, **options):
    """The results of independent runs, as NumPy arrays whose first axis is the run."""
    runs = [dsmc.run(key, flow, steps, **options) for key in jax.random.split(KEY, count)]
    assert not any(run.status for run in runs)
    return jax.tree.map(lambda *x: np.stack(x).astype(float), *runs)


def solid(plane):
    return shapely.MultiPolygon([shapely.Polygon(body.vertices) for body in plane.bodies])
