from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_examples_are_copied_and_no_file_is_replaced(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("examples")[0] == 0
    for file in filter(Path.is_file, EXAMPLES.iterdir()):
        assert Path("examples", file.name).read_bytes() == file.read_bytes()
    Path("examples/kac.toml").write_text("mine")
    code, out, _ = command("examples")
    assert code == 0 and "kac.toml: kept as it is" in out and "flow.toml: already there" in out
    assert Path("examples/kac.toml").read_text() == "mine"
    code, _, err = command("examples examples/kac.toml")
    assert code == 2 and "cannot be copied" in err
