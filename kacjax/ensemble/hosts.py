"""Exchanging small messages between the processes of ``jax.distributed``.

Each host runs replicas on its own devices, so only totals cross the network. They go through the
coordinator's key-value store, which keeps float64 and needs no collective on any device.
"""

import itertools
from typing import Any

import jax

_PATIENCE_MILLISECONDS = 7 * 24 * 3_600_000
"""A host may be slow. One that has died is found by JAX's heartbeat, which ends the others."""
_exchanges = itertools.count()


def gather(message: bytes) -> list[bytes]:
    """Every host's message, in order. All hosts must call this equally often."""
    if jax.process_count() == 1:
        return [message]
    store, me, n = _store(), jax.process_index(), next(_exchanges)
    try:
        # The mark keeps an empty message from being an empty value.
        store.key_value_set_bytes(f"kacjax/{n}/{me}", b"::" + message)
        messages = [
            store.blocking_key_value_get_bytes(f"kacjax/{n}/{host}", _PATIENCE_MILLISECONDS)[2:]
            for host in range(jax.process_count())
        ]
        if n:
            # Every host has written this exchange, so every host has read the last.
            store.key_value_delete(f"kacjax/{n - 1}/{me}")
    except jax.errors.JaxRuntimeError as error:
        raise ConnectionError(f"another host was lost: {str(error).splitlines()[0]}") from error
    return messages


def share(first: int, stop: int) -> tuple[int, int]:
    """This host's part of the replicas ``first`` to ``stop - 1``."""
    me, hosts = jax.process_index(), jax.process_count()
    return first + (stop - first) * me // hosts, first + (stop - first) * (me + 1) // hosts


def _store() -> Any:
    from jax._src.distributed import global_state  # JAX has no public name for its client.

    return global_state.client
