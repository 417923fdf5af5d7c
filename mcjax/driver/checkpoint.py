"""The checkpoint folder. docs/checkpoints.md specifies its format.

Draws are appended to .npy files, and the rest is written to a new .npz file. Neither counts until
the manifest is replaced, in one atomic step, so a crash at any moment leaves the last commit whole.
"""

import contextlib
import io
import json
import math
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mcjax.core.pytree import PyTree, named_leaves
from mcjax.driver import trees

FORMAT, VERSION = "mcjax-checkpoint", 1
_MANIFEST, _DRAFT = "manifest.json", "manifest.draft"
_HEADER_BYTES = 256
_IN_MEMORY_BYTES = 2**28  # larger draws come back memory-mapped


class CheckpointError(ValueError):
    """A checkpoint is corrupt, newer than this mcjax, in use, or from a different run."""


def _checksum(manifest: dict[str, Any]) -> int:
    content = {name: value for name, value in manifest.items() if name != "crc32"}
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def _header(array: dict[str, Any], num_draws: int) -> bytes:
    """A .npy header of fixed length, so that it can be rewritten as the file grows."""
    fields = {
        "descr": np.dtype(array["dtype"]).str,
        "fortran_order": False,
        "shape": (num_draws, *array["shape"]),
    }
    text = repr(fields).ljust(_HEADER_BYTES - 11) + "\n"
    return b"\x93NUMPY\x01\x00" + len(text).to_bytes(2, "little") + text.encode()


def _draw_bytes(array: dict[str, Any]) -> int:
    return math.prod(array["shape"]) * np.dtype(array["dtype"]).itemsize


def _write(path: Path, data: Any, offset: int = 0, *, truncate: bool = True) -> None:
    with open(path, "r+b" if path.exists() else "wb") as file:
        file.seek(offset)
        file.write(data)
        if truncate:
            file.truncate()
        file.flush()
        os.fsync(file.fileno())


