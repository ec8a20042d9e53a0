"""A study file's description of a flow, read into a plane. Nothing is simulated."""

import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import kacjax as kj
from kacjax.studies.study_file import StudyFile
from tests.io.test_sparta import HELIUM, POLYGONS, SPECIES, SURFACE, VSS

CHANNEL = """\
study = "plane"
width = 4e-3
height = 2e-3
density = 2e21
temperature = 300
velocity_x = 100
gas = "argon"
left = "reservoir"

[right]
kind = "reservoir"
density = 1e21
velocity_y = 5

[bottom.heater]
start = 1e-3
temperature = 400
end_temperature = 700

[bottom.apron]
kind = "mirror"
end = 1e-3

[top]
kind = "cll"
velocity = 20
normal_accommodation = 0.5

[body.wedge]
vertices = [[0, 0], [1, 0], [0, 0.5]]
scale = 1e-3
rotate = 90
shift_x = 2e-3
shift_y = 5e-4
"""
FROM_FILES = """\
study = "plane"
width = 4e-3
height = 2e-3
density = 2e21
temperature = 300
gas = { species = "a.species", vss = "a.vss", name = "He" }
body.part = { file = "a.surf", scale = 1e-3, kind = "mirror" }
"""


@pytest.fixture
def read(tmp_path):
    for name, text in {"a.surf": SURFACE, "a.species": SPECIES, "a.vss": VSS}.items():
        (tmp_path / name).write_text(text)

    def read(content):
        (tmp_path / "study.toml").write_text(content)
        file = StudyFile(tmp_path / "study.toml")
        with file.naming_lines():
            assert file.series.studies
        return file.series

    return read


def test_each_table_becomes_its_boundary(read):
    (study,) = read(CHANNEL).studies
    assert study.plane().gas == kj.dsmc.Gas.noble("argon")
    names = ["left", "right", "bottom.apron", "bottom.heater", "top", "wedge"]
    assert study.boundary_names() == names
    left, right, apron, heater, top, wedge = study.checked.boundaries
    assert (left.density, left.temperature, *left.velocity) == (2e21, 300, 100, 0, 0)
    assert (right.density, *right.velocity) == (1e21, 100, 5, 0)
    assert apron == kj.dsmc.Mirror() and wedge.temperature == 300
    assert heater.temperature(jnp.array([2e-3, 0]), 0) == pytest.approx(500)
    assert (top.normal_accommodation, top.tangential_accommodation, top.velocity[0]) == (0.5, 1, 20)
    turned = [[2e-3, 5e-4], [2e-3, 1.5e-3], [1.5e-3, 5e-4]]
    np.testing.assert_allclose(study.plane().bodies[0].vertices, turned)


def test_a_ramp_on_an_upright_side_runs_along_y(read):
    (study,) = read(FROM_FILES + "right = { end_temperature = 500 }").studies
    assert study.checked.boundaries[1].temperature(jnp.array([4e-3, 5e-4]), 0) == pytest.approx(350)


def test_sparta_s_files_give_the_gas_and_bodies_and_count_by_content(read, tmp_path):
    series = read(FROM_FILES)
    plane, before = series.studies[0].plane(), series.identity
    assert plane.gas == HELIUM and [body.name for body in plane.bodies] == ["part_0", "part_1"]
    for body, polygon in zip(plane.bodies, POLYGONS, strict=True):
        np.testing.assert_allclose(body.vertices, 1e-3 * np.array(polygon))
    (tmp_path / "b.surf").write_text(SURFACE)
    assert read(FROM_FILES.replace("a.surf", "b.surf")).identity == before
    (tmp_path / "a.surf").write_text(SURFACE.replace("5 2 1", "5 2.25 1"))
    assert read(FROM_FILES).identity != before


