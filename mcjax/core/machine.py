"""What the machine lets this process use, under the limits of Docker, Kubernetes, Slurm or systemd."""

import contextlib
import functools
import math
import os
import time
from collections.abc import Iterator

_MEMBERSHIP, _CGROUPS = "/proc/self/cgroup", "/sys/fs/cgroup"


def _read(path: str) -> str:
    try:
        with open(path) as file:
            return file.read()
    except (OSError, ValueError):
        return ""


def _limit(text: str | None) -> float:
    """Systems write "no limit" as "max", -1, 0 or nothing at all."""
    return int(text) if text and text.strip().isdecimal() and int(text) else math.inf


def _groups(membership: str, controller: str) -> Iterator[str]:
    """The folders of this process's control groups and of all above them, in cgroup v2 and v1.

    A container may see its own group mounted as the root, so a folder that is missing is no error.
    """
    paths = {"": "", controller: ""}
    for line in membership.splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            paths[controllers] = paths[controllers and controller] = path
    for mount, path in paths.items():
        names = [_CGROUPS, *filter(None, [mount]), *filter(None, path.split("/"))]
        yield from ("/".join(names[:end]) for end in range(len(names), bool(mount), -1))


@functools.lru_cache(maxsize=1)
def _cpu_quota(membership: str, second: int) -> float:
    """In cores. It is asked for at every step of a warm-up, so it is read at most once a `second`."""
    quotas = [math.inf]
    for group in _groups(membership, "cpu"):
        fields = _read(f"{group}/cpu.max").split()
        quota, period, *_ = *(fields or [_read(f"{group}/cpu.cfs_{n}_us") for n in ("quota", "period")]), ""
        if _limit(period) < math.inf:
            quotas.append(_limit(quota) / _limit(period))
    return min(quotas)


def _slurm(name: str) -> float:
    """A cluster need not enforce its allocation with control groups."""
    return _limit(os.environ.get(f"SLURM_{name}"))


def num_cores() -> int:
    """The fewest that the affinity mask, a control group's quota, or Slurm allows."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = _cpu_quota(_read(_MEMBERSHIP), int(time.monotonic()))
    return math.ceil(min(allowed, quota, _slurm("CPUS_PER_TASK"), _slurm("CPUS_ON_NODE")))


def memory_bytes() -> float:
    """The least that the machine, a control group or Slurm allows; infinite where none tells."""
    cpus = _slurm("CPUS_ON_NODE") if _slurm("CPUS_ON_NODE") < math.inf else _slurm("CPUS_PER_TASK")
    limits = [2**20 * _slurm("MEM_PER_NODE"), 2**20 * _slurm("MEM_PER_CPU") * cpus]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(_limit(str(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))))
    for group in _groups(_read(_MEMBERSHIP), "memory"):
        limits += [_limit(_read(f"{group}/memory.{name}")) for name in ("max", "high", "limit_in_bytes")]
    return min(limits)
