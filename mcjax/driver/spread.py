"""A routine for one device's chains, compiled for a layout and run on all its parts."""

import contextlib
import functools
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding
from threadpoolctl import ThreadpoolController

from mcjax.core import concurrency
from mcjax.core.compilation import Routine, compile_with, cpu_options
from mcjax.core.pytree import PyTree
from mcjax.driver.layout import Layout, workers

T = TypeVar("T")


def blas() -> ThreadpoolController:
    """The BLAS libraries that are loaded. SciPy's comes with the first program that calls LAPACK."""
    return _libraries("scipy.linalg" in sys.modules)


@functools.cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _axes(trees: Sequence[PyTree], axes: Sequence[int | None]) -> list[int | None]:
    return [axis for tree, axis in zip(trees, axes, strict=True) for _ in jax.tree.leaves(tree)]


def _mesh_of(array: Any) -> Any:
    sharding = getattr(array, "sharding", None)
    return sharding.mesh if isinstance(sharding, NamedSharding) and not sharding.mesh.empty else None


class Spread:
    """`function(shared, *arguments, **settings)` on the parts of a layout.

    Args:
        shared: the same for all chains. It may hold functions.
        arguments: the shapes of the other arguments, for one device's chains.
        in_axes, out_axes: the chain axis of each of those, and of each result; None where there is none.
            Any further results must be `Static`, and are found in `routine.shapes`.
    """

    def __init__(
        self,
        layout: Layout,
        function: Callable[..., tuple[Any, ...]],
        shared: PyTree,
        arguments: Sequence[PyTree],
        in_axes: Sequence[int | None],
        out_axes: Sequence[int | None],
        **settings: Any,
    ) -> None:
        with layout.context():
            self.layout, self.routine = layout, Routine(function, shared, *arguments, **settings)
        results = self.routine.shapes[: len(out_axes)]
        self._structure = jax.tree.structure(results)
        self._in_axes, self._out_axes = _axes(arguments, in_axes), _axes(results, out_axes)
        self._data = [x if _mesh_of(x) else layout.put(x, None) for x in self.routine.data]
        self.mesh = next(filter(None, map(_mesh_of, self.routine.data)), None)
        self._compiling: tuple[concurrency.Needs, Future[Any]] | None = None

    def start_compiling(self, hurry: bool) -> concurrency.Needs:
        """Compile in another thread, unless that is done. For `hurry`, see `cpu_options`."""
        if self._compiling is not None:
            return self._compiling[0]
        layout, on_cpu = self.layout, self.layout.platform == "cpu"
        cores_are_busy = len(layout.spans) * len(layout.devices) >= layout.num_cores

        def build(jaxpr: Any) -> tuple[concurrency.Needs, Future[Any]]:
            axes = [None] * (len(jaxpr.in_avals) - len(self._in_axes)) + self._in_axes
            function = self.routine.flat(concurrency.in_pieces(jaxpr) if on_cpu else jaxpr)
            shapes = list(map(self._whole, jaxpr.in_avals, axes))
            shapes[: len(self._data)] = (
                x if _mesh_of(x) else s for x, s in zip(self._data, shapes, strict=False)
            )
            lowered = jax.jit(layout.distribute(function, axes, self._out_axes)).lower(*shapes)
            needs = concurrency.needs(lowered)
            options = cpu_options(needs, cores_are_busy=cores_are_busy and not needs.runs_alone, hurry=hurry)
            return needs, workers().submit(compile_with, options if on_cpu else {}, lowered)

        placement = layout.sharding(0), *(x.sharding for x in self._data if _mesh_of(x))
        with layout.context():
            self._compiling = self.routine.derive((placement, cores_are_busy, hurry), build)
        return self._compiling[0]

    def _whole(self, local: Any, axis: int | None) -> jax.ShapeDtypeStruct:
        shape = [
            n * self.layout.part_size // self.layout.local_size if i == axis else n
            for i, n in enumerate(local.shape)
        ]
        sharding = self.layout.sharding(axis)
        return jax.ShapeDtypeStruct(shape, local.dtype, weak_type=local.weak_type, sharding=sharding)

    def wait(self) -> Callable[..., Any]:
        assert self._compiling is not None
        return self._compiling[1].result()

    def __call__(self, shared: list[Any], *arguments: PyTree) -> Any:
        """The results for one part. `shared` is `inputs_of` that argument, placed by the layout."""
        with self.layout.context():
            return jax.tree.unflatten(
                self._structure, self.wait()(*self._data, *shared, *jax.tree.leaves(arguments))
            )

    def each(self, work: Callable[[int], T]) -> list[T]:
        """`work(part number)` for every part: side by side if the program bears it. `work` must wait."""
        self.wait()
        assert self._compiling is not None
        needs, num_parts = self._compiling[0], len(self.layout.spans)
        if needs.runs_alone or num_parts == 1:
            return list(map(work, range(num_parts)))
        # The tiles have the cores already, and LAPACK's own threads would spin on them.
        with blas().limit(limits=1) if needs.uses_lapack else contextlib.nullcontext():
            return self.layout.each(work)

    def one_device(self, hurry: bool) -> Layout | None:
        """A layout on the first device alone, if the program cannot run on several at once."""
        layout = self.layout
        if len(layout.devices) == 1 or jax.process_count() > 1 or self.mesh is not None:
            return None
        # Devices cannot be made to take turns, as tiles can. A GPU's own library calls need no turns.
        needs = self.start_compiling(hurry)
        is_unsafe = needs.runs_alone if layout.platform == "cpu" else needs.calls_host
        return Layout(layout.devices[:1], layout.num_chains, layout.num_chains) if is_unsafe else None
