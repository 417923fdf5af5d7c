"""Ending every process of a run when one of them fails.

A process that left alone would keep the others waiting for its share of an array. So a roll call goes
before each exchange of arrays, and a process that fails answers the next one with its error.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mcjax.driver.checkpoint import CheckpointError

_MESSAGE_BYTES = 1024
_KINDS = (CheckpointError, MemoryError, OSError, TypeError, ValueError, KeyboardInterrupt, RuntimeError)


@jax.jit(static_argnums=1)
def _resharded(array: jax.Array, sharding: NamedSharding) -> jax.Array:
    return jax.lax.with_sharding_constraint(array, sharding)


def _exchange(devices: tuple[Any, ...], answer: bytes) -> list[bytes]:
    """The answer of each device's process."""
    mesh, shape = Mesh(np.array(devices), ("devices",)), (len(devices), _MESSAGE_BYTES)
    row = np.frombuffer(answer[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES, b"\0"), np.uint8)[None]
    rows = jax.make_array_from_callback(shape, NamedSharding(mesh, PartitionSpec("devices")), lambda _: row)
    return [
        r.tobytes().rstrip(b"\0") for r in np.asarray(_resharded(rows, NamedSharding(mesh, PartitionSpec())))
    ]


def roll_call(devices: tuple[Any, ...]) -> None:
    """Wait for the other processes, and raise the error of the first that has failed."""
    for device, answer in zip(devices, _exchange(devices, b""), strict=True):
        if answer:
            message = answer[1:].decode(errors="ignore")
            error: Any = _KINDS[answer[0] - 1](
                f"Process {device.process_index} stopped the run with {message}"
            )
            error.is_shared = True
            raise error


@contextlib.contextmanager
def together(devices: tuple[Any, ...]) -> Iterator[None]:
    """An error within is raised in every process that has one of these devices."""
    processes = {device.process_index for device in devices}
    if len(processes) == 1 or jax.process_index() not in processes:
        yield
        return
    try:
        yield
    except BaseException as error:
        if not hasattr(error, "is_shared"):
            kind = next((i for i, kind in enumerate(_KINDS, 1) if isinstance(error, kind)), len(_KINDS))
            with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):  # the others may be gone
                _exchange(
                    devices, bytes([kind]) + f"{type(error).__name__}: {error}".encode(errors="replace")
                )
        raise
    roll_call(devices)
