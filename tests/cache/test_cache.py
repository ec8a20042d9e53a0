import json
import os
import subprocess
import sys
import zlib

import jax
import numpy as np
import pytest

from kacjax.cache import programs, setup, trees
from kacjax.cache.folder import default_folder, private_folder
from kacjax.cache.machine_code import remove_damaged
from kacjax.cache.store import Store
from kacjax.diffusion import Estimator
from kacjax.results import Axis


@pytest.fixture
def store(tmp_path):
    own = Store(tmp_path, "cpu", 10_000)
    own.machine_code.mkdir()
    return own


def test_a_damaged_entry_is_absent_until_it_is_written_again(store, tmp_path):
    store.put("a", b"value")
    assert store.get("a") == b"value"
    assert Store(tmp_path, "another cpu", 10_000).get("a") is None
    (file,) = tmp_path.glob("*.kacjax")
    file.write_bytes(file.read_bytes().replace(b"value", b"valve"))
    assert store.get("a") is None
    store.put("a", b"value")
    assert store.get("a") == b"value"


def test_the_oldest_entries_go_when_room_is_short_and_other_files_stay(store, tmp_path):
    theirs, old = tmp_path / "notes.txt", store.machine_code / "jit_f-0-cache"
    for file in (theirs, old):
        file.write_bytes(bytes(3000))
        os.utime(file, (0, 0))
    for n in range(30):
        store.put(str(n), bytes(1000))
        assert sum(x.stat().st_size for x in tmp_path.rglob("*.kacjax")) <= 10_000
    assert theirs.exists() and not old.exists()
    assert store.get("0") is None


def test_machine_code_that_is_cut_short_or_changed_is_removed(store):
    whole = zlib.compress(b"code" * 100)
    good, cut, changed = (store.machine_code / f"{name}-cache" for name in "abc")
    for file, content in ((good, whole), (cut, whole[:-3]), (changed, whole)):
        file.write_bytes(content)
    remove_damaged(store)
    assert sorted(store.machine_code_files()) == [good, changed]
    changed.write_bytes(zlib.compress(b"other code"))
    remove_damaged(store)
    assert store.machine_code_files() == [good]


def test_only_a_private_folder_is_used(tmp_path):
    made = private_folder(tmp_path / "new" / "kacjax")
    assert made.stat().st_mode & 0o777 == 0o700
    made.chmod(0o777)
    assert private_folder(made) is None and private_folder(made / "inner") is None
    (tmp_path / "file").touch()
    assert private_folder(tmp_path / "file" / "kacjax") is None


def test_the_environment_chooses_the_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert default_folder() == tmp_path / "kacjax"
    assert setup._chosen_folder() is None  # conftest.py has turned it off
    monkeypatch.delenv("KACJAX_CACHE")
    assert setup._chosen_folder() == tmp_path.resolve() / "kacjax"
    monkeypatch.setenv("KACJAX_CACHE", "relative")
    with pytest.raises(ValueError, match="KACJAX_CACHE must"):
        setup._chosen_folder()
    monkeypatch.setenv("KACJAX_CACHE_MB", "much")
    with pytest.raises(ValueError, match="KACJAX_CACHE_MB must"):
        setup._most_bytes()


def test_json_holds_trees_and_builds_only_records_of_kacjax():
    back = trees.from_json(trees.to_json({"x": [Axis("t", np.arange(3.0)), (None, 1)]}))
    assert back["x"][0].values.tolist() == [0, 1, 2] and back["x"][1] == (None, 1)
    estimator = Estimator.named("roulette")
    assert trees.from_json(trees.to_json(estimator)) == estimator
    for module, name in (("pathlib", "Path"), ("kacjax.cache.store", "Store")):
        with pytest.raises(TypeError, match="not a record"):
            trees.from_json(json.dumps(["record", module, name, ["dict"]]).encode())


def test_a_program_that_returns_a_dataclass_is_traced_once(monkeypatch, tmp_path):
    """The pilot run of ``kacjax diffusion`` is one."""
    monkeypatch.setattr(setup, "store", Store(tmp_path, "cpu", 10**6))
    traces = []

    def pilot(terms):
        traces.append(terms)
        return Estimator(next_event=True, survival_bias=2 * terms)

    for _ in range(2):
        with programs.keeping("a command"):
            # A new function each time, which JAX does not remember.
            found = programs.call(jax.jit(lambda terms: pilot(terms)), 3.0)
        assert found == Estimator(next_event=True, survival_bias=6.0)
    assert len(traces) == 1


def run(cache, *arguments):
    """Python in a new process with this cache. Returns its output and JAX's log."""
    environment = os.environ | {"KACJAX_CACHE": str(cache), "JAX_LOG_COMPILES": "1"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


@pytest.mark.slow
def test_a_command_gives_the_same_numbers_whatever_the_cache_holds(tmp_path):
    def results(cache, *more):
        line = ["-m", "kacjax", "kac", "--replicas", "64", "--devices", "1", "--json", *more]
        out, log = run(cache, *line)
        return json.loads(out)["results"], log

    cache = tmp_path / "cache"
    (tmp_path / "file").touch()
    without, _ = results(tmp_path / "file" / "cannot be made")
    first, log = results(cache)
    assert first == without and "run_rounds" in log
    files = sorted(file for file in cache.rglob("*") if file.is_file())

    again, log = results(cache)
    assert again == without and "run_rounds" not in log and "cache hit" in log
    assert sorted(file for file in cache.rglob("*") if file.is_file()) == files

    for file in files:
        content = bytearray(file.read_bytes())
        content[len(content) // 2] ^= 1
        file.write_bytes(content)
    assert results(cache)[0] == without
    assert results(cache, "--time", "1")[0]["v4"]["value"] != without["v4"]["value"]


@pytest.mark.slow
def test_one_line_gives_python_the_cache(tmp_path):
    script = (
        "import jax, kacjax as kj; jax.jit(abs)(1.0); kj.use_compilation_cache();"
        "print(kj.use_compilation_cache(), jax.jit(lambda x: 2 * x)(1.0))"
    )
    first, again = (run(tmp_path, "-c", script) for _ in range(2))
    assert first[0] == again[0] == f"{tmp_path.resolve()} 2.0\n"
    assert "cache hit" in again[1] and "cache hit" not in first[1]
