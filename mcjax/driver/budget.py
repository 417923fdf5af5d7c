"""Refusing, before any work, a run whose draws have nowhere to go."""

import contextlib
import os
import shutil
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> float:
    """The machine's memory, or the container's; infinite where the system does not tell."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def _readable(num_bytes: float) -> str:
    return f"{num_bytes / 1e9:,.1f} GB" if num_bytes >= 1e8 else f"{num_bytes / 1e6:,.1f} MB"


def check_room(num_chains: int, num_draws: int, draw_bytes: int, folder: Path | None) -> None:
    """`draw_bytes` is the size of one draw of all chains. Draws go to `folder`, or else to memory."""
    needed = num_draws * draw_bytes
    room = 0.8 * memory_bytes() if folder is None else shutil.disk_usage(folder).free
    if needed <= room:
        return
    message = (
        f"{num_chains:,} chains × {num_draws:,} draws need {_readable(needed)}, but there is room for "
        f"{_readable(room)} {'in memory' if folder is None else f'at {folder}'}. Keep fewer draws with a "
        "larger thin=, keep less of each with record=, or keep only statistics with stream=mcjax.Stream()."
    )
    if folder is None:
        raise MemoryError(f"{message} With checkpoint=, draws go to disk.")
    raise OSError(message)
