"""Starting ``jax.distributed`` from flags or under Slurm."""

import dataclasses
import os
import re
from typing import Any

import jax
from cyclopts import Parameter

from kacjax.core import checks

_LOOPBACK = re.compile(r"(localhost|127(\.\d+){3}|\[::1\]):\d+")


@Parameter(name="*", group="Many hosts")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Cluster:
    """The processes that share a run. Under srun they are found without flags.

    Args:
        coordinator: HOST:PORT, where process 0 listens.
        processes: How many there are. 1 runs alone, even under srun.
        process_id: Which this is, from 0.
        heartbeat: Seconds of silence after which a process counts as dead.
    """

    coordinator: str | None = None
    processes: float | None = None
    process_id: float | None = None
    heartbeat: float = 60

    def join(self) -> None:
        """Connect to the other processes, if there are any."""
        if settings := self._settings():
            # Only totals are exchanged, so no further port need be opened.
            jax.config.update("jax_cpu_collectives_implementation", None)
            # That service would swallow the SIGTERM with which a scheduler ends a job.
            jax.config.update("jax_enable_preemption_service", False)
            jax.distributed.initialize(**settings)

    def _settings(self) -> dict[str, Any]:
        patience = {"heartbeat_timeout_seconds": checks.as_count("heartbeat", self.heartbeat, 2)}
        flags = (self.coordinator, self.processes, self.process_id)
        if flags == (None, None, None):
            # Only srun sets this. A batch script's own process has SLURM_NTASKS, but runs alone.
            tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
            slurm = {"cluster_detection_method": "slurm", "num_processes": tasks}
            return patience | slurm if tasks > 1 else {}
        if self.processes == 1 and not self.process_id:
            return {}
        if self.coordinator is None or None in flags:
            raise ValueError("give --coordinator, --processes and --process-id together")
        address = re.fullmatch(r".+:(\d{1,5})", self.coordinator)
        if not address or not 0 < int(address[1]) < 2**16:
            raise ValueError(f"--coordinator must be HOST:PORT, got {self.coordinator!r}")
        processes = checks.as_count("--processes", self.processes, 1)
        local = _LOOPBACK.fullmatch(self.coordinator)
        return patience | {
            "coordinator_address": self.coordinator,
            "coordinator_bind_address": self.coordinator if local else None,
            "num_processes": processes,
            "process_id": checks.as_count("--process-id", self.process_id, 0, processes - 1),
            "cluster_detection_method": "deactivate",
        }
