import codecs
from pathlib import Path

import pytest

from kacjax.studies import STUDIES
from kacjax.studies.study_file import StudyFile

EXAMPLES = Path(__file__).parents[2] / "examples"
CLEAN = """\
# Données
study = "recombination"
burn_in = 1000
sampler = "reduced-rejection"
replicas = 1000000

[sweep]
alpha = [0, 0.25, 0.5]
"""


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "study.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        file = StudyFile(path)
        with file.naming_lines():
            return file.series.parameters()

    return read


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "a comment in a Windows code page": CLEAN.encode("cp1252"),
    "quoted numbers": CLEAN.replace("1000000", '"1e6"').replace("0.25", "'0.25'"),
    "CR": CLEAN.replace("\n", "\r"),
    "UTF-16 from Notepad": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big end first": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "no last newline": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "counts as floats": CLEAN.replace("1000000", "1e6").replace("1000", "1_000.0"),
    "hyphens in keys": CLEAN.replace("burn_in", "burn-in"),
    "underscores in choices": CLEAN.replace("reduced-", "reduced_"),
    "capitals": CLEAN.replace("study", "Study").replace("[sweep]", "[Sweep]"),
    "no-break spaces": CLEAN.replace(" = ", "\u00a0=\u00a0"),
    "a range": CLEAN.replace("[0, 0.25, 0.5]", "{ start = 0, stop = 0.5, count = 3 }"),
    "a dotted axis": CLEAN.replace("[sweep]\n", "sweep."),
    "its version": "format-version = 1\n" + CLEAN,
}


@pytest.mark.parametrize("how", SAVED)
def test_files_as_people_save_them(how, read):
    assert read(SAVED[how]) == {
        "particles": 10_000,
        "events": 100_000,
        "burn_in": 1000,
        "sampler": "reduced-rejection",
        "seed": 0,
        "precision": 32,
        "replicas": 10**6,
        "sweep": [["alpha", [0, 0.25, 0.5]]],
        "common_random_numbers": False,
    }


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("burn_in", "burnin", 3, "unknown key burnin; the nearest is burn_in"),
        ("replicas", "replica", 5, "the nearest is replicas"),
        ("alpha", "alfa", 8, "the nearest is alpha"),
        ("[sweep]", "[sweeps]", 7, "the nearest is sweep"),
        ("study", "studdy", 2, "the key study is needed"),
        ('"recombination"', '"react"', 3, "unknown key burn_in"),
        ('"recombination"', '"ising"', 2, "study must be kac, recombination"),
        ('"recombination"', "recombination", 2, "put text in quotes"),
        ('"recombination"', "\u201crecombination\u201d", 2, "straight quotes"),
        ("1000000", "1,000,000", 5, "write numbers as"),
        ("1000000", '"many"', 5, "must be a number"),
        ("1000000", "2.5", 5, "replicas must be"),
        ("1000000", "1e30", 5, "replicas must be"),
        ("1000000", "true", 5, "must be a number"),
        ("1000\n", "[1, 2]\n", 3, "put it under .sweep."),
        ("1000\n", "-1\n", 3, "burn_in must be"),
        ("1000\n", "1000\nburn_in = 2\n", 4, "given twice"),
        ("1000\n", "1000\nburn-in = 2\n", 4, "given twice; it is also on line 3"),
        ("burn_in = 1000", "alpha = 0.1", 8, "given twice"),
        ("burn_in = 1000", "format_version = 2", 3, "only format_version 1"),
        ("0.25", ".25", 8, "a digit on each side"),
        ("0.25", "0.5", 8, "must not repeat"),
        ("0.25", "1.5", 8, r"alpha must be .*\(at alpha 1.5\)"),
        ("[0, 0.25, 0.5]", "0.5", 8, "must be a list"),
        ("[0, 0.25, 0.5]", "[]", 8, "at least one value"),
        ("[0, 0.25, 0.5]", "{ start = 0, end = 1, count = 3 }", 8, "unknown key end"),
        ("[0, 0.25, 0.5]", "{ start = 0, stop = 1, count = 3, log = true }", 8, "positive"),
        ("[0, 0.25, 0.5]", "{ start = 0, stop = 1, count = 1e12 }", 8, "count must be"),
        ("0.5]\n", "0.5]\nseed = 3\n", 9, "put it above"),
        ("0.5]\n", "0.5]\nevents = { start = 1, stop = 4e3, count = 4e3 }", 9, "12,000 points"),
    ],
)
def test_a_mistake_is_named_with_its_line(old, new, line, cause, newline, read):
    with pytest.raises(ValueError, match=rf"study\.toml: line {line}: .*{cause}"):
        read(CLEAN.replace(old, new).replace("\n", newline))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            CLEAN.replace("burn", "bürn").encode("cp1252"),
            "line 3: not valid utf-8 text; save it as UTF-8",
        ),
        (b"", "the key study is needed"),
        (CLEAN + "#" * 10**6, "larger than the limit of 1"),
        ("a = " + "[" * 10**5, "nested"),
        ("\n" + "a." * 10**5 + "b = 1", "line 2: .* limit of 32"),
        ("[" + '"a" . ' * 2000 + "b]", "limit of 32"),
        ("set = " + "{a.a.a.a.a.a.a.a = " * 200 + "1" + "}" * 200, "limit of 32"),
        ('study = "react"', "line 1: the study react needs the key model"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_what_is_no_study(content, cause, read):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_a_logarithmic_range_has_round_values(read):
    found = read('study = "kac"\nsweep.particles = {start = 10, stop = 1e4, count = 4, log = true}')
    assert found["sweep"] == [["particles", [10, 100, 1000, 10_000]]]


def test_every_study_has_an_example():
    found = {path.stem: StudyFile(path).series.kind for path in EXAMPLES.glob("*.toml")}
    assert found == STUDIES


@pytest.mark.parametrize(("written", "size"), [('"auto"', "auto"), ("50", 50), ('"1e3"', 1000)])
def test_a_system_size_is_a_number_or_auto(read, written, size):
    model = (EXAMPLES / "birth_death.xml").as_posix()
    found = read(f'study = "react"\nmodel = "{model}"\nsystem-size = {written}')
    assert found["system_size"] == size
