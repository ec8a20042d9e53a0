"""The description of a plane: what is refused, its mesh, and the named cases' measures."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf

from kacjax import dsmc
from kacjax.dsmc import Body, CLLWall, Mirror, Periodic, Plane, Reservoir, Stretch, Vacuum, Wall
from kacjax.dsmc.plane import measures, resolution
from kacjax.dsmc.plane.checked import as_plane

GAS = dsmc.Gas.dimensionless(1.0)
SQUARE = np.array([[0.25, 0.25], [0.75, 0.25], [0.75, 0.75], [0.25, 0.75]])


def wing(vertices, **options):
    return {"bodies": [Body(vertices, name="wing", **options)]}


def left(*ranges, boundary=Vacuum()):  # noqa: B008
    return {"left": [Stretch(boundary, *ends) for ends in ranges]}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (wing(SQUARE[:2]), "'wing' is open"),
        (wing(SQUARE[[0, 1, 0]]), "'wing' is open"),
        (wing([[0.1, 0.1], [0.2, 0.2], [0.7, 0.7]]), "'wing' is open"),
        (wing(SQUARE[[0, 2, 1, 3]]), r"'wing' crosses or touches itself near \(0.5, 0.5\)"),
        (wing(SQUARE[[0, 1, 1, 2]]), "'wing' repeats vertex 1"),
        (wing(SQUARE + np.array([0.5, 0])), "'wing' must lie inside the box.*vertex 1.*right"),
        (wing(SQUARE - np.array([0, 0.25])), "'wing' must lie inside the box.*bottom"),
        (wing(SQUARE * np.nan), "a vertex of 'wing' must be finite"),
        (wing(SQUARE.T), r"'wing' must have shape \(n, 2\)"),
        (wing([[0, 1], [2]]), "a vertex of 'wing' must be a real"),
        (wing(SQUARE, wall=Vacuum()), "the wall of 'wing' must be"),
        (wing(SQUARE, wall=Wall(-1.0)), "the temperature of the wall of 'wing'"),
        ({"bodies": [Body(SQUARE), Body(SQUARE + 0.1)]}, "'body 0' and 'body 1' overlap"),
        ({"bodies": [Body(SQUARE), Body(SQUARE / 2 + 0.25)]}, "'body 0' and 'body 1' overlap"),
        ({"bodies": [Body(SQUARE, name="top")]}, "'top' of body 0 is that of another"),
        ({"bodies": Body(SQUARE)}, "bodies must be a list"),
        (left((0, 0.4), (0.5, 1)), "left has no boundary from 0.4 to 0.5"),
        (left((0, 0.4)), "left has no boundary from 0.4 to 1"),
        (left((0, 0.6), (0.5, 1)), "from 0.5 to 1 overlaps"),
        (left((0, 2)), "must lie on that side"),
        (left((1, 0)), "must end after it starts"),
        ({"left": [Wall(), Wall()]}, "left must be one boundary, or a list of Stretch"),
        ({"top": Mirror}, r"top must be Wall\(\)"),
        ({"top": Periodic()}, "bottom is periodic nowhere, and top is periodic from 0 to 1"),
        (
            {"right": Periodic(), "left": [Stretch(Periodic(), 0, 0.5), Stretch(Wall(), 0.5, 1)]},
            "periodic boundaries must face each other",
        ),
        ({"top": Wall(lambda x, t: 0.5 - x[0])}, "the temperature of top must be finite and pos"),
        ({"top": Wall(lambda x, t: x)}, "the temperature of top must give one number"),
        ({"top": Wall(velocity=(1, 2, 3))}, "the velocity of top must be one number"),
        ({"top": CLLWall(normal_accommodation=1.5)}, "normal_accommodation of top must be from 0"),
        ({"left": Reservoir(-1.0)}, "the density of left"),
        ({"left": Reservoir(velocity=1.0)}, r"the velocity of left must be \(x, y\)"),
        ({"size": 1.0}, "size must be the lengths along x and y"),
        ({"size": (1.0, 0.0)}, "size must be finite and positive"),
        ({"start": dsmc.Profiles(np.ones(3))}, "start.density must be a matrix"),
        ({"force": lambda x, t: x}, "must give three components"),
    ],
)
def test_a_bad_plane_is_refused_by_name(fields, message):
    with pytest.raises(ValueError, match=message):
        dsmc.mesh(Plane(GAS, **fields))


@pytest.mark.parametrize(
    "fields",
    [
        lambda x: {"top": Wall(x)},
        lambda x: {"top": Wall(lambda position, t: x + position[0] / 10)},
        lambda x: {"left": [Stretch(Reservoir(x), 0, 0.5), Stretch(Wall(), 0.5, 1)]},
        lambda x: wing(SQUARE, wall=CLLWall(tangential_accommodation=x)),
        lambda x: {"start": dsmc.Profiles(x * np.ones((2, 3)))},
    ],
)
def test_traced_numbers_give_a_verdict(fields):
    verdicts = jax.vmap(lambda x: as_plane(Plane(GAS, **fields(x)))[1])(jnp.array([0.5, -0.5]))
    assert verdicts.tolist() == [True, False]


def test_a_plane_passes_through_jit_and_its_geometry_does_not():
    traces = []

    @jax.jit
    def gas_area(plane):
        traces.append(plane)
        return dsmc.mesh(plane, 8).areas.sum()

    areas = [gas_area(dsmc.cylinder(1.0, s, reach=r)) for s, r in ((1.0, 1), (2.0, 1), (2.0, 2))]
    np.testing.assert_allclose(areas, np.array([4, 4, 16]) - math.pi / 4, rtol=1e-3)
    assert len(traces) == 2
    with pytest.raises(ValueError, match="size sets the mesh"):
        jax.jit(lambda x: dsmc.mesh(Plane(GAS, (x, 1.0))))(1.0)


def area_below_and_left_of(vertices, x, y):
    """By Green's theorem: the integral of min(X, x) dY over the part of the outline below y."""
    t = (np.arange(4000) + 0.5)[:, None, None] / 4000
    steps = np.roll(vertices, -1, axis=0) - vertices
    points = vertices + t * steps
    rises = np.diff(
        np.minimum(vertices[:, 1] + np.linspace(0, 1, 4001)[:, None] * steps[:, 1], y).T
    )
    return abs(np.sum(np.minimum(points[..., 0], x) * rises.T))


