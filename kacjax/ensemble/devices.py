"""The devices that replicas run on, and the memory they have."""

import math
import os
from collections.abc import Sequence
from contextvars import ContextVar

import jax
import psutil

from kacjax.core import checks
from kacjax.ensemble import limits

Devices = int | Sequence[jax.Device] | None
IN_REPLICA = ContextVar("in_replica", default=False)
"""Whether a replica function is being traced."""
_MAX_CPU_DEVICES = 1024


def use_all_cores(cores: int | None = None) -> None:
    """Make each CPU core a JAX device, so that the driver uses them all.

    Call it before any other JAX operation. It does not affect GPUs.

    Args:
        cores: How many; by default all that this process may use.
    """
    cores = (
        usable_cores() if cores is None else checks.as_count("cores", cores, 1, _MAX_CPU_DEVICES)
    )
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError as error:
        if (found := len(jax.local_devices(backend="cpu"))) != cores:
            raise RuntimeError(
                f"JAX has already started with {found} CPU device(s); restart Python and call "
                "kacjax.use_all_cores() before any other JAX operation"
            ) from error


def usable_cores() -> int:
    """The cores that this process may run on, within the quota of its job or container."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, limits.group_cores()))


def chosen_devices(devices: Devices) -> tuple[jax.Device, ...]:
    """The devices meant by a count, a list, or None for all of this host's."""
    local = jax.local_devices()
    if devices is None:
        # Inside a replica, or a user's own shard_map, the devices are already shared out.
        shared_out = IN_REPLICA.get() or not jax.sharding.get_abstract_mesh().empty
        return tuple(local[:1] if shared_out else local)
    if isinstance(devices, Sequence):
        if not devices or not all(isinstance(device, jax.Device) for device in devices):
            raise ValueError(f"devices must be a number or a list of JAX devices, got {devices!r}")
        return tuple(devices)
    count = checks.as_count("devices", devices, 1)
    if count > len(local):
        hint = "; call kacjax.use_all_cores() first" if local[0].platform == "cpu" else ""
        raise ValueError(f"devices must be at most the {len(local)} that JAX has{hint}")
    return tuple(local[:count])


def host_memory() -> int:
    """Bytes of main memory that a job may take, within its control groups and ``ulimit -v``."""
    free = psutil.virtual_memory().available
    return max(0, int(min(free, limits.group_memory_left(), limits.address_space_left())))


def device_memory(devices: Sequence[jax.Device]) -> int:
    """Bytes that a job may take on each device. CPU devices share the host's."""
    stats = devices[0].memory_stats() or {}
    if devices[0].platform != "cpu" and "bytes_limit" in stats:
        return int(stats["bytes_limit"] - stats.get("bytes_in_use", 0))
    return host_memory() // len(devices)


def require_memory(what: str, needed: float, available: float, remedy: str) -> None:
    """Refuse a job that cannot fit."""
    if needed > available:
        raise MemoryError(
            f"{what} needs {checks.size_text(needed)} of memory, but "
            f"{checks.size_text(available)} is available; {remedy}"
        )
