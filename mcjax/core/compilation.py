"""The one way to compile: trace the user's code at each call, and reuse any program that computes the same.

A remembered program holds no function and no data of the user's. What the functions close over goes in as
arguments.
"""

import dataclasses
import itertools
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from mcjax.core import checks, concurrency, jaxprs, tracing
from mcjax.core.machine import num_cores as num_cores
from mcjax.core.pytree import PyTree, freeze, thaw

T = TypeVar("T")
_CAPACITY = 64


@dataclasses.dataclass(eq=False)
class _Program:
    """What is remembered of a traced computation."""

    context: int
    key: Any
    answers: dict[tracing.Question, Any] = dataclasses.field(default_factory=dict)
    """What the functions must answer for the key to be enough; see `tracing`."""
    places: list[Any] = dataclasses.field(default_factory=list)
    shapes: PyTree = None
    derived: dict[Hashable, Any] = dataclasses.field(default_factory=dict)


_programs: list[_Program] = []  # the last used comes last
_lock = threading.RLock()
_contexts = itertools.count()


@jax.tree_util.register_static
class _Context:
    """Lives in JAX's caches alone, so that `jax.clear_caches` ends it and its programs."""

    def __init__(self) -> None:
        self.number = next(_contexts)
        weakref.finalize(self, _forget, self.number).atexit = False


@jax.jit
def _context() -> _Context:
    """A new one for each state of the settings under which `jax.jit` would trace again."""
    return _Context()


def _forget(context: int) -> None:
    with _lock:
        _programs[:] = [program for program in list(_programs) if program.context != context]


def _keep(program: _Program) -> _Program:
    with _lock:
        _programs[:] = [*(other for other in list(_programs) if other is not program), program][-_CAPACITY:]
    return program


def _find(context: int, key: Any, functions: tracing.Functions) -> _Program | None:
    for program in _programs[::-1]:
        try:
            if (program.context, program.key) == (context, key) and all(
                functions.answer(question) == answer for question, answer in program.answers.items()
            ):
                return _keep(program)
        except Exception:  # Another's objects may refuse to be compared, or these functions to be so called.
            continue
    return None


def abstract(tree: PyTree) -> PyTree:
    """Shapes and dtypes alone. Python numbers stay weakly typed, so they adapt to float32 positions."""

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        if hasattr(leaf, "columns"):
            raise TypeError(
                f"JAX cannot take a {type(leaf).__name__} as data. Pass a dict of its numeric columns, such "
                'as dict(frame[["x", "y"]]), or frame.to_numpy() for a matrix.'
            )
        return tracing.shape_of(leaf)

    return jax.tree.map(describe, tree)


def signature(tree: PyTree) -> Hashable:
    """The structure, shapes and dtypes of a pytree."""
    leaves, structure = jax.tree.flatten(abstract(tree))
    return structure, tuple(leaves)


def is_staged(*arguments: Any) -> bool:
    """Whether a JAX transformation is under way, so that values cannot be read."""
    with jax.transfer_guard_host_to_device("allow"):
        return checks.is_traced((arguments, jax.device_put(0)))


def inputs_of(arguments: PyTree) -> list[Any]:
    """The leaves that a routine takes after its data: all but those of the functions."""
    return jax.tree.leaves(tracing.take_functions(arguments)[0])


