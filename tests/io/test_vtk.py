"""VTK files and maps of a plane's results, with known fields in place of a run's."""

from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import kacjax as kj
from kacjax.io.dataset import to_dataset
from kacjax.io.vtk import check_vtk, write_vtk
from kacjax.results import Axis
from kacjax.studies import plane_results
from tests.io.vtk_reader import read_vtk

SQUARE = [[1, 0.5], [2, 0.5], [2, 1.5], [1, 1.5]]
PLANE = kj.dsmc.Plane(kj.dsmc.Gas.dimensionless(1.0), (3.0, 2.0), bodies=[kj.dsmc.Body(SQUARE)])


def results(cells):
    """Density x + 10 y, a rigid rotation, and a pressure that is each segment's first x."""
    mesh = kj.dsmc.mesh(PLANE, cells)
    x, y = np.meshgrid(*mesh.centres, indexing="ij")
    mean = dict.fromkeys(plane_results._FIELDS, x + 10 * y)
    mean |= {"velocity_x": 1 - y, "velocity_y": x - 1.5, "attempts": np.float64(7)}
    mean |= {f"wall_{flux}": mesh.segments.ends[:, 0, 0] for flux in plane_results._FLUXES}
    estimate = SimpleNamespace(mean=mean, stderr={name: x / 100 for name, x in mean.items()})
    return plane_results.Reporter(estimate, mesh, plane_results.SI, ()).details()


def expected_density(nx, ny):
    """In VTK's order, in which x varies fastest."""
    centres = [((i + 0.5) * 3 / nx, (j + 0.5) * 2 / ny) for j in range(ny) for i in range(nx)]
    return [np.nan if 1 < x < 2 and 0.5 < y < 1.5 else x + 10 * y for x, y in centres]


def test_cells_and_segments_come_back_in_their_places(tmp_path):
    write_vtk(to_dataset((), [results((6, 4))]), tmp_path / "a.vtr")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.vtr", "a.vtu"]
    grid, found = read_vtk(tmp_path / "a.vtr")
    assert grid.get("WholeExtent") == grid.find("Piece").get("Extent") == "0 6 0 4 0 0"
    np.testing.assert_allclose(found["Coordinates"]["y"], [0, 0.5, 1, 1.5, 2], atol=1e-12)
    cells = found["CellData"]
    np.testing.assert_allclose(cells["density"], expected_density(6, 4))
    np.testing.assert_allclose(cells["density:stderr"], cells["density"] / 100)
    assert cells["velocity"][1].tolist() == [0.75, -0.75, 0]
    assert cells["gas_fraction"].sum() == 20 and found["FieldData"]["attempts"] == 7

    grid, found = read_vtk(tmp_path / "a.vtu")
    assert grid.find("Piece").get("NumberOfCells") == "24" and set(found["Cells"]["types"]) == {3}
    ends = found["Points"]["points"][found["Cells"]["connectivity"]].reshape(-1, 2, 3)
    assert ends[-4:, 0, :2].tolist() == SQUARE and ends[-1, 1, :2].tolist() == SQUARE[0]
    np.testing.assert_array_equal(found["CellData"]["wall_pressure"], ends[:, 0, 0])


def test_a_sweep_gives_a_file_for_each_point_and_leaves_none_of_an_earlier_one(tmp_path):
    path, grids = tmp_path / "a.vtr", {6: (6, 4), 12: (12, 8)}
    sweep = to_dataset([Axis("cells", [*grids])], [results(x) for x in grids.values()])
    for own, n in zip(write_vtk(sweep, path), (12, 6, 12), strict=True):
        _, found = read_vtk(own)
        np.testing.assert_allclose(found["CellData"]["density"], expected_density(*grids[n]))
        assert found["FieldData"]["cells"] == n
    path.unlink()
    with pytest.raises(ValueError, match=r"a\.vtu exists"):
        check_vtk(path, overwrite=False)
    write_vtk(sweep.isel(cells=0), path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.vtr", "a.vtu"]


def test_a_swept_density_is_not_taken_for_the_field(tmp_path):
    sweep = to_dataset([Axis("density", [1e20, 2e20])], [results((6, 4))] * 2)
    _, found = read_vtk(write_vtk(sweep, tmp_path / "a.vtr")[1])
    assert found["FieldData"]["density:swept"] == 1e20
    np.testing.assert_allclose(found["CellData"]["density"], expected_density(6, 4))
    ax = kj.plot.flow(sweep.sel(density=2e20), "density", ax=Figure().subplots(), streamlines=False)
    assert ax.images[0].get_array()[0, 0] == 2.75


@pytest.mark.parametrize("source", ["dataset", "arrays"])
def test_a_map_has_its_field_upright_its_body_and_streamlines_along_the_velocity(source):
    ax, dataset = Figure().subplots(), to_dataset((), [results((12, 8))])
    if source == "dataset":
        kj.plot.flow(dataset, "density", ax=ax)
    else:
        velocity = np.stack([dataset[f"velocity_{axis}"].fillna(0) for axis in "xyz"], axis=-1)
        kj.plot.field(PLANE, dataset["density"].fillna(0), velocity, ax=ax)
    (image,) = ax.images
    assert image.origin == "lower" and list(image.get_extent()) == [0, 3, 0, 2]
    np.testing.assert_allclose(image.get_array().filled(np.nan).ravel(), expected_density(12, 8))
    assert ax.patches[-1].get_xy()[:-1].tolist() == SQUARE
    lines = ax.collections[0].get_segments()
    assert lines and max(np.ptp(np.hypot(*(line - [1.5, 1]).T)) for line in lines) < 0.03


def test_a_map_names_what_it_cannot_draw():
    one = results((6, 4))
    with pytest.raises(ValueError, match="one of speed, density"):
        kj.plot.flow(to_dataset((), [one]), "drag")
    with pytest.raises(ValueError, match="each value of knudsen"):
        kj.plot.flow(to_dataset([Axis("knudsen", [1, 2])], [one, one]))
    with pytest.raises(ValueError, match="velocity must have shape"):
        kj.plot.field(PLANE, np.ones((6, 4)), np.ones((4, 6, 3)))