class Checkpoint:
    """A folder's last commit, and the means to add to it. Nothing is written before `append` or `commit`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, but is {path!r}.")
        self.path = Path(path).expanduser()
        self.manifest: dict[str, Any] = {}
        self._draws: dict[str, Any] | None = None  # including appended draws that are not yet committed

    def refuse(
        self, reason: str, remedy: str = "Use another path, or delete it to start again."
    ) -> CheckpointError:
        return CheckpointError(f"Checkpoint {self.path} {reason}. It was left untouched. {remedy}")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder if need be, and keep other writers out."""
        if self.path.is_file():
            raise self.refuse("is a file, but a checkpoint is a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        if os.name != "posix":
            yield
            return
        import fcntl

        folder = os.open(self.path, os.O_RDONLY)
        try:
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise self.refuse("is in use by another run", "Wait for it, or use another path.") from None
            except OSError:
                pass  # some network file systems have no locks
            yield
        finally:
            os.close(folder)

    def read(self) -> PyTree:
        """Verify the last commit, and give its snapshot; None if nothing has been committed."""
        if self.path.is_file():
            raise self.refuse("is a file, but a checkpoint is a folder")
        if not (self.path / _MANIFEST).exists():
            if self.path.exists() and any(entry.name != _DRAFT for entry in self.path.iterdir()):
                raise self.refuse(f"is corrupt or no checkpoint: it holds files but no {_MANIFEST}")
            return None
        try:
            snapshot = self._read_commit()
            self._draws = self.manifest["draws"]
            for array in self._draws["arrays"] if self._draws else ():
                self._verify(array, self.num_draws)
            return snapshot
        except CheckpointError:
            raise
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise self.refuse(f"is corrupt ({type(error).__name__}: {error})") from error

    def _read_commit(self, attempts: int = 20) -> PyTree:
        """The manifest and its snapshot, which a run still under way may replace between the two reads."""
        self.manifest = self._read_manifest()
        try:
            return self._read_snapshot(self.manifest["snapshot"])
        except (FileNotFoundError, CheckpointError):
            if attempts == 0 or self._read_manifest() == self.manifest:
                raise
            return self._read_commit(attempts - 1)

    def _read_manifest(self) -> dict[str, Any]:
        manifest = json.loads((self.path / _MANIFEST).read_bytes())
        if manifest.get("format") != FORMAT:
            raise self.refuse("is not an mcjax checkpoint")
        if manifest["version"] > VERSION:
            reason = f"has format version {manifest['version']}, newer than this mcjax reads ({VERSION})"
            raise self.refuse(reason, "Upgrade mcjax.")
        if manifest["crc32"] != _checksum(manifest):
            raise self.refuse(f"is corrupt: {_MANIFEST} fails its checksum")
        return manifest

    def _file(self, entry: dict[str, Any]) -> Path:
        return self.path / Path(entry["file"]).name

    def _verify(self, array: dict[str, Any], num_draws: int) -> None:
        remaining, crc = num_draws * _draw_bytes(array), 0
        with open(self._file(array), "rb") as file:
            header = file.read(_HEADER_BYTES)
            while remaining and (piece := file.read(min(remaining, 2**24))):
                remaining, crc = remaining - len(piece), zlib.crc32(piece, crc)
        # After a crash the header may lag behind the manifest, and a run under way moves both on.
        latest = self._read_manifest()["draws"]["num_draws"]
        length = re.search(rb"'shape': \((\d+),", header)
        sound = length and int(length[1]) <= latest and header == _header(array, int(length[1]))
        if remaining or crc != array["crc32"] or not sound:
            raise self.refuse(f"is corrupt: {array['file']} is cut short or fails its checksum")

    def _read_snapshot(self, entry: dict[str, Any] | None) -> PyTree:
        if entry is None:
            return None
        content = self._file(entry).read_bytes()
        if zlib.crc32(content) != entry["crc32"]:
            raise self.refuse(f"is corrupt: {entry['file']} fails its checksum")
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            leaves = [archive[f"arr_{i}"].view(dtype) for i, dtype in enumerate(entry["dtypes"])]
        return trees.rebuild(entry["tree"], leaves)

    @property
    def num_draws(self) -> int:
        return self._draws["num_draws"] if self._draws else 0

    def draw_arrays(self) -> list[np.ndarray]:
        """Each stored leaf, as (chain, draw, ...)."""
        arrays = self._draws["arrays"] if self._draws else []
        mapped = self.num_draws * sum(map(_draw_bytes, arrays)) > _IN_MEMORY_BYTES

        def open_array(array: dict[str, Any]) -> np.ndarray:
            shape = (self.num_draws, *array["shape"])
            if not math.prod(shape):
                return np.empty(shape, array["dtype"]).swapaxes(0, 1)
            values = np.memmap(
                self._file(array), np.dtype(array["dtype"]), "r", _HEADER_BYTES, shape
            ).swapaxes(0, 1)
            return values if mapped else np.array(values, order="C")

        return [open_array(array) for array in arrays]

    def draws(self) -> PyTree:
        return trees.rebuild(self._draws["tree"], self.draw_arrays()) if self._draws else None

    def begin(self, run: dict[str, Any]) -> None:
        """Claim an empty folder for the run with these settings."""
        self._replace_manifest(
            {"format": FORMAT, "version": VERSION, "run": run, "draws": None, "snapshot": None}
        )

    def append(self, draws: PyTree) -> None:
        """Write more draws, each leaf (chain, draw, ...). They count from the next `commit`."""
        before = self._draws or self._create(draws)
        leaves, arrays = jax.tree.leaves(draws), []
        for array, leaf in zip(before["arrays"], leaves, strict=True):
            data = np.ascontiguousarray(leaf.swapaxes(0, 1)).reshape(-1).view(np.uint8).data
            _write(self._file(array), data, _HEADER_BYTES + before["num_draws"] * _draw_bytes(array))
            arrays.append(array | {"crc32": zlib.crc32(data, array["crc32"])})
        num_new = leaves[0].shape[1] if leaves else 0
        self._draws = before | {"arrays": arrays, "num_draws": before["num_draws"] + num_new}

    def _create(self, draws: PyTree) -> dict[str, Any]:
        arrays: list[dict[str, Any]] = []
        for name, leaf in named_leaves(draws).items():
            stem = re.sub(r"[^A-Za-z0-9_.-]", "_", name)[:100]
            if any(array["file"].lower() == f"{stem}.npy".lower() for array in arrays):
                stem += f"~{len(arrays)}"
            shape = [leaf.shape[0], *leaf.shape[2:]]
            arrays.append({"file": f"{stem}.npy", "dtype": leaf.dtype.name, "shape": shape, "crc32": 0})
            _write(self._file(arrays[-1]), _header(arrays[-1], 0))
        return {"tree": trees.describe(draws), "arrays": arrays, "num_draws": 0}

    def commit(self, snapshot: PyTree) -> None:
        """Make the appended draws count, together with a new snapshot."""
        leaves, buffer = [np.asarray(leaf) for leaf in jax.tree.leaves(snapshot)], io.BytesIO()
        np.savez(buffer, *leaves)
        content = buffer.getvalue()
        previous = self.manifest["snapshot"]
        entry = {
            "file": "snapshot-b.npz"
            if previous and previous["file"] == "snapshot-a.npz"
            else "snapshot-a.npz",
            "crc32": zlib.crc32(content),
            "dtypes": [leaf.dtype.name for leaf in leaves],
            "tree": trees.describe(snapshot),
        }
        _write(self._file(entry), content)
        self._replace_manifest(self.manifest | {"draws": self._draws, "snapshot": entry})
        self.update_headers()
        if previous:
            self._file(previous).unlink()

    def update_headers(self) -> None:
        """Let plain NumPy see the committed draws. A crash can leave a header behind, but never ahead."""
        for array in self._draws["arrays"] if self._draws else ():
            header = _header(array, self.manifest["draws"]["num_draws"])
            with open(self._file(array), "rb") as file:
                if file.read(_HEADER_BYTES) != header:
                    _write(self._file(array), header, truncate=False)

    def _replace_manifest(self, manifest: dict[str, Any]) -> None:
        manifest = manifest | {"crc32": _checksum(manifest)}
        _write(self.path / _DRAFT, json.dumps(manifest, indent=1).encode())
        os.replace(self.path / _DRAFT, self.path / _MANIFEST)
        self.manifest = manifest
        if os.name == "posix":  # make the rename survive a power cut
            folder = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
