"""One kernel with other settings for each coordinate of a sweep, or each level of a ladder."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mcjax.core import checks
from mcjax.core.positions import as_arrays
from mcjax.core.tunable import Settings, replaced, setting


def _full_path(node: Any, path: str) -> str:
    """The path, with the steps into any `Block`, `Repeat` and the like written out."""
    name, _, rest = path.partition(".")
    if setting(node, name) is None:
        if not hasattr(node, "kernel"):
            raise ValueError(
                f"settings names {name!r}, which {type(node).__name__} does not have. Name a field of the "
                "kernel, such as 'step_size', or a path to one, such as 'kernels.0.step_size'."
            )
        name, rest = "kernel", path
    if dataclasses.is_dataclass(node) and any(
        f.name == name and f.metadata.get("static") for f in dataclasses.fields(node)
    ):
        raise ValueError(f"settings names {name!r}, which shapes the compiled program and cannot vary.")
    return f"{name}.{_full_path(setting(node, name), rest)}" if rest else name


def as_settings(kernel: Any, settings: Any) -> Settings:
    """Settings as arrays, whose extreme rows have passed the kernel's own checks."""
    if settings is None:
        return {}
    if not isinstance(settings, Mapping) or not all(isinstance(path, str) for path in settings):
        raise TypeError(f"settings must be a dict such as {{'step_size': [...]}}, but is {settings!r}.")
    settings = {
        _full_path(kernel, path): as_arrays(values, f"settings[{path!r}]")
        for path, values in settings.items()
    }
    for path, values in settings.items():
        if isinstance(values, np.ndarray | jax.Array) and values.ndim and not checks.is_traced(values):
            if path.rpartition(".")[2] == "metric":
                raise TypeError("settings['metric'] must be a stack of mcjax.Metric, as jax.vmap makes one.")
            rows = np.asarray(values)
            flat = rows.reshape(len(rows), -1)
            for index in (flat.min(1).argmin(), flat.max(1).argmax()):
                replaced(kernel, path, rows[index], dataclasses.replace)
    return settings


def check_rows(settings: Settings, count: int, what: str) -> None:
    for path, values in settings.items():
        for shape in map(np.shape, jax.tree.leaves(values)):
            if shape[:1] != (count,):
                raise ValueError(
                    f"settings[{path!r}] must have one row for each of the {count} {what}, but has "
                    f"shape {shape}."
                )
