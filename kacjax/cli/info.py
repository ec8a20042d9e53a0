"""``kacjax info``: what a run would use."""

from collections import Counter

import jax

from kacjax.cli.check import Check
from kacjax.cli.check_table import print_check
from kacjax.cli.flags import FAILED, use_devices
from kacjax.core import checks
from kacjax.ensemble.devices import chosen_devices, device_memory, usable_cores
from kacjax.ensemble.plan import auto_schedule
from kacjax.io.results import strict_json
from kacjax.results import settings_text, versions


def info(*, check: bool = False, devices: float | None = None, json: bool = False) -> int:
    """Show the devices, the versions, and the schedule that the driver would choose.

    Args:
        check: Also run a short case of each model, against its exact value and against the CPU.
        devices: How many to use (default: every GPU, else every core).
        json: Print one JSON object instead of text.
    """
    chosen = chosen_devices(use_devices(devices))
    memory, kinds = device_memory(chosen), [device.device_kind for device in chosen]
    with_loops, without = (auto_schedule(chosen[0].platform, loops) for loops in (True, False))
    trial = Check.on(chosen) if check else None
    if json:
        hardware = {"platform": jax.default_backend(), "devices": kinds, "cores": usable_cores()}
        software = {"schedule": with_loops, "versions": versions()}
        about = {"command": "info"} | hardware | {"device_memory": memory} | software
        if trial:
            about["check"] = trial.as_json(rows := list(trial.rows()))
        print(strict_json(about))
        return FAILED if trial and any(row.problem for row in rows) else 0
    print("devices ", ", ".join(f"{count} x {kind}" for kind, count in Counter(kinds).items()))
    print("memory  ", f"{checks.size_text(memory)} free for each device")
    print("cores   ", usable_cores())
    other = "" if without == with_loops else f" ({without} for a function without loops)"
    print("schedule", with_loops + other)
    print("versions", settings_text(versions()))
    return FAILED if trial and not print_check(trial) else 0
