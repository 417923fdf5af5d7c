"""One kernel on one target, compiled once for every tuning value and every length."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.compose.repeat import Repeat
from mcjax.core import checks, random
from mcjax.core.compilation import reusable
from mcjax.core.kernel import Kernel, LogDensity, as_kernel, nested
from mcjax.core.positions import leading_size
from mcjax.core.pytree import PyTree, entries, ravel
from mcjax.driver.chains import check_starts
from mcjax.driver.trouble import MESSAGES

NUM_BATCHES = 32  # in one call
MAX_QUANTITIES = 256
_COUNTS = ("num_gradients", "num_evaluations")


class Batches(NamedTuple):
    """Averages over consecutive batches of steps, each with the leading axes (batch, chain)."""

    powers: Any
    """(4, quantity): y, y², y³ and y⁴ for the standardised quantities y."""
    jumps: Any
    """(2, quantity): the squared change of y and of y² in a step."""
    cost: Any
    acceptance: Any
    trouble: dict[str, Any]


class Moments(NamedTuple):
    """What standardises the quantities."""

    mean: np.ndarray
    scale: np.ndarray
    square_variance: np.ndarray
    """Var y²."""


def streams(words: np.ndarray, count: int) -> np.ndarray:
    """`random.split` on the words of a key. The host does it, since each cipher lengthens a compilation."""
    return random.fold_words(words, np.arange(count))


def quantities(values: PyTree) -> jax.Array:
    """Evenly spaced entries, the first and last among them, so that memory is bounded at any dimension."""
    flat = jnp.asarray(ravel(values))
    if flat.size > MAX_QUANTITIES:
        flat = flat[np.linspace(0, flat.size - 1, MAX_QUANTITIES).round().astype(int)]
    return flat.astype(jnp.result_type(flat, jnp.float32))


def _evaluations(name: str, kernel: Kernel, info: Any) -> Any:
    """What a step's info says it cost, or 1. A composite's info does not say how often each part ran."""
    counts = entries(info, *_COUNTS)
    if (
        any(len(path) > 1 for path, _ in jax.tree.leaves_with_path(info))
        or any(map(np.ndim, counts + entries(info, "accepted")))
        or (not entries(info, "num_gradients") and any(isinstance(part, Repeat) for part in nested(kernel)))
    ):
        raise ValueError(
            f"{name} has several parts, turns or walkers, so its info does not tell the cost of a step. "
            "Pass cost=, a function from the info to the number of evaluations."
        )
    return sum(counts or [1])


def _acceptance(info: Any) -> Any:
    rates = entries(info, "acceptance_probability") or entries(info, "accepted")
    return jnp.mean(rates[0]) if len(rates) == 1 else jnp.nan


class Chains:
    """Starts and advances the chains of `build(logdensity, value)`, and keeps only batch averages."""

    def __init__(
        self,
        name: str,
        build: Callable[[LogDensity, Any], Any],
        logdensity: LogDensity,
        statistic: Callable[[PyTree], PyTree],
        cost: Callable[[Any], Any] | None,
    ) -> None:
        self._name, self._build, self._logdensity = name, build, logdensity
        self._statistic, self._cost = statistic, cost
        self._start, self._advance = reusable(self._traced_start), reusable(self._traced_advance)

    def kernel(self, value: Any) -> Kernel:
        label = f"kernels[{self._name!r}]"
        with checks.traceable(f"{label}, whose tuning value is a JAX scalar,"):
            return as_kernel(self._build(self._logdensity, value), f"What {label} returns")

    def start(self, value: float, positions: PyTree, key: np.ndarray) -> Any:
        states = self._start(float(value), positions, streams(key, leading_size(positions)))
        check_starts(states)
        return states

    def advance(
        self, value: float, states: Any, key: np.ndarray, call: int, moments: Moments, batch_size: int
    ) -> tuple[Any, Batches]:
        """`NUM_BATCHES` more batches, on the stream `call` of the key."""
        states, batches = self._advance(
            float(value), states, random.fold_words(key, call), moments, batch_size
        )
        return states, jax.tree.map(lambda total: np.asarray(total, float) / batch_size, batches)

    def positions(self, states: Any) -> PyTree:
        return getattr(states, "position", states)

    def _traced_start(self, value: jax.Array, positions: PyTree, keys: jax.Array) -> Any:
        kernel = self.kernel(value)
        return jax.vmap(lambda position, key: kernel.init(position, random.as_key(key)))(positions, keys)

    def _traced_advance(
        self, value: jax.Array, states: Any, key: jax.Array, moments: Moments, batch_size: jax.Array
    ) -> tuple[Any, Batches]:
        kernel, num_chains = self.kernel(value), leading_size(self.positions(states))

        def observe(state: Any) -> jax.Array:
            x = quantities(self._statistic(kernel.draw(state)))
            return (x - moments.mean.astype(x.dtype)) / moments.scale.astype(x.dtype)

        @functools.partial(jax.jit, inline=True)  # so that it is traced once, for its shapes and for the loop
        @jax.vmap
        def step(state: Any, old: jax.Array, stream: jax.Array) -> tuple[Any, jax.Array, Batches]:
            state, info = kernel(state, random.fold_in(key, stream))
            y = observe(state)
            cost = _evaluations(self._name, kernel, info) if self._cost is None else self._cost(info)
            if np.ndim(cost):
                raise ValueError(f"cost must return one number, but returned shape {np.shape(cost)}.")
            flags = {kind: entries(info, kind) for kind in MESSAGES}
            terms = Batches(
                jnp.stack([y, y**2, y**3, y**4]),
                jnp.stack([y - old, y**2 - old**2]) ** 2,
                cost,
                _acceptance(info),
                {kind: ravel(leaves).any() for kind, leaves in flags.items() if leaves},
            )
            return state, y, jax.tree.map(lambda term: jnp.asarray(term, y.dtype), terms)

        def add(index: jax.Array, loop: tuple[Any, jax.Array, Batches]) -> tuple[Any, jax.Array, Batches]:
            states, y, terms = step(*loop[:2], index.astype(jnp.uint32) * num_chains + chain)
            return states, y, jax.tree.map(jnp.add, loop[2], terms)

        def batch(carry: tuple[Any, jax.Array], first: jax.Array) -> tuple[Any, Batches]:
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, *carry, chain)[2])
            states, y, totals = jax.lax.fori_loop(first, first + batch_size, add, (*carry, zeros))
            return (states, y), totals

        chain, firsts = jnp.arange(num_chains, dtype=jnp.uint32), jnp.arange(NUM_BATCHES) * batch_size
        (states, _), batches = jax.lax.scan(batch, (states, jax.vmap(observe)(states)), firsts)
        return states, batches
