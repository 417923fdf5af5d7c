"""One kernel with other settings for each coordinate of a sweep, or each level of a ladder."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import evolve

Settings = dict[str, Any]


def _child(node: Any, name: str) -> Any:
    if type(node) is tuple:
        return node[int(name)] if name.isdigit() and int(name) < len(node) else None
    return getattr(node, name, None)


def _full_path(node: Any, path: str) -> str:
    """The path, with the steps into any `Block`, `Repeat` and the like written out."""
    name, _, rest = path.partition(".")
    if _child(node, name) is None:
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
    return f"{name}.{_full_path(_child(node, name), rest)}" if rest else name


def _replace(node: Any, path: list[str], value: Any, rebuild: Callable[..., Any]) -> Any:
    if not path:
        return value
    name, *rest = path
    value = _replace(_child(node, name), rest, value, rebuild)
    if type(node) is tuple:
        return (*node[: int(name)], value, *node[int(name) + 1 :])
    if hasattr(node, "_replace"):
        return node._replace(**{name: value})
    return (rebuild if dataclasses.is_dataclass(node) and not rest else evolve)(node, **{name: value})


def member(kernel: Any, settings: Settings, index: Any) -> Any:
    """The kernel with row `index` of each setting."""
    for path, values in settings.items():
        row = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], values)
        kernel = _replace(kernel, path.split("."), row, evolve)
    return kernel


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
                _replace(kernel, path.split("."), rows[index], dataclasses.replace)
    return settings


def check_rows(settings: Settings, count: int, what: str) -> None:
    for path, values in settings.items():
        for shape in map(np.shape, jax.tree.leaves(values)):
            if shape[:1] != (count,):
                raise ValueError(
                    f"settings[{path!r}] must have one row for each of the {count} {what}, but has "
                    f"shape {shape}."
                )
