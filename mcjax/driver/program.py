"""The two programs behind a run, `init` and the block, as functions of flat lists of arrays.

Flat lists keep each call cheap, and let typed keys inside a state travel as plain words.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, random
from mcjax.core.compilation import abstract, compile_with, cpu_options, num_cores
from mcjax.core.kernel import Kernel, has_own_pace
from mcjax.core.pytree import PyTree, pytree_dataclass, size
from mcjax.driver import costs, streaming
from mcjax.driver.block import Span, run_block
from mcjax.driver.layout import Layout, choose_layout, workers
from mcjax.driver.scan import Record

INIT_STEP = 2**32 - 1  # the step number whose key goes to `init`
_BUFFER_NUMBERS = 2**19
_LONGEST_BLOCK = 64
_SMALL_JOB = 2**13  # numbers in all states, below which compiling usually takes longer than running


@pytree_dataclass
class Job:
    """A kernel, and what to keep of its steps."""

    kernel: Kernel
    record: Record | None = None
    stream: streaming.Stream | None = None
    present: Callable[[Any], Any] | None = None
    """Maps the kernel's state to the one that the user sees, whose position is then the draw."""

    def observe(self, state: Any, info: Any) -> tuple[dict[str, PyTree], PyTree]:
        """What is stored of a kept step, and what is streamed."""
        seen = state if self.present is None else self.present(state)
        draw, streamed = self.kernel.draw(state) if self.present is None else seen.position, None
        if self.stream is not None:
            with checks.traceable("record"):
                streamed = draw if self.stream.record is None else self.stream.record(seen, info)
            if not size(streamed):
                raise ValueError("record must return at least one number.")
        if self.record is not None:
            with checks.traceable("record"):
                return {"draws": self.record(seen, info), "info": None}, streamed
        if self.stream is not None:
            return {"draws": None, "info": None}, streamed
        return {"draws": draw, "info": info}, None


def _is_key(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", None)
    return not isinstance(dtype, np.dtype | None) and jnp.issubdtype(dtype, jax.dtypes.prng_key)


def to_words(tree: PyTree) -> list[Any]:
    """A pytree's leaves, with typed keys as their words."""
    return [jax.random.key_data(leaf) if _is_key(leaf) else leaf for leaf in jax.tree.leaves(tree)]


def from_words(leaves: list[Any], like: PyTree) -> PyTree:
    templates, structure = jax.tree.flatten(like)

    def restore(leaf: Any, template: Any) -> Any:
        return jax.random.wrap_key_data(leaf, dtype=template.dtype) if _is_key(template) else leaf

    return jax.tree.unflatten(structure, map(restore, leaves, templates))


def _rows(tree: PyTree, count: int | None, sharding: Any = None) -> PyTree:
    """Shapes with the leading axis resized, or removed."""
    leading = () if count is None else (count,)
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*leading, *x.shape[1:]), x.dtype, sharding=sharding), tree
    )


class Part(NamedTuple):
    """What a part of the chains carries from one block to the next."""

    states: list[Any]
    moments: streaming.Moments | None


