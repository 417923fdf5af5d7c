"""Argument checks. Each names the argument and the remedy, and lets traced values pass."""

import contextlib
import inspect
import numbers
import os
import re
import traceback
import types
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core.pytree import PyTree, is_key

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_SIZES = (
    "A size must not be traced: bind it with functools.partial or a closure, or in a mcjax.static() field."
)
_PYTREES = "A kernel, state or info must be a pytree: a NamedTuple, a dict, or under @mcjax.pytree_dataclass."
_PANDAS = "JAX cannot compute with pandas objects. Convert each column with .to_numpy()."


class SamplingWarning(UserWarning):
    """A computation finished, but its results may not be trustworthy."""


def is_in_package(code: types.CodeType) -> bool:
    return code.co_filename.startswith(_PACKAGE)


def warn(message: str) -> None:
    """Issue a `SamplingWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and is_in_package(frame.f_code):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SamplingWarning, stacklevel=level)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf has no value yet, as under `jit`, `grad` or `vmap`, and so cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def number(
    name: str, value: Any, holds: Callable[[Any], Any] | None = None, requirement: str = "real"
) -> Any:
    """A finite number or array for which `holds` is true; `requirement` says that in words.

    Scalars come back as Python floats, so that 1, 1.0 and `np.float32(1)` share one compiled program.
    """
    if any(map(is_key, jax.tree.leaves(value))):
        raise TypeError(f"{name} must be a number, but is a random key. Check the argument order.")
    if is_traced(value):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "iu" and not jnp.issubdtype(array.dtype, jnp.floating):
        kind = "a real number" if holds is None else f"a number {requirement}"
        raise TypeError(f"{name} must be {kind}, but is {value!r}.")
    if not np.all(np.isfinite(array) & (holds is None or holds(array))):
        raise ValueError(f"{name} must be finite and {requirement}, but is {value}.")
    return float(array) if array.ndim == 0 else array.astype(float)


def positive(name: str, value: Any) -> Any:
    """A finite number or array above 0, with a scalar as a Python float."""
    return number(name, value, lambda x: x > 0, "greater than 0")


def probability(name: str, value: Any) -> Any:
    return number(name, value, lambda x: (x > 0) & (x < 1), "strictly between 0 and 1")


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number known before compilation, such as a size. 1e6 is accepted."""
    if is_traced(value):
        raise TypeError(f"{name} sets a size, so it cannot be traced. Pass a Python int (static under jit).")
    item = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(item, bool) or not isinstance(item, numbers.Real) or not float(item).is_integer():
        raise TypeError(f"{name} must be a whole number, but is {value!r}.")
    if item < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}.")
    return int(item) if isinstance(item, numbers.Integral) else int(float(item))


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    """The value, which must be one of the options."""
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, but is {value!r}.")
    return value


def function(name: str, value: Any) -> Any:
    """The value, which must be callable."""
    if not callable(value):
        is_model = any(base.__module__.startswith("pymc.model") for base in type(value).__mro__)
        remedy = "Wrap it in mcjax.interop.PyMCModel." if is_model else "Check the argument order."
        raise TypeError(f"{name} must be a function, but is {type(value).__name__}. {remedy}")
    return value


def takes(function: Any, count: int) -> bool:
    """Whether it can be called with this many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        pass
    return True


def single(name: str, value: Any) -> None:
    """For `init`: a kernel may hold an array of settings on its way into `vmap`, but runs with one."""
    if np.ndim(value):
        raise ValueError(
            f"{name} must be one number, but has shape {np.shape(value)}. For a scale per coordinate "
            "use metric=; to compare several values, jax.vmap over the kernel."
        )


@contextlib.contextmanager
def traceable(name: str, arguments: str = "") -> Iterator[None]:
    """Explain the errors of a user's function that needs concrete values, or other `arguments`."""
    try:
        yield
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.NonConcreteBooleanIndexError,
    ) as error:
        raise TypeError(
            f"{name} is not traceable by JAX. Write it with jax.numpy in place of numpy, scipy or math, "
            "with jnp.where in place of `if` on values, and with pandas data as .to_numpy(). "
            + "Or wrap it as it is in mcjax.interop.BlackBox. " * (name == "logdensity")
            + f"JAX said: {str(error).splitlines()[0]}"
        ) from error
    except NotImplementedError as error:
        if "vmap_method" not in str(error):
            raise
        raise TypeError(
            f"{name} uses jax.pure_callback, and mcjax calls it for many chains at once. Give the callback "
            'vmap_method="sequential", or "expand_dims" if it takes a leading axis itself.'
        ) from error
    except AssertionError as error:  # NumPyro's, without a message, at a site that has no value
        modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__))
        if name == "logdensity" and "numpyro.primitives" in modules:
            error.add_note("If logdensity is a NumPyro model, wrap it in mcjax.interop.NumPyroModel.")
        raise
    except (TypeError, IndexError) as error:
        # The fault may lie deeper in the user's code, so the error stays as it is and gains a note.
        notes = getattr(error, "__notes__", ())
        if arguments and re.search("positional argument|string index|PRNG key|not subscriptable", str(error)):
            error.add_note(f"mcjax calls {name}({arguments}). Check the number and order of its arguments.")
        elif re.search("not a valid JAX type|as an abstract array", str(error)) and _PYTREES not in notes:
            error.add_note(_PYTREES)
        elif "concrete values" in str(error) and _SIZES not in notes:
            error.add_note(_SIZES)
        elif re.search(r"pandas\.|dtype: \w+$", str(error)) and _PANDAS not in notes:
            error.add_note(_PANDAS)
        raise


def log_value(name: str, value: Any) -> jax.Array:
    """What a log density returned, as a real floating scalar."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic | numbers.Real):
        raise TypeError(f"{name} must return one real scalar, but returned {type(value).__name__}.")
    if is_key(value):
        raise TypeError(f"{name} must return one real scalar, but returned a random key.")
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "OSUMm":
        raise TypeError(f"{name} must return one real scalar, but returned {value!r}.")
    array = jnp.asarray(value)
    if array.shape:
        raise ValueError(
            f"{name} must return a scalar, but returned shape {array.shape}. Add its terms up with .sum()."
        )
    if jnp.issubdtype(array.dtype, jnp.complexfloating) or array.dtype == bool:
        raise TypeError(f"{name} must return a real scalar, but returned {array.dtype}.")
    return jnp.asarray(
        array, array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else jnp.result_type(float)
    )


def list_some(indices: Any, limit: int = 8) -> str:
    """Indices for a message: all of them, or the first few and how many more."""
    shown = ", ".join(str(index) for index in indices[:limit])
    return shown if len(indices) <= limit else f"{shown} and {len(indices) - limit:,} more"
