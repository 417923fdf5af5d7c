"""Checkpoints on file systems that lack locks or syncs, or that deny access for a while."""

import builtins
import errno
import itertools
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import filelock
import numpy as np
import pytest

import mcjax
from mcjax.driver import budget, files
from mcjax.driver.checkpoint import Checkpoint

DRAWS = {"x": np.arange(24.0).reshape(2, 12)}
needs_flock = pytest.mark.skipif(os.name != "posix", reason="stands in for flock")


def write(path, start=0, stop=12):
    checkpoint = Checkpoint(path)
    with checkpoint.locked():
        if checkpoint.read() is None:
            checkpoint.begin({})
        for first in range(start, stop, 3):
            checkpoint.append({"x": DRAWS["x"][:, first : first + 3]})
            checkpoint.commit({"step": first + 3})


def assert_whole(path):
    checkpoint = Checkpoint(path)
    assert checkpoint.read() == {"step": 12}
    np.testing.assert_array_equal(checkpoint.draws()["x"], DRAWS["x"])
    np.testing.assert_array_equal(np.load(path / "x.npy").T, DRAWS["x"])
    assert not list(path.glob("*lock*"))


def failing(code):
    def fail(*arguments, **options):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(files, "_PAUSES", (0,) * 3)


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP, errno.ENOSYS])
def test_syncing_may_be_unsupported(tmp_path, monkeypatch, code):
    monkeypatch.setattr(os, "fsync", failing(code))
    write(tmp_path)
    assert_whole(tmp_path)


def test_data_that_did_not_reach_the_disk_are_not_committed(tmp_path, monkeypatch):
    write(tmp_path, 0, 6)
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(OSError):
        write(tmp_path, 6)
    assert Checkpoint(tmp_path).read() == {"step": 6}


@pytest.mark.parametrize(("owner", "name"), [(os, "replace"), (builtins, "open"), (Path, "read_bytes")])
def test_denied_access_is_tried_again_but_not_for_ever(tmp_path, monkeypatch, owner, name):
    real, calls = getattr(owner, name), itertools.count()
    deny = failing(errno.EACCES)
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, lambda *a, **k: (real if next(calls) % 3 == 2 else deny)(*a, **k))
        write(tmp_path, 0, 6)
        patch.setattr(owner, name, deny)
        with pytest.raises(PermissionError):
            write(tmp_path, 6)
    write(tmp_path, 6)
    assert_whole(tmp_path)


def test_files_that_cannot_be_removed_do_no_harm(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", failing(errno.EACCES))
        write(tmp_path, 0, 9)
    write(tmp_path, 9)
    assert_whole(tmp_path)


def test_a_file_of_draws_never_shrinks_since_it_may_be_mapped(tmp_path):
    write(tmp_path, 0, 3)
    with open(tmp_path / "x.npy", "ab") as file:
        file.write(b"left by a crash" * 100)
    size = (tmp_path / "x.npy").stat().st_size
    write(tmp_path, 3)
    assert (tmp_path / "x.npy").stat().st_size == size
    assert_whole(tmp_path)


def test_what_systems_leave_in_a_folder_is_not_foreign(tmp_path):
    for name in (".DS_Store", ".nfs0001", files.LOCK):
        (tmp_path / name).touch()
    write(tmp_path)
    assert_whole(tmp_path)


@pytest.fixture(params=[None, errno.ENOLCK, errno.ENOSYS])
def flock_error(request, monkeypatch):
    if request.param:
        monkeypatch.setattr("fcntl.flock", failing(request.param))
    return request.param


HOLD = """
import fcntl, pathlib, runpy, sys
def flock(*arguments): raise OSError(int(sys.argv[3]), "no locks")
if sys.argv[3] != "None": fcntl.flock = flock
with runpy.run_path(sys.argv[1])["locked"](pathlib.Path(sys.argv[2])):
    print("held", flush=True)
    sys.stdin.read()
"""


@needs_flock
def test_a_live_process_keeps_others_out_and_a_killed_one_does_not(tmp_path, flock_error):
    command = [sys.executable, "-c", HOLD, files.__file__, tmp_path, str(flock_error)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        try:
            assert holder.stdout.readline() == "held\n"
            with pytest.raises(mcjax.CheckpointError, match="in use"):
                write(tmp_path)
        finally:
            holder.kill()
    write(tmp_path)
    assert_whole(tmp_path)


@needs_flock
def test_the_lease_of_a_host_that_died_lapses(tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", failing(errno.ENOLCK))
    monkeypatch.setattr(files, "_LEASE_SECONDS", 1.0)
    with files.locked(tmp_path):
        (lease,) = tmp_path.glob("*.lease")
        marker = lease.read_bytes()
    lease.write_bytes(marker)  # nobody touches it now, though its process seems alive
    write(tmp_path)
    assert_whole(tmp_path)


def test_where_locks_lie_the_overtaken_run_stops(tmp_path, monkeypatch):
    for kind in ("FileLock", "SoftFileLease"):
        monkeypatch.setattr(filelock, kind, failing(errno.EPERM))
    write(tmp_path, 0, 3)
    slow = Checkpoint(tmp_path)
    slow.read()
    write(tmp_path, 3)
    for action in (lambda: slow.append({"x": np.zeros((2, 3))}), lambda: slow.commit({"step": 6})):
        with pytest.raises(mcjax.CheckpointError, match="in use"):
            action()
    assert_whole(tmp_path)


def test_a_mount_that_reports_no_size_is_not_full(tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=0, total=0))
    budget.check_room(1, 10, 8, tmp_path)
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=0, total=10**9))
    with pytest.raises(OSError, match="room"):
        budget.check_room(1, 10, 8, tmp_path)