class Program:
    """Traces a job at once, so that bad input fails early, and compiles it on first use."""

    def __init__(self, job: Job, positions: PyTree, devices: tuple[Any, ...]) -> None:
        self._job, self._positions = abstract(job), _rows(positions, len(jax.tree.leaves(positions)[0]))
        num_chains = len(jax.tree.leaves(positions)[0])
        self.layout: Layout = choose_layout(
            devices, num_chains, self._estimate_width, has_own_pace(job.kernel)
        )
        rows, whole = self.layout.sharding(0), self.layout.sharding(None)
        part_size = self.layout.part_size
        settings = [
            leaf.update(sharding=whole) for leaf in jax.tree.leaves(jax.eval_shape(to_words, self._job))
        ]
        streams = jax.ShapeDtypeStruct((part_size, 2), np.uint32, sharding=rows)

        init = jax.jit(self.layout.distribute(self._init, (None, 0, 0), 0))
        traced = init.trace(settings, _rows(self._positions, part_size, rows), streams)
        lowered, self.init_operations = (
            traced.lower(),
            costs.operations(traced.jaxpr.jaxpr) / self._local_size,
        )
        self._compiled_init = workers().submit(compile_with, self._options(hurry=True), lowered)

        self.capacity = self._capacity(size(self.state))
        moments = None
        if job.stream is not None:
            self._trace_records()
            moments = _rows(streaming.Moments.empty(1, self.streamed), part_size, rows)
        elif job.record is not None:
            self._trace_records()
        part = Part(_rows(lowered.out_info, part_size, rows), moments)
        real = jax.ShapeDtypeStruct((part_size,), bool, sharding=rows)
        span = Span(*[jax.ShapeDtypeStruct((), np.int32, sharding=whole)] * len(Span._fields))
        block = jax.jit(self.layout.distribute(self._block, (None, 0, 0, 0, None), (0, 1, 0, 0)))
        self.arguments = (settings, part, streams, real, span)
        self.block_function, self._traced_block = block, block.trace(*self.arguments)

    @property
    def _local_size(self) -> int:
        return self.layout.part_size // len(self.layout.devices)

    @property
    def init(self) -> Callable[..., list[jax.Array]]:
        return self._compiled_init.result()

    @cached_property
    def lowered_block(self) -> jax.stages.Lowered:
        return self._traced_block.lower()

    @cached_property
    def block(self) -> Callable[..., Any]:
        floats = [leaf for leaf in jax.tree.leaves(self.state) if jnp.issubdtype(leaf.dtype, jnp.floating)]
        is_small = self.layout.num_chains * size(floats) <= _SMALL_JOB
        hurry = is_small and all(leaf.dtype == np.float64 for leaf in floats)
        return compile_with(self._options(hurry), self.lowered_block)

    def _options(self, hurry: bool) -> dict[str, Any]:
        if self.layout.platform != "cpu":
            return {}
        workloads = len(self.layout.spans) * len(self.layout.devices)
        return cpu_options(cores_are_busy=workloads >= num_cores(), hurry=hurry)

    def _capacity(self, numbers_per_draw: int) -> int:
        """Draws in a block. Chains that go at their own pace need more, to even out their luck."""
        longest = _LONGEST_BLOCK * (4 if has_own_pace(self._job.kernel) else 1)
        return min(
            max(
                _BUFFER_NUMBERS
                * (longest // _LONGEST_BLOCK)
                // (self._local_size * max(numbers_per_draw, 1)),
                1,
            ),
            longest,
        )

    def _estimate_width(self) -> int:
        def init(job: Job, position: PyTree) -> Any:
            return job.kernel.init(position, random.as_key(0))

        return costs.widest(jax.make_jaxpr(init)(self._job, _rows(self._positions, None)).jaxpr)

    def _trace_records(self) -> None:
        """A user's record may be far larger or smaller than the state, so size the buffers by it."""

        def observe(job: Job, state: Any) -> Any:
            return job.observe(*job.kernel(state, random.as_key(0)))

        stored, self.streamed = jax.eval_shape(observe, self._job, self.state)
        self.capacity = self._capacity(size((stored, self.streamed)))

    def _init(self, settings: list[Any], positions: PyTree, streams: jax.Array) -> list[jax.Array]:
        def init(position: PyTree, stream: jax.Array) -> Any:
            return from_words(settings, self._job).kernel.init(position, random.as_key(stream))

        states = jax.vmap(init)(positions, streams)
        self.state = _rows(states, None)
        return to_words(states)

    def _block(
        self, settings: list[Any], part: Part, streams: jax.Array, real: jax.Array, span: Span
    ) -> tuple[Part, list[jax.Array], dict[str, jax.Array], jax.Array | None]:
        job: Job = from_words(settings, self._job)
        states = from_words(part.states, self.state)
        states, (stored, streamed), counts = run_block(
            job.kernel, job.observe, self.capacity, self.layout.platform, states, streams, span
        )
        moments, products = part.moments, None
        if job.stream is not None and moments is not None:
            counted = real if job.stream.covariance else None
            moments, products = streaming.accumulate(
                moments, streamed, span.num_before, span.num_kept, counted
            )
        words = to_words(stored)
        self.stored = _rows(_rows(jax.tree.unflatten(jax.tree.structure(stored), words), None), None)
        return Part(to_words(states), moments), words, counts, products
