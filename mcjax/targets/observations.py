"""Checks of the data and the priors that the models are given."""

from typing import Any

import jax
import numpy as np

from mcjax.core import checks
from mcjax.core.positions import require_real
from mcjax.core.pytree import settle


def as_data(name: str, values: Any, ndim: int = 1) -> Any:
    """A finite array that is not empty."""
    if not checks.is_traced(values):
        values = values if isinstance(values, jax.Array) else np.asarray(values)
        require_real(name, values, " Convert it with .astype(float).")
        values = np.asarray(values)
        values = checks.number(name, values * 1 if values.dtype == bool else values, np.isfinite, "real")
    if np.ndim(values) != ndim or not np.size(values):
        what = "vector" if ndim == 1 else "matrix"
        raise ValueError(f"{name} must be a {what} that is not empty, but has shape {np.shape(values)}.")
    return values * 1.0


def as_counts(name: str, values: Any) -> Any:
    return checks.number(
        name, as_data(name, values), lambda n: (n >= 0) & (n % 1 == 0), "a whole number from 0 up"
    )


def settle_positive(model: Any, *names: str) -> None:
    settle(model, **{name: checks.positive(name, getattr(model, name)) for name in names})


def settle_real(model: Any, *names: str) -> None:
    settle(model, **{name: checks.number(name, getattr(model, name), np.isfinite, "real") for name in names})


def settle_regression(model: Any) -> None:
    """Check the `features` and the binary `labels` of a model."""
    features, labels = as_data("features", model.features, ndim=2), as_data("labels", model.labels)
    if len(labels) != len(features):
        raise ValueError(
            f"features must have a row for each label, but labels has {len(labels)} entries and features "
            f"has {len(features)} rows."
        )
    settle(model, features=features, labels=checks.number("labels", labels, lambda y: y * y == y, "0 or 1"))


def bound(method: Any) -> Any:
    """A model's method as a pytree: a kernel holds the data as leaves, and new data need no compiling."""
    return jax.tree_util.Partial(method.__func__, method.__self__)
