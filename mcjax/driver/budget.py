"""Refusing, before any work, a run whose draws have nowhere to go."""

import math
import shutil
from pathlib import Path

from mcjax.core.machine import memory_bytes as memory_bytes


def _free_bytes(folder: Path) -> float:
    """Infinite on mounts that do not tell, or that report a size of zero."""
    try:
        usage = shutil.disk_usage(folder)
    except OSError:
        return math.inf
    return usage.free or (0 if usage.total else math.inf)


def _readable(num_bytes: float) -> str:
    return f"{num_bytes / 1e9:,.1f} GB" if num_bytes >= 1e8 else f"{num_bytes / 1e6:,.1f} MB"


def check_room(num_chains: int, num_draws: int, draw_bytes: int, folder: Path | None) -> None:
    """`draw_bytes` is the size of one draw of all chains. Draws go to `folder`, or else to memory."""
    needed = num_draws * draw_bytes
    room = 0.8 * memory_bytes() if folder is None else _free_bytes(folder)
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