@given(
    st.integers(0, 2**31), st.integers(4, 12), st.tuples(*[st.integers(1, 7)] * 2), st.booleans()
)
def test_the_mesh_of_a_random_star(seed, corners, cells, clockwise):
    random = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(corners) + random.uniform(0, 0.8, corners)) / corners
    spokes = random.uniform(0.1, 0.9, (corners, 1)) * np.stack([np.cos(angles), np.sin(angles)], 1)
    star = (np.array([1.5, 1.0]) + spokes)[:: -1 if clockwise else 1]
    mesh = dsmc.mesh(Plane(GAS, (3.0, 2.0), **wing(star)), cells)

    solid = [[area_below_and_left_of(star, x, y) for y in mesh.y_edges] for x in mesh.x_edges]
    exact = 6 / math.prod(cells) - np.diff(np.diff(solid, axis=0), axis=1)
    np.testing.assert_allclose(mesh.areas, exact, atol=1e-6)

    ends, normal, tangent, length, _ = mesh.segments
    middles, body = ends.mean(axis=1), mesh.on("wing")
    # The divergence theorem, which fails if a segment is missing or faces the wrong way.
    np.testing.assert_allclose(length @ normal, 0, atol=1e-12)
    np.testing.assert_allclose(-length @ np.sum(middles * normal, axis=1), 2 * mesh.areas.sum())
    np.testing.assert_array_equal(ends[body, 0], star)
    (x, y), (along_x, along_y) = (middles[body] - [1.5, 1.0]).T, tangent[body].T
    assert np.all(x * along_y - y * along_x > 0)


def test_a_body_on_the_grid_lines_leaves_whole_cells_and_empty_ones():
    closed = np.concatenate([SQUARE, SQUARE[:1]]) * 0.3
    mesh = dsmc.mesh(Plane(GAS, (0.3, 0.3), **wing(closed)), 12)
    assert len(mesh.on("wing")) == 4
    assert np.all(mesh.areas[3:9, 3:9] == 0) and np.count_nonzero(mesh.areas) == 108
    np.testing.assert_allclose(mesh.areas[mesh.areas > 0], 0.025**2)


def test_stretches_are_put_in_order_and_split_the_faces_that_they_share():
    side = [Stretch(Vacuum(), 0.6, 1), Stretch(Reservoir(), 0, 0.25), Stretch(Wall(), 0.25, 0.6)]
    mesh = dsmc.mesh(Plane(GAS, (2.0, 1.0), left=side, top=Vacuum()), 8)
    assert mesh.cells == (8, 4)
    assert mesh.openings == ("left 0", "left 2", "top")
    np.testing.assert_allclose(mesh.segments.ends[mesh.on("left"), 1, 1], [0.25, 0.5, 0.6, 0.75, 1])
    assert mesh.on("left 1").tolist() == [1, 2]
    with pytest.raises(ValueError, match="name must be one of left, right"):
        mesh.on("lid")


