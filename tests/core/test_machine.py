import math
import os

import pytest

from mcjax.core import machine

GB = 2**30


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine of 48 cores and 100 GiB, with these control groups and Slurm variables."""

    def build(membership, files, **slurm):
        for name, text in ({"membership": membership} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        for name, value in slurm.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))
        machine._cpu_quota.cache_clear()
        return machine.num_cores(), machine.memory_bytes() / GB

    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(machine, "_MEMBERSHIP", str(tmp_path / "membership"))
    monkeypatch.setattr(machine, "_CGROUPS", str(tmp_path))
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(48), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 100, "SC_PAGE_SIZE": GB}.get, raising=False)
    yield build
    machine._cpu_quota.cache_clear()


V1 = "5:memory:/slurm/job\n4:cpuset:/other\n3:cpu,cpuacct:/slurm/job\n0::/"
CASES = {
    "no groups": ("", {}, (48, 100)),
    "v2, no limit": ("0::/a", {"a/cpu.max": "max 100000", "a/memory.max": "max"}, (48, 100)),
    "v2, a container": ("0::/", {"cpu.max": "150000 100000", "memory.max": 2 * GB}, (2, 2)),
    "v2, under a core": ("0::/", {"cpu.max": "1000 100000", "memory.high": GB}, (1, 1)),
    "v2, more than there is": ("0::/", {"cpu.max": "6400000 100000", "memory.max": 200 * GB}, (48, 100)),
    "v2, tighter above": (
        "0::/pods/a:b/task",
        {
            "pods/a:b/task/cpu.max": "800000 100000",
            "pods/a:b/cpu.max": "150000 50000",
            "pods/a:b/task/memory.max": "max",
            "pods/memory.max": 4 * GB,
            "pods/neighbour/memory.max": GB,
        },
        (3, 4),
    ),
    "v1, a job": (
        V1,
        {
            "cpu,cpuacct/slurm/job/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/slurm/job/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/slurm/cpu.cfs_quota_us": 500000,
            "cpu,cpuacct/slurm/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job/memory.limit_in_bytes": 3 * GB,
            "memory/other/memory.limit_in_bytes": GB,
        },
        (5, 3),
    ),
    "v1, its group mounted as the root": (
        V1,
        {"cpu/cpu.cfs_quota_us": 200000, "cpu/cpu.cfs_period_us": 100000, "memory/memory.limit_in_bytes": GB},
        (2, 1),
    ),
    "nonsense": ("what\n0::/", {"cpu.max": "7", "memory.max": "lots"}, (48, 100)),
}


@pytest.mark.parametrize("case", CASES)
def test_control_groups_limit_cores_and_memory(system, case):
    membership, files, expected = CASES[case]
    assert system(membership, files) == expected


@pytest.mark.parametrize(
    ("slurm", "expected"),
    [
        ({"CPUS_PER_TASK": 4, "CPUS_ON_NODE": 8, "MEM_PER_CPU": 512}, (4, 4)),
        ({"CPUS_PER_TASK": 4, "MEM_PER_CPU": 512}, (4, 2)),
        ({"CPUS_ON_NODE": 6, "MEM_PER_NODE": 3072}, (6, 3)),
        ({"CPUS_PER_TASK": "", "MEM_PER_NODE": 0}, (48, 100)),
    ],
)
def test_slurms_allocation_counts_without_control_groups(system, slurm, expected):
    assert system("", {}, **slurm) == expected


def test_a_system_that_tells_nothing(system, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr(os, "cpu_count", lambda: None)
    assert system("", {}) == (1, math.inf)
