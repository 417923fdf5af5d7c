"""Writing and locking files on local disks, network shares and Windows alike."""

import contextlib
import errno
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import filelock

T = TypeVar("T")
LOCK = "mcjax.lock"
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 1, 2)  # seconds; a virus scanner holds a file for a few
_LEASE_SECONDS = 20.0
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


class InUse(Exception):
    """Another run holds the folder's lock."""


def patiently(action: Callable[..., T], *arguments: Any) -> T:
    """Windows and SMB deny access to a file while another program has it open, and NFS handles go stale."""
    for pause in _PAUSES:
        try:
            return action(*arguments)
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno not in (errno.EBUSY, errno.ESTALE):
                raise
        time.sleep(pause)
    return action(*arguments)


def reader(path: Path) -> BinaryIO:
    return patiently(lambda: open(path, "rb"))


def write(path: Path, data: Any, offset: int = 0, *, truncate: bool = True) -> None:
    """Put `data` on the disk: as the whole file, or without `truncate`, at `offset` in one that exists.

    A file of draws is never shortened, which Windows refuses while it is memory-mapped.
    """

    def attempt() -> None:
        with open(path, "wb" if truncate else "r+b") as file:
            file.seek(offset)
            file.write(data)
            file.flush()
            try:
                os.fsync(file.fileno())
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise

    patiently(attempt)


def replace(source: Path, target: Path) -> None:
    """Rename in one atomic step, which survives a power cut where folders can be synced."""
    patiently(os.replace, source, target)
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def discard(path: Path) -> None:
    """Remove a file that does no harm if it stays."""
    with contextlib.suppress(OSError):
        path.unlink()


def is_incidental(name: str) -> bool:
    """Whether a file of this name is a lock, or one that systems leave in folders unasked."""
    others = (".nfs", ".smb", ".fuse_hidden", "._", ".DS_Store", "Thumbs.db", "desktop.ini", "lost+found")
    return name.startswith((LOCK, *others))


def _system_lock(folder: Path, held: contextlib.ExitStack) -> None:
    """The system drops it when its process ends, however that happens."""
    held.enter_context(filelock.FileLock(folder / LOCK, timeout=0.2, fallback_to_soft=False))
    held.callback(discard, folder / LOCK)  # while still held; filelock refuses a file that was unlinked


def _lease(folder: Path, held: contextlib.ExitStack) -> None:
    """A file that its holder keeps touching, for file systems without locks.

    It is taken over at once from a dead process of this host, and otherwise once it has been seen to lapse.
    """
    path = folder / f"{LOCK}.lease"
    lease = filelock.SoftFileLease(
        path, lease_duration=_LEASE_SECONDS, heartbeat_interval=_LEASE_SECONDS / 20
    )

    def last_touch() -> int | None:
        try:
            with open(path, "rb") as file:  # opening makes NFS ask the server
                return os.fstat(file.fileno()).st_mtime_ns
        except FileNotFoundError:
            return None

    first = last_touch()
    held.enter_context(
        lease.acquire(timeout=1.5 * _LEASE_SECONDS, cancel_check=lambda: last_touch() not in (first, None))
    )


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other writers out by the best means that works here. A folder that is read-only needs none."""
    with contextlib.ExitStack() as held:
        for acquire in (_system_lock, _lease):
            try:
                acquire(folder, held)
                break
            except filelock.Timeout:
                raise InUse from None
            except PermissionError:
                continue  # the folder is read-only, or the lock file is another user's
            except OSError:
                discard(folder / LOCK)
        yield