def test_any_number_or_name_can_be_swept(read):
    text = CHANNEL.replace('gas = "argon"', "").replace("velocity_x = 100", "")
    axes = 'gas = ["neon", "xenon"]\nvelocity_x = [50, 60]\nbody.wedge.temperature = '
    series = read(f"{text}[sweep]\n{axes}{{ start = 300, stop = 500, count = 3 }}")
    last = series.studies[-1].checked
    assert len(series.studies) == 12 and last.gas == kj.dsmc.Gas.noble("xenon")
    assert last.boundaries[0].velocity[0] == last.start.velocity[0, 0, 0] == 60
    assert last.boundaries[-1].temperature == 500


def test_the_manual_s_file_is_read(read):
    page = (Path(__file__).parents[2] / "docs" / "flow-files.md").read_text(encoding="utf-8")
    studies = read(re.search(r"```toml\n(.*?)```", page, re.S)[1]).studies
    assert len(studies) == 4 and "bottom.floor" in studies[0].boundary_names()


def test_keys_may_be_spelt_as_elsewhere(read):
    spelt = CHANNEL.replace("end_temp", "End-Temp").replace("[top]", "[Top]").replace("cll", "CLL")
    assert read(spelt.replace("[1, 0]", '["1", 0]')).identity == read(CHANNEL).identity


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("width = 4e-3\n", "", 1, "needs the key width"),
        ("height = 2e-3", "height = -1", 3, "height must be"),
        ('"argon"', '"air"', 7, "gas.name must be one of helium"),
        ('gas = "argon"', "gas.mass = 1e-26", 7, "gas needs the key diameter"),
        ('gas = "argon"', 'gas = { name = "neon", omega = 0.7 }', 7, "no meaning for a named gas"),
        ('gas = "argon"', 'gas.species = "a.species"', 7, "needs the key vss"),
        ('left = "reservoir"', 'left = "inlet"', 8, "left.kind must be wall, cll"),
        ('left = "reservoir"', 'left = "periodic"', 8, "must face each other"),
        ("density = 1e21", "density = -1", 12, "right.density must be"),
        ("velocity_y = 5", "velocity = 5", 13, 'no meaning for kind = "reservoir"'),
        ("velocity_y = 5", "end = 1e-3", 13, "belongs to a stretch"),
        ("temperature = 400", "temprature = 400", 17, "the nearest is temperature"),
        ("temperature = 400", "temperature = 0", 17, "bottom.heater.temperature must be"),
        ("temperature = 400", "temperature = [400, 500]", 17, "under .sweep"),
        ("start = 1e-3", "start = 2e-3", 16, "bottom has no boundary from 0.001 to 0.002"),
        ("start = 1e-3", "start = 5e-3", 16, "must end after it starts"),
        ("= 0.5\n", "= 1.5\n", 27, "from 0 to 1"),
        ("[body.wedge]", "[[body]]", 29, "such as body.plate.vertices"),
        ("[body.wedge]", '[body."a<b"]', 30, "must be a word"),
        ("[body.wedge]", "[body.empty]\n[body.wedge]", 29, "is not a key"),
        ("[1, 0], ", "[1, 0, 0], ", 30, "list of pairs"),
        ("[1, 0], ", "", 30, "'wedge' is open"),
        ("[1, 0], ", "[1, 0.5], [1, 0], ", 30, "'wedge' crosses"),
        ("shift_y = 5e-4", "shift_y = 15e-4", 30, "'wedge' must lie inside"),
        ("rotate = 90", "radius = 1", 30, "exactly one of"),
        ("rotate = 90", "invert = true", 32, "no meaning .* with vertices"),
        ("vertices = [[0, 0], [1, 0], [0, 0.5]]", 'file = "a.vss"', 30, r"a\.vss: line 3: exp"),
        ("vertices = [[0, 0], [1, 0], [0, 0.5]]", 'file = "no.surf"', 30, "cannot be read"),
        ("5e-4\n", "5e-4\n[sweep]\nbody.other.vertices = [[0, 1]]", 36, "cannot be swept"),
        ("5e-4\n", "5e-4\n[sweep]\ntop.temperature = [1, -1]", 36, r"at top.temperature -1"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_is_named_with_its_line(old, new, line, cause, read):
    with pytest.raises(ValueError, match=rf"study\.toml: line {line}: .*{cause}"):
        read(CHANNEL.replace(old, new))
