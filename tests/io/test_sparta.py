import gzip

import numpy as np
import pytest

import kacjax as kj

SURFACE = """\
a plate and a wedge

7 points
7 lines

Points

1 1 0.5
2 1 1.5
3 1.25 1.5
4 1.25 0.5
5 2 1
6 3 1.25
7 3 0.75

Lines

1 1 2
2 2 3
3 3 4
4 4 1
5 5 6
6 6 7
7 7 5
"""
POLYGONS = [[[1, 0.5], [1, 1.5], [1.25, 1.5], [1.25, 0.5]], [[2, 1], [3, 1.25], [3, 0.75]]]
HEAD, LINES = SURFACE.split("Lines\n\n")
ROWS = [line.split() for line in LINES.splitlines()]
SPECIES = """\
# name, amu, kg, rotation (2), vibration (3), weight, charge
He   4.003  6.65e-27  0 0    0 0    0     1 0
N2  28.01   4.65e-26  2 0.2  2 2e-5 3371  1 0
Xe  131.3   2.18e-25  0 0    0 0    0     1 0
Xe+ 131.3   2.18e-25  0 0    0 0    0     1 1
"""
VSS = """\
# name, diameter, omega, T, alpha
He Xe 4e-10   0.7  300 1.1
He    2.3e-10 0.66 273 1.26
Xe    5.7e-10 0.85 280 1.0  0 0 0 0
"""
HELIUM = kj.dsmc.Gas(6.65e-27, 2.3e-10, 0.66, 1.26, 273)
SAVED = {
    "clean": lambda text: text,
    "CRLF and a byte-order mark": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": lambda text: text.replace("\n", "\r"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "tabs and indents": lambda text: text.replace(" ", "\t").replace("\n", "\n  "),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0"),
    "comments in a code page": lambda text: text.replace("\n", " # données\n").encode("cp1252"),
    "an end-of-file mark": lambda text: text.rstrip() + "\x1a",
    "Fortran's exponents": lambda text: text.replace("e-", "D-").replace("0.75", "7.5d-1"),
}


