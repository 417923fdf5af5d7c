"""Compiling the driver's programs, and remembering them between calls."""

import functools
import inspect
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from mcjax.core.pytree import PyTree, Static

T = TypeVar("T")
_CAPACITY = 24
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
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(describe, tree)


def signature(tree: PyTree) -> Hashable:
    """All that a compiled program depends on in a pytree of arguments."""
    leaves, structure = jax.tree.flatten(abstract(tree))
    return structure, tuple(leaves), jnp.result_type(float)


def _captured(value: Any, depth: int = 3) -> list[Any]:
    """The objects that a function reads from outside: globals, closure cells and attributes."""
    if inspect.isfunction(value):
        codes = [value.__code__, *filter(inspect.iscode, value.__code__.co_consts)]
        found = [value.__globals__.get(name) for code in codes for name in code.co_names]
        found += [cell.cell_contents for cell in value.__closure__ or () if cell != type(cell)()]
    elif inspect.ismethod(value):
        found = [value.__self__, value.__func__]
    elif isinstance(value, functools.partial):
        found = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, dict):
        found = list(value.values()) if len(value) <= 100 else []
    elif inspect.ismodule(value) or inspect.isclass(value) or isinstance(value, jax.Array):
        found = []
    else:
        found = list(getattr(value, "__dict__", {}).values())
    return found + [deeper for item in found if depth > 1 for deeper in _captured(item, depth - 1)]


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
    bound to something else (`y = new_data` in a notebook), the program is built anew.
    """
    key = (signature(tree), details)
    with _lock:
        environment, program = _programs.pop(key, ([], None))
    current = _environment(tree)
    if program is None or list(map(id, environment)) != list(map(id, current)):
        program = build()
        current = _environment(tree)
    with _lock:
        _programs[key] = current, program
        while len(_programs) > _CAPACITY:
            _programs.popitem(last=False)
    return program
