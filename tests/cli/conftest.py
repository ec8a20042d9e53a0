import json

import pytest

import kacjax
from kacjax.cli import main


@pytest.fixture
def command(capsys, monkeypatch):
    """Run a command line in this process; return its exit code, output and error text."""
    monkeypatch.setattr(kacjax, "use_all_cores", lambda cores: None)

    def run(line):
        with pytest.raises(SystemExit) as stopped:
            main(line.split())
        return stopped.value.code or 0, *capsys.readouterr()

    return run


@pytest.fixture
def report(command):
    """Run a command line that must succeed; return its JSON."""

    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    def run(line):
        code, out, err = command(f"{line} --json")
        assert code == 0, out + err
        return json.loads(out, parse_constant=refuse)

    return run
