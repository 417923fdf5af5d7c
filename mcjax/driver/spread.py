"""A routine compiled for a layout: for one device's chains and run on all parts, or for all the chains."""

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
from mcjax.core.compilation import Routine, abstract, compile_with, cpu_options, inputs_of, signature
from mcjax.core.pytree import PyTree
from mcjax.core.tracing import take_functions
from mcjax.driver import budget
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


def _likely_axes(tree: PyTree, num_chains: int) -> list[int | None]:
    """Each leaf's chain axis, going by its length. A wrong guess can cost time, but changes no result."""
    leading = (leaf.shape[:2] for leaf in jax.tree.leaves(abstract(tree)))
    return [shape.index(num_chains) if num_chains in shape else None for shape in leading]


def _mesh_of(array: Any) -> Any:
    sharding = getattr(array, "sharding", None)
    return sharding.mesh if isinstance(sharding, NamedSharding) and not sharding.mesh.empty else None


class Spread:
    """`function(shared, *arguments, **settings)` on the parts of a layout.

    Args:
        shared: the same for all chains. It may hold functions.
        arguments: the shapes of the other arguments, for one device's chains.
        in_axes, out_axes: the chain axis of each of those, and of each result; None where there is none.
            Any further results must be `Static`, and are found in `routine.shapes`. Without them, the
            function sees all the chains of a resident layout, and XLA shares out its work.
        donates: the results may take over the memory of the first of `arguments`.
    """

    def __init__(
        self,
        layout: Layout,
        function: Callable[..., tuple[Any, ...]],
        shared: PyTree,
        arguments: Sequence[PyTree],
        in_axes: Sequence[int | None] | None = None,
        out_axes: Sequence[int | None] | None = None,
        donates: bool = False,
        **settings: Any,
    ) -> None:
        with layout.context():
            self.layout, self.routine = layout, Routine(function, shared, *arguments, **settings)
        self._is_pooled = in_axes is None or out_axes is None
        if in_axes is None or out_axes is None:
            results = self.routine.shapes
            self.in_axes, self._out_axes = (_likely_axes(x, layout.part_size) for x in (arguments, results))
        else:
            results = self.routine.shapes[: len(out_axes)]
            self.in_axes, self._out_axes = _axes(arguments, in_axes), _axes(results, out_axes)
        self._structure = jax.tree.structure(results)
        self._num_donated = len(jax.tree.leaves(arguments[0])) * donates
        self._on_mesh = [x.sharding for x in self.routine.data if _mesh_of(x)]
        self.mesh = self._on_mesh[0].mesh if self._on_mesh else None
        self._compiling: tuple[concurrency.Needs, Future[Any]] | None = None

    @functools.cached_property
    def _data(self) -> list[Any]:
        return [x if _mesh_of(x) else self.layout.put(x, None) for x in self.routine.data]

    @property
    def free_axes(self) -> tuple[str, ...]:
        """Those of the data's mesh along which no data are split, if they are of one type."""
        assert self.mesh is not None
        used = jax.tree.leaves([tuple(sharding.spec) for sharding in self._on_mesh])
        kinds = dict(zip(self.mesh.axis_names, self.mesh.axis_types, strict=True))
        free = [axis for axis, count in self.mesh.shape.items() if count > 1 and axis not in used]
        return tuple(axis for axis in free if kinds[axis] == kinds[free[0]])

    def _lowered(self, jaxpr: Any) -> jax.stages.Lowered:
        layout, first = self.layout, len(jaxpr.in_avals) - len(self.in_axes)
        axes = [None] * first + self.in_axes
        function = self.routine.flat(concurrency.in_pieces(jaxpr) if layout.platform == "cpu" else jaxpr)
        shapes = list(map(self._whole, jaxpr.in_avals, axes))
        data = self.routine.data
        shapes[: len(data)] = (x if _mesh_of(x) else s for x, s in zip(data, shapes, strict=False))
        options: dict[str, Any] = {"donate_argnums": range(first, first + self._num_donated)}
        if layout.is_resident:
            options["out_shardings"] = list(map(layout.sharding, self._out_axes))
        if not self._is_pooled:
            function = layout.distribute(function, axes, self._out_axes)
        return jax.jit(function, keep_unused=self._num_donated > 0, **options).lower(*shapes)

    @property
    def _cores_are_busy(self) -> bool:
        return len(self.layout.spans) * len(self.layout.devices) >= self.layout.num_cores

    def start_compiling(self, hurry: bool) -> None:
        """Compile in another thread, unless that is done. For `hurry`, see `cpu_options`."""
        if self._compiling is not None:
            return
        layout, on_cpu = self.layout, self.layout.platform == "cpu"

        def build(jaxpr: Any) -> tuple[concurrency.Needs, Future[Any]]:
            needs = concurrency.needs(lowered := self._lowered(jaxpr))
            is_busy = self._cores_are_busy and not needs.runs_alone
            options = cpu_options(needs, cores_are_busy=is_busy, hurry=hurry)
            return needs, workers().submit(compile_with, options if on_cpu else {}, lowered)

        with layout.context():
            placement = layout.sharding(0), *self._on_mesh
            self._compiling = self.routine.derive((placement, self._cores_are_busy, hurry), build)

    def _whole(self, local: Any, axis: int | None) -> jax.ShapeDtypeStruct:
        factor = 1 if self._is_pooled else self.layout.part_size // self.layout.local_size
        shape = [n * factor if i == axis else n for i, n in enumerate(local.shape)]
        sharding = self.layout.sharding(axis)
        return jax.ShapeDtypeStruct(shape, local.dtype, weak_type=local.weak_type, sharding=sharding)

    @functools.cached_property
    def _executable(self) -> Callable[..., Any]:
        assert self._compiling is not None
        program = self._compiling[1].result()
        if self.layout.is_resident:
            budget.check_fits(program, self.layout.num_chains, self.layout.memory)
        return program

    def wait(self) -> Callable[..., Any]:
        return self._executable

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

    @property
    def may_run_ahead(self) -> bool:
        """Whether a call can be left running: a core is free, and the program bears a second thread."""
        self.wait()
        assert self._compiling is not None
        return not (self._cores_are_busy or self._compiling[0].runs_alone)

    def one_device(self) -> Layout | None:
        """A layout on the first device alone, if the program cannot run on several at once."""
        layout = self.layout
        if len(layout.devices) == 1 or jax.process_count() > 1 or self.mesh is not None:
            return None
        # Devices cannot be made to take turns, as tiles can. A GPU's own library calls need no turns.
        needs = self.routine.derive(
            ("needs", layout.sharding(0)), lambda jaxpr: concurrency.needs(self._lowered(jaxpr))
        )
        is_unsafe = needs.runs_alone if layout.platform == "cpu" else needs.calls_host
        return Layout(layout.devices[:1], layout.num_chains, layout.num_chains) if is_unsafe else None


class Pooled:
    """`function(shared, *arguments, **settings)` on all the chains of a resident layout.

    It is traced once for each form of its arguments, so `shared` must always hold the same functions.
    """

    def __init__(self, layout: Layout, function: Callable[..., Any], **settings: Any) -> None:
        self._layout, self._function, self._settings = layout, function, settings
        self._programs: dict[Any, Spread] = {}
        self._shared: tuple[Any, list[Any]] = None, []

    def __call__(self, shared: PyTree, *arguments: PyTree) -> Any:
        layout = self._layout
        if (form := signature((take_functions(shared)[0], arguments))) not in self._programs:
            self._programs[form] = Spread(layout, self._function, shared, arguments, **self._settings)
            self._programs[form].start_compiling(hurry=False)
        if shared is not self._shared[0]:
            self._shared = shared, layout.put(inputs_of(shared), None)
        program = self._programs[form]
        placed = list(map(layout.put, jax.tree.leaves(arguments), program.in_axes))
        program.wait()
        layout.meet()
        return program(self._shared[1], placed)