class Routine:
    """`function(*arguments, **settings)` as it is traced now, for arguments of these shapes.

    Arguments may hold functions and strings. Settings are static.

    Attributes:
        data: what the functions hold or close over. A program takes these, then `inputs_of(arguments)`.
        shapes: of the result. What the function returned as `Static` is here as it is.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any, **settings: Any) -> None:
        self._function, self._settings = function, settings
        self._jaxpr: ClosedJaxpr | None = None
        bare, functions = tracing.take_functions(arguments)
        abstract(functions)
        self._arguments, self._functions = abstract(bare), tracing.Functions(functions)
        self._is_nested = is_staged(bare, functions)
        generator = jax.config.jax_default_prng_impl  # type: ignore[attr-defined]  # which jit overlooks
        context, key = _context.eval_shape().number, (function, settings, signature(bare), generator)
        self._is_plain = tracing.is_plain(key)
        program = _find(context, key, self._functions) if self._is_plain else None
        if program is None:
            program, self.data, self.shapes = self._traced(context, key)
        else:
            self.data, self.shapes = list(map(self._functions.datum, program.places)), program.shapes
        self._program, self._structure = program, jax.tree.structure(self.shapes)
        self.shapes = tracing.put_functions(self.shapes, functions)

    def _trace(self) -> tuple[Any, PyTree, tracing.Interview]:
        leaves, structure = jax.tree.flatten(self._arguments)
        found: list[Any] = []

        def call(*leaves: Any) -> list[Any]:  # Flat, since JAX's caches would keep the code in a structure.
            interview = tracing.Interview(self._functions)
            try:
                given = tracing.put_functions(jax.tree.unflatten(structure, leaves), interview.stand_ins())
                outputs, result = jax.tree.flatten(
                    tracing.leave_places(self._function(*given, **self._settings))
                )
            finally:
                interview.close()
            found.extend((result, interview))
            return outputs

        with checks.traceable("A function that you passed"):
            closed = jax.make_jaxpr(call)(*leaves)
        return closed, found[0].unflatten(map(jaxprs.shape_of, closed.jaxpr.outvars)), found[1]

    def _traced(self, context: int, key: Any) -> tuple[_Program, list[Any], PyTree]:
        closed, shapes, interview = self._trace()
        self._jaxpr, places = tracing.lift_data(closed)
        data = list(map(self._functions.datum, places))
        if self._is_plain and interview.is_complete and tracing.is_plain(jax.tree.structure(shapes)):
            return _keep(_Program(context, key, dict(interview.answers), places, shapes)), data, shapes
        # The user's code may be anywhere in this program, so the whole of it is the key.
        jaxpr, constants = jaxprs.lift_constants(self._jaxpr)
        self._jaxpr, data = ClosedJaxpr(jaxpr, []), constants + data
        try:
            key = jaxprs.fingerprint(jaxpr, rules=self._is_nested or checks.is_traced(data))
        except Exception:  # A rule cannot be traced apart from its use.
            return _Program(context, None), data, shapes
        return _find(context, key, self._functions) or _keep(_Program(context, key)), data, shapes

    def derive(self, name: Hashable, make: Callable[[ClosedJaxpr], T]) -> T:
        """`make(jaxpr)`, remembered with the program under this name."""
        if name not in self._program.derived:
            self._jaxpr = self._jaxpr or tracing.lift_data(self._trace()[0])[0]
            self._program.derived[name] = make(self._jaxpr)
        return self._program.derived[name]

    def flat(self, jaxpr: ClosedJaxpr) -> Callable[..., list[jax.Array]]:
        """The jaxpr as a function that `jax.jit` can take."""
        consts, body = jaxpr.consts, jaxpr.jaxpr

        def call(*inputs: Any) -> list[jax.Array]:
            return jax.core.eval_jaxpr(body, consts, *inputs)

        call.__name__ = getattr(self._function, "__name__", "call")
        return call

    def __call__(self, *arguments: Any) -> Any:
        """The result for arguments with the same shapes and functions, computed where JAX would."""
        inputs = list(map(jaxprs.fresh, [*self.data, *inputs_of(arguments)]))
        program: Callable[..., Any]
        if self._is_nested or checks.is_traced(self.data):  # Only an outermost program can have options.
            program = self.derive("nested", lambda jaxpr: jax.jit(self.flat(jaxpr)))
        else:
            placement = tuple(x.sharding if getattr(x, "committed", False) else None for x in inputs)
            hurry = jax.dtypes.canonicalize_dtype(float) == "float64" or _is_unoptimized()

            def build(jaxpr: ClosedJaxpr) -> jax.stages.Compiled:
                on_cpu = jax.default_backend() == "cpu"
                lowered = jax.jit(self.flat(concurrency.in_pieces(jaxpr) if on_cpu else jaxpr)).lower(*inputs)
                needs = concurrency.needs(lowered)
                return compile_with(
                    cpu_options(needs, cores_are_busy=False, hurry=hurry) if on_cpu else {}, lowered
                )

            program = self.derive((placement, hurry), build)
        with jax.transfer_guard_host_to_device("allow"):  # Under jit, the data would be constants.
            outputs = program(*inputs)
        return tracing.put_functions(jax.tree.unflatten(self._structure, outputs), self._functions.functions)


def _is_unoptimized() -> bool:
    return jax.config.read("jax_disable_most_optimizations")


def reusable(function: Callable[..., T], **settings: Any) -> Callable[..., T]:
    """`function` compiled, for a loop within one call of the library: it is traced once for each shape."""
    routines: dict[Hashable, Routine] = {}

    def call(*arguments: Any) -> T:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return function(*thaw(jax.tree.map(jnp.asarray, freeze(arguments))), **settings)
        bare, functions = tracing.take_functions(arguments)
        if (key := (signature(bare), *map(tracing.identity, functions))) not in routines:
            routines[key] = Routine(function, *arguments, **settings)
        return routines[key](*arguments)

    return call


def compiled(function: Callable[..., T], *arguments: Any, **settings: Any) -> T:
    """`function(*arguments, **settings)` as one program; see `Routine`."""
    return reusable(function, **settings)(*arguments)


def cpu_options(needs: concurrency.Needs, *, cores_are_busy: bool, hurry: bool) -> dict[str, Any]:
    """XLA options for one program. They change its speed, and its results only by rounding.

    Args:
        needs: what the program calls.
        cores_are_busy: every core has a tile, so splitting single operations among threads only adds waits.
        hurry: use XLA's older emitters, which compile a third sooner. They keep up in float64, but run
            float32 logarithms several times slower.
    """
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if needs.uses_fft:  # A threaded FFT waits on the pool that it runs in, as a large LAPACK batch does.
        options["xla_cpu_multi_thread_eigen"] = False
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
