"""Runs that are killed, and runs shared by two processes on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray

pytestmark = pytest.mark.slow
REPLICAS = 200_000
STUDY = f"""\
study = "kac"
method = "bird"
particles = 20
precision = 64
replicas = {REPLICAS}

[sweep]
time = [1, 4, 16]
"""
PATIENCE = 300


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Start ``kacjax run`` in a process, which ends with the test."""
    monkeypatch.chdir(tmp_path)
    Path("a.toml").write_text(STUDY)
    started = []

    def start(flags, **environment):
        line = [sys.executable, "-m", "kacjax", "run", "a.toml", *flags.split()]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        environment = os.environ | {"no_proxy": "127.0.0.1"} | environment
        started.append(subprocess.Popen(line, env=environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


def pair(start, port, *flags):
    cluster = f"--coordinator 127.0.0.1:{port} --processes 2 --heartbeat 10 --devices 1"
    return [start(f"{cluster} --process-id {n} {own}") for n, own in enumerate(flags)]


def finish(process):
    out, err = process.communicate(timeout=PATIENCE)
    return process.returncode, out, err


def saved_replicas():
    """Read as the manual describes, without kacjax."""
    if not Path("a.checkpoint.npz").exists():
        return 0
    with np.load("a.checkpoint.npz") as archive:
        entries = json.loads(archive["header"].tobytes())["entries"]
    return sum(sum(entry["statuses"]) for entry in entries.values())


def kill_after(replicas, process):
    deadline = time.monotonic() + PATIENCE
    while saved_replicas() <= replicas:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.002)
    process.kill()
    process.wait()


def assert_is_the_plain_run(command):
    assert command("run a.toml --out whole.nc")[0] == 0
    found, whole = map(xarray.load_dataset, ("a.nc", "whole.nc"))
    xarray.testing.assert_allclose(found, whole, rtol=1e-10, atol=0)
    assert found.attrs == whole.attrs


def test_a_run_killed_twice_resumes_on_other_devices(start, command):
    for devices, after in ((1, 0), (2, REPLICAS)):
        kill_after(after, start(f"--resume --checkpoint-every 0 --devices {devices}"))
        assert after < saved_replicas() < 3 * REPLICAS and not Path("a.nc").exists()
    assert command("run a.toml --resume --devices 3")[0] == 0
    assert_is_the_plain_run(command)


def test_two_processes_extend_the_run_of_one_and_only_the_first_reports(start, port, command):
    assert command("run a.toml --replicas 1001")[0] == 0
    first, second = map(finish, pair(start, port, "--resume", "--resume"))
    assert first[0] == 0 and "status ok" in first[1], first
    assert second[:2] == (0, ""), second
    assert_is_the_plain_run(command)


def test_slurm_s_tasks_find_each_other_and_may_differ_in_devices(start, port, command):
    slurm = {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
        "SLURM_STEP_NUM_TASKS": "2",
        "JAX_COORDINATOR_PORT": str(port),
        "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}",
    }
    tasks = [
        start(f"--devices {int(n) + 1}", SLURM_PROCID=n, SLURM_LOCALID=n, **slurm) for n in "01"
    ]
    first, second = map(finish, tasks)
    assert first[0] == 0 and second[:2] == (0, ""), (first, second)
    assert_is_the_plain_run(command)


@pytest.mark.parametrize("killed", [0, 1])
def test_a_lost_process_ends_the_other_and_leaves_a_checkpoint(killed, start, port, command):
    processes = pair(start, port, *["--checkpoint-every 0"] * 2)
    kill_after(0, processes[killed])
    code, out, err = finish(processes[1 - killed])
    print(code, err)
    assert code != 0 and not out and err and not Path("a.nc").exists()
    assert 0 < saved_replicas() < 3 * REPLICAS
    assert command("run a.toml --resume")[0] == 0
    assert_is_the_plain_run(command)


def test_processes_with_different_studies_are_refused(start, port):
    ends = list(map(finish, pair(start, port, "--seed 1", "--seed 2")))
    assert all(code != 0 for code, _, _ in ends) and not saved_replicas()
    assert any("different studies" in err for _, _, err in ends)