@pytest.mark.parametrize("cells", [0, 2.5, (4, 4, 4), (3, -1), (10**4, 10**4), "many", ((1, 2), 3)])
def test_bad_cells_are_refused(cells):
    with pytest.raises(ValueError, match="cells must be"):
        dsmc.mesh(dsmc.cavity(1.0), cells)


def test_the_closed_form_drag_is_the_tabulated_one():
    """The table is by quadrature."""
    found = [[measures.free_molecular_drag(s, a) for s in (0.5, 1, 2, 5)] for a in (1, 0)]
    table = [[8.42715, 4.66619, 3.05829, 2.33811], [7.52398, 4.36548, 3.14966, 2.74626]]
    np.testing.assert_allclose(found, table, atol=1e-5)


@pytest.mark.parametrize("mach", [1.2, 2.0, 8.0])
def test_a_shocks_reservoirs_carry_equal_fluxes(mach):
    def fluxes(end):
        n, u, temperature = end.density, end.velocity[0], end.temperature
        return n * u, 2 * n * u**2 + n * temperature, n * u * (u**2 + 2.5 * temperature)

    upstream, downstream = dsmc.normal_shock(mach).walls
    np.testing.assert_allclose(fluxes(upstream), fluxes(downstream))
    assert downstream.density > upstream.density


@pytest.mark.parametrize(
    ("rise", "thickness"),
    [
        (lambda x: (1 + np.tanh(x / 1.7)) / 2, 3.4),
        (lambda x: (1 + erf(x / 2)) / 2, 2 * math.sqrt(math.pi)),
        (lambda x: (1 + np.tanh(x / 1.7)) ** 2 / 4, 1.7 * 27 / 16),
    ],
)
def test_a_shocks_thickness_is_moved_by_neither_noise_nor_drift(rise, thickness):
    flow, random = dsmc.normal_shock(2.0), np.random.default_rng(0)
    x = (np.arange(400) + 0.5) / 10 - 20
    clean = 1 + 9 / 7 * rise(x - random.normal(0, 2, (200, 1)))
    noisy = clean + 0.02 * random.normal(size=clean.shape)
    exact = float(measures.shock_thickness(flow, clean))
    assert exact == pytest.approx(thickness, rel=0.015)
    assert float(measures.shock_thickness(flow, noisy)) == pytest.approx(exact, rel=0.01)


def test_a_body_that_splits_cells_is_warned_of():
    def warned(cells, thickness, knudsen=0.2):
        x = 0.5 + thickness / 2 * np.array([-1, 1, 1, -1])
        baffle = Body(np.column_stack([x, [0.01, 0.01, 0.99, 0.99]]), name="baffle")
        plane = Plane(dsmc.Gas.dimensionless(knudsen), bodies=[baffle])
        return " ".join(resolution.too_coarse(as_plane(plane)[0], (cells, cells), 1e-3))

    assert "wider than 'baffle'" in warned(25, 0.002)
    # On the cells' faces, thicker than a cell, and without collisions.
    assert not warned(26, 0.002) and not warned(25, 0.05) and not warned(25, 0.002, np.inf)


def test_a_default_mesh_that_is_too_fine_names_the_mean_free_path():
    with pytest.raises(ValueError, match=r"to resolve a mean free path of 0\.001;"):
        dsmc.mesh(dsmc.cavity(0.001))


def test_the_burn_in_outlasts_effusion_through_a_narrow_passage():
    def duration(gap, **sides):
        baffle = Body([[0.49, gap], [0.51, gap], [0.51, 1 - gap], [0.49, 1 - gap]])
        plane = Plane(dsmc.Gas.dimensionless(1.0), bodies=[baffle], **sides)
        return float(resolution.default_burn_in(as_plane(plane)[0], 1.0))

    # Two halves of a unit box, joined by two gaps, balance at the rate 8 gap / (2 sqrt(pi)).
    decay_time = 2 * np.sqrt(np.pi) / (8 * 1e-4)
    assert 7 * decay_time < duration(1e-4) < 30 * decay_time
    assert duration(1e-4, left=dsmc.Reservoir()) > 7 * decay_time
    assert duration(1e-4, left=dsmc.Reservoir(), right=dsmc.Vacuum()) < 0.1 * decay_time
