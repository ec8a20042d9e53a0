"""What is simulated in two dimensions. x and y span the plane, and z is the third velocity."""

from collections.abc import Sequence
from typing import NamedTuple

from kacjax.core.types import AnyArray, Real
from kacjax.dsmc.flow import Force, Profiles, Wall
from kacjax.dsmc.gas import Gas
from kacjax.dsmc.plane.boundaries import Boundary, CLLWall, Mirror, Stretch
from kacjax.dsmc.plane.fixed import with_fixed

SIDES = ("left", "right", "bottom", "top")
Side = Boundary | Sequence[Stretch]


@with_fixed("vertices", "name")
class Body(NamedTuple):
    """A solid polygon inside the box, which touches neither the box nor another body."""

    vertices: AnyArray | Sequence[Sequence[float]]
    """Shape (n, 2), in either sense. Segment i runs from vertex i to the next, or to the first."""
    wall: Wall | CLLWall | Mirror = Wall()
    """A positive velocity slides the surface counter-clockwise."""
    name: str | None = None
    """By default ``"body 0"``, ``"body 1"`` and so on."""


@with_fixed("size")
class Plane(NamedTuple):
    """A gas in a rectangle, with a corner at the origin. Results are for a unit depth along z.

    Each side is one boundary, or a list of :class:`Stretch` that covers it. A wall's velocity is
    along +x at the bottom and top, and along +y at the left and right. The size, the stretches and
    the polygons fix the mesh; every other number may be traced.

    >>> import kacjax as kj
    >>> lid = kj.dsmc.Wall(velocity=100.0)
    >>> plane = kj.dsmc.Plane(
    ...     kj.dsmc.Gas.noble("argon"), (1e-3, 1e-3), top=lid, density=1e22, temperature=300.0
    ... )
    >>> round(float(plane.knudsen), 3)
    0.133
    """

    gas: Gas
    size: tuple[float, float] = (1.0, 1.0)
    left: Side = Wall()
    right: Side = Wall()
    bottom: Side = Wall()
    top: Side = Wall()
    bodies: Sequence[Body] = ()
    density: Real = 1.0
    temperature: Real = 1.0
    """With ``density``, the reference equilibrium, at rest."""
    force: Force | None = None
    """``force(position, t)`` gives the three components of the acceleration at one (x, y)."""
    start: Profiles | None = None
    """As for a :class:`Flow`, with two leading axes: any number of cells along x and along y."""
    length: Real | None = None
    """The length in the Knudsen number. By default the size along x."""

    @property
    def knudsen(self) -> Real:
        """1 / (sqrt(2) pi d^2 n L), in the reference equilibrium."""
        length = self.size[0] if self.length is None else self.length
        return self.gas.mean_free_path(self.density, self.temperature) / length