@pytest.fixture
def saved(tmp_path):
    def save(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.fixture
def polygons(saved):
    def read(content, name="a.surf", **options):
        return [x.tolist() for x in kj.read_sparta_surface(saved(name, content), **options)]

    return read


def with_lines(rows):
    return f"{HEAD}Lines\n\n" + "\n".join(" ".join(row) for row in rows)


@pytest.mark.parametrize("how", SAVED)
def test_files_as_people_save_them(how, saved, polygons):
    assert polygons(SAVED[how](SURFACE)) == POLYGONS
    files = saved("a.species", SAVED[how](SPECIES)), saved("a.vss", SAVED[how](VSS))
    assert kj.read_sparta_gas(*files, "He") == HELIUM


LAYOUTS = {
    "no title": SURFACE.partition("\n\n")[2],
    "a comment for a title": f"# {SURFACE}",
    "a title like a header": SURFACE.replace("a plate and a wedge", "2 points"),
    "lines first": HEAD.replace("Points", f"Lines\n\n{LINES}\nPoints"),
    "lines out of order": with_lines(ROWS[::-1]),
    "types": with_lines([n, "2", a, b] for n, a, b in ROWS),
    "a custom value": with_lines([*row, "300.5"] for row in ROWS),
    "types and custom values": with_lines([n, "2", a, b, "1", "2"] for n, a, b in ROWS),
}


@pytest.mark.parametrize("how", LAYOUTS)
def test_every_layout_of_a_surface(how, polygons):
    assert polygons(LAYOUTS[how]) == POLYGONS


@pytest.mark.parametrize("seed", range(8))
def test_a_random_polygon_comes_back_from_shuffled_lines_with_coordinates(seed, polygons):
    random = np.random.default_rng(seed)
    count, inverted, kind = random.integers(5, 40), seed % 2, "3 " * (seed // 4)
    angles = -2 * np.pi * (np.arange(count) + random.uniform(0, 0.9, count)) / count
    star = (random.uniform(0.2, 1, count) * [np.cos(angles), np.sin(angles)]).T.tolist()
    ends = [[star[n], star[(n + 1) % count]][:: -1 if inverted else 1] for n in range(count)]
    rows = [f"{n} {kind}{a} {b} {c} {d}" for n, ((a, b), (c, d)) in enumerate(ends, 1)]
    text = "\n".join(["star", f"{count} lines", "Lines", "", *random.permutation(rows)])
    assert polygons(text, invert=inverted) == [star]


def test_a_packed_file_is_read_within_the_same_limit(polygons):
    assert polygons(gzip.compress(SURFACE.encode()), "a.surf.gz") == POLYGONS
    with pytest.raises(ValueError, match="larger than the limit of 32 MB"):
        polygons(gzip.compress(b" " * 33_000_000, 1), "a.surf.gz")
    with pytest.raises(ValueError, match="cannot be unpacked"):
        polygons(gzip.compress(SURFACE.encode())[:-20], "a.surf.gz")


def test_a_column_that_reads_both_ways_is_not_guessed(polygons):
    text = HEAD.replace("7 lines", "3 lines") + "Lines\n\n1 5 6 7\n2 6 7 5\n3 7 5 6"
    with pytest.raises(ValueError, match=r"line 18: .*set typed"):
        polygons(text)
    assert polygons(text, typed=False) == POLYGONS[1:]
    assert polygons(text, typed=True)[0][0] == [3, 1.25]


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("7 lines", "7 triangles", 4, "only a two-dimensional"),
        ("7 points", "2 files", 3, "set of files"),
        ("7 lines", "8 lines", 4, "8 lines, but the file has 7"),
        ("7 lines", "6 lines", 24, "one more"),
        ("7 lines", "1e9 lines", 4, "from 1 to 200,000"),
        ("7 lines", "7 lines\n7 lines", 5, "given twice"),
        ("7 points", "", 6, "must first give the count"),
        ("Points", "Pts", 6, "expected"),
        ("2 1 1.5", "2 1 1,5", 9, "decimal point"),
        ("2 1 1.5", "2 1 nan", 9, "y must be a finite number"),
        ("2 1 1.5", "2 1 1e999", 9, "y must be a finite number"),
        ("2 1 1.5", "2 1 1.5 0", 9, "two-dimensional"),
        ("2 1 1.5", "2 1 " + "1" * 20_000, 9, "longer than the limit"),
        ("3 3 4", "3 3 8", 20, "from 1 to 7"),
        ("3 3 4", "3 3 0", 20, "from 1 to 7"),
        ("3 3 4", "3 3 4 5", 20, "4 columns, where line 18 has 3"),
        ("3 3 4", "3 3 3", 20, "no length"),
        ("3 3 4", "3 4 3", 20, "on line 19 both end at .1.25, 1.5."),
        ("1 1 2\n2 2 3\n3 3 4\n4 4 1", "1 1 3\n2 3 2\n3 2 4\n4 4 1", 18, "crosses"),
        ("5 2 1", "5 4 1", 22, "counter-clockwise.*invert"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_in_a_surface_is_named_with_its_line(old, new, line, cause, polygons):
    with pytest.raises(ValueError, match=rf"a\.surf: line {line}: .*{cause}"):
        polygons(SURFACE.replace(old, new))


def test_an_open_outline_is_refused_where_it_ends(polygons):
    with pytest.raises(ValueError, match=r"line 23: the outline is open.*\(3, 0.75\)"):
        polygons(with_lines(ROWS[:-1]).replace("7 lines", "6 lines"))


def test_a_lone_species_needs_no_name_and_isotropic_scattering_no_alpha(saved):
    species = saved("a.species", SPECIES.splitlines()[3])
    gas = kj.read_sparta_gas(species, saved("a.vss", VSS))
    assert gas == kj.dsmc.Gas(2.18e-25, 5.7e-10, 0.85, None, 280)
    assert kj.read_sparta_gas(species, saved("a.vss", VSS.replace("\nXe", "\nXe Xe"))) == gas


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        (None, "", "", "species: .*give the name of one: He, N2, Xe, Xe"),
        ("he", "", "", "species: .*no line for 'he'"),
        ("N2", "", "", "species: line 3: .*monatomic"),
        ("Xe+", "", "", "species: line 5: .*neutral"),
        ("He", "6.65e-27", "6.65e-24", "species: line 2: .*SI units"),
        ("He", "6.65e-27", "6,65e-27", "species: line 2: .*decimal point"),
        ("He", "3371", "", "species: line 3: .*9 numbers"),
        ("He", "Xe+", "He", "species: line 5: .*also on line 2"),
        ("He", "He    2.3", "Ne    2.3", "vss: .*no line for 'He' alone"),
        ("He", "0.66", "1.66", "vss: line 3: omega must be"),
        ("He", "2.3e-10", "0", "vss: line 3: diameter must be"),
        ("He", "2.3e-10", "nan", "vss: line 3: .*finite"),
        ("He", " 1.26", "", "vss: line 3: .*alpha"),
        ("He", " 273", " 273 15", "vss: line 3: .*needs 4 numbers"),
        ("He", "# name, d", "#" * 10**6, "vss: is larger than the limit of 1 MB"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_in_a_gas_is_named_with_its_file(name, old, new, cause, saved):
    files = saved("a.species", SPECIES.replace(old, new)), saved("a.vss", VSS.replace(old, new))
    with pytest.raises(ValueError, match=rf"a\.{cause}"):
        kj.read_sparta_gas(*files, name)


@pytest.mark.parametrize("seed", range(4))
def test_damage_gives_a_result_or_a_value_error(seed, saved, polygons):
    random, refused = np.random.default_rng(seed), 0
    for _ in range(50):
        data = np.frombuffer(SURFACE.encode(), np.uint8).copy()
        data[random.integers(len(data), size=2)] = random.choice(list(b"0129 .-e#\n\0\xff"), 2)
        try:
            assert all(len(polygon) >= 3 for polygon in polygons(data.tobytes()))
        except ValueError as error:
            refused += "a.surf: " in str(error)
    assert refused > 25
