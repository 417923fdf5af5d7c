"""One compiled program for each call of the family, reused while the shapes and functions stay."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from mcjax.core import checks
from mcjax.driver.compilation import compile_with, cpu_options, remembered

T = TypeVar("T")


def compiled(function: Callable[..., T], *arguments: Any, **settings: Any) -> T:
    """`function(*arguments, **settings)` under `jit`. The settings are static."""

    def build() -> Callable[..., T]:
        program = jax.jit(lambda *arguments: function(*arguments, **settings))
        if nested or checks.is_traced(
            jax.make_jaxpr(program)(*arguments).consts
        ):  # closures hold tracers too
            return program
        double = jax.dtypes.canonicalize_dtype(float) == "float64"
        options = cpu_options(cores_are_busy=False, hurry=double) if jax.default_backend() == "cpu" else {}
        return compile_with(options, program.lower(*arguments))

    # The driver's compiler options halve a filter's time, but only an outermost program can have them.
    nested = checks.is_traced(arguments)
    leaves = [] if nested else jax.tree.leaves(arguments)
    placement = tuple(leaf.sharding for leaf in leaves if getattr(leaf, "committed", False))
    return remembered(arguments, (function, *settings.items(), nested, placement), build)(*arguments)
