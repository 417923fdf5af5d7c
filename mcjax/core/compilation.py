"""Compiling programs, and remembering them between calls."""

import functools
import inspect
import threading
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks
from mcjax.core.machine import num_cores as num_cores
from mcjax.core.pytree import PyTree, Static, freeze, thaw

T = TypeVar("T")
_CAPACITY = 24
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "optax", "mcjax", "typing", "abc", "logging")
_programs: OrderedDict[Hashable, tuple[list[Any], Any]] = OrderedDict()
_lock = threading.Lock()


def cpu_options(*, cores_are_busy: bool, hurry: bool) -> dict[str, Any]:
    """XLA options for one program. They change its speed, and its results only by rounding.

    Args:
        cores_are_busy: every core has a tile, so splitting single operations among threads only adds waits.
        hurry: use XLA's older emitters, which compile a third sooner. They keep up in float64, but run
            float32 logarithms several times slower.
    """
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if cores_are_busy:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if hurry:
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}
    return options


def compile_with(options: dict[str, Any], lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile, leaving out the options that this version of XLA does not have."""
    try:
        return lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if f"'{name}'" not in str(error)}
        if known == options:
            raise
        return compile_with(known, lowered)


def abstract(tree: PyTree) -> PyTree:
    """Shapes and dtypes alone. Python numbers stay weakly typed, so they adapt to float32 positions."""

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        if hasattr(leaf, "columns"):
            raise TypeError(
                f"JAX cannot take a {type(leaf).__name__} as data. Pass a dict of its numeric columns, such "
                'as dict(frame[["x", "y"]]), or frame.to_numpy() for a matrix.'
            )
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(describe, tree)


def signature(tree: PyTree) -> Hashable:
    """All that a compiled program depends on in a pytree of arguments."""
    leaves, structure = jax.tree.flatten(abstract(tree))
    return structure, tuple(leaves), jnp.result_type(float)


def _read_from(value: Any) -> list[Any]:
    """What calling or reading an object may bring in: globals, closure cells, attributes and items."""
    if inspect.isfunction(value):
        codes = [value.__code__, *filter(inspect.iscode, value.__code__.co_consts)]
        found = [value.__globals__.get(name) for code in codes for name in code.co_names]
        return found + [cell.cell_contents for cell in value.__closure__ or () if cell != type(cell)()]
    if inspect.ismethod(value):
        return [value.__self__, value.__func__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, dict | list | tuple):
        return list(value.values() if isinstance(value, dict) else value) if len(value) <= 1000 else []
    if inspect.ismodule(value):
        return []
    attributes = getattr(value, "__dict__", {}).items()
    return [
        type(value),
        *(item for name, item in attributes if name == "__call__" or not name.startswith("__")),
    ]


def _captured(root: Any) -> list[Any]:
    """The objects within a few references of a function, and checksums of the mutable arrays among them."""
    found, level = [], [root]
    seen: set[int] = set()
    for _ in range(6):
        found += level
        following = []
        for value in level:
            owner = value if inspect.isfunction(value) or inspect.isclass(value) else type(value)
            package = str(owner.__module__).partition(".")[0]
            if id(value) in seen or len(seen) > 10_000:
                continue
            seen.add(id(value))
            if isinstance(value, np.ndarray) or (package == "pandas" and hasattr(type(value), "to_numpy")):
                array = np.ascontiguousarray(value)
                found.append(
                    _Checksum(
                        zlib.crc32(
                            repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
                        )
                    )
                )
            elif package not in _LIBRARIES and not (package == "builtins" and owner is value):
                following += _read_from(value)
        level = following
    return found


class _Checksum(int):
    """Compared by value, where every other captured object is compared by identity."""


def _tokens(environment: list[Any]) -> list[int]:
    return [value if isinstance(value, _Checksum) else id(value) for value in environment]


def _environment(tree: PyTree) -> list[Any]:
    found: list[Any] = []

    def visit(structure: Any) -> None:
        _, data = structure.node_data() or (None, None)
        if isinstance(data, Static):
            found.extend(_captured(data.value))
        elif callable(data):  # the function of a jax.tree_util.Partial
            found.extend(_captured(data))
        for child in structure.children():
            visit(child)

    visit(jax.tree.structure(tree))
    return found


def remembered(tree: PyTree, details: Hashable, build: Callable[[], T]) -> T:
    """`build()`, or its earlier result for the same signature and details.

    A program bakes in whatever its functions read from outside. If one of those names has since been
    bound to something else (`y = new_data` in a notebook), or an array has changed, it is built anew.
    """
    key = (signature(tree), details)
    with _lock:
        environment, program = _programs.pop(key, ([], None))
    current = _environment(tree)
    if program is None or _tokens(environment) != _tokens(current):
        program = build()
        current = _environment(tree)
    with _lock:
        _programs[key] = current, program
        while len(_programs) > _CAPACITY:
            _programs.popitem(last=False)
    return program


def is_staged(*arguments: Any) -> bool:
    """Whether a JAX transformation is under way, so that values cannot be read."""
    return checks.is_traced((arguments, jax.lax.full((), 0)))


def compiled(function: Callable[..., T], *arguments: Any, **settings: Any) -> T:
    """`function(*arguments, **settings)` as one program, reused while the shapes and functions stay.

    Arguments may hold functions and strings. Settings are static.
    """
    frozen = freeze(arguments)
    nested = is_staged(frozen)

    def call(frozen: PyTree) -> T:
        return function(*thaw(frozen), **settings)

    def build() -> Callable[..., T]:
        call.__name__ = getattr(function, "__name__", "call")
        program = jax.jit(call)
        # The options halve a filter's time, but only an outermost program can have them.
        if nested or checks.is_traced(jax.make_jaxpr(program)(frozen).consts):  # closures hold tracers too
            return program
        double = jax.dtypes.canonicalize_dtype(float) == "float64"
        hurry = double or jax.config.read("jax_disable_most_optimizations")
        options = cpu_options(cores_are_busy=False, hurry=hurry) if jax.default_backend() == "cpu" else {}
        return compile_with(options, program.lower(frozen))

    leaves = [] if nested else jax.tree.leaves(frozen)
    placement = tuple(leaf.sharding for leaf in leaves if getattr(leaf, "committed", False))
    with checks.traceable("A function that you passed"):
        return remembered(frozen, (function, *settings.items(), nested, placement), build)(frozen)
