"""A BlackJAX algorithm as a kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from mcjax.core import checks, random
from mcjax.core.kernel import Kernel, LogDensity, evaluate
from mcjax.core.pytree import PyTree, all_finite, pytree_dataclass, settle
from mcjax.core.random import Key
from mcjax.interop.arguments import Arguments


class BlackJAXInfo(NamedTuple):
    """What the algorithm reports, under mcjax's names. The rest is None."""

    accepted: jax.Array | None
    acceptance_probability: jax.Array | None
    nonfinite: jax.Array
    diverged: jax.Array | None
    exhausted: jax.Array | None
    energy: jax.Array | None
    tree_depth: jax.Array | None
    num_gradients: jax.Array | None
    """Integrator steps, which cost one gradient each with BlackJAX's default integrator."""


@pytree_dataclass
class BlackJAX(Kernel):
    """One of BlackJAX's MCMC algorithms, for `run`, `scan` and the combinators.

    The state is BlackJAX's own. The info keeps only scalars, under the common names.

    Args:
        algorithm: a builder such as `blackjax.nuts`, called as `algorithm(logdensity, **parameters)`.
            Or an algorithm already built, alone; its target cannot then be changed, as `Block`,
            `Transformed` and tempering need.
        logdensity: log π, up to a constant.
        parameters: the builder's other arguments. New floats and arrays do not recompile.

    >>> import blackjax, mcjax
    >>> kernel = BlackJAX(blackjax.mala, lambda x: -0.5 * x @ x, step_size=0.5)
    >>> state, info = jax.eval_shape(kernel, kernel.init([0.0, 0.0], 0), jax.random.key(1))
    >>> state.position.shape, info.accepted.shape
    ((2,), ())
    """

    continuous = True

    algorithm: Any
    logdensity: LogDensity | None
    parameters: Arguments

    def __init__(self, algorithm: Any, logdensity: LogDensity | None = None, **parameters: Any) -> None:
        if hasattr(algorithm, "step"):
            if logdensity is not None or parameters:
                raise TypeError(
                    "algorithm is already built, so it takes no logdensity or parameters. Pass it alone, or "
                    "pass its builder: BlackJAX(blackjax.mala, logdensity, step_size=0.1)."
                )
        else:
            checks.function("algorithm", algorithm)
            checks.function("logdensity", logdensity)
        if not isinstance(arguments := parameters.get("parameters"), Arguments):  # from dataclasses.replace
            arguments = Arguments.of(parameters)
        settle(self, algorithm=algorithm, logdensity=logdensity, parameters=arguments)

    def init(self, position: PyTree, key: Key) -> Any:
        position = jax.tree.map(jnp.asarray, self.cast(position))
        state = self._built(position).init(position, random.as_key(key))
        if not hasattr(state, "position"):
            raise TypeError(
                f"algorithm must be an MCMC method whose state has a position, but its state is "
                f"{type(state).__name__}. Drive it with mcjax.scan and a function of (state, key)."
            )
        return state

    def __call__(self, state: Any, key: Key) -> tuple[Any, BlackJAXInfo]:
        moved, info = self._built(state.position).step(key, state)
        moved = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), moved, state)
        return moved, _translated(moved, info)

    def retarget(self, transform: Callable[[LogDensity], LogDensity]) -> Self:
        if self.logdensity is None:
            raise TypeError(
                "A BlackJAX algorithm that is already built hides its log density, so its target cannot be "
                "changed. Pass its builder: BlackJAX(blackjax.mala, logdensity, step_size=0.1)."
            )
        return super().retarget(transform)

    def _built(self, position: PyTree) -> Any:
        if (logdensity := self.logdensity) is None:
            return self.algorithm
        dtype = jnp.result_type(*jax.tree.leaves(position))

        def in_precision(leaf: Any) -> Any:
            is_float = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
            return jnp.asarray(leaf, dtype) if is_float else leaf

        parameters = jax.tree.map(in_precision, self.parameters.unpack())
        return self.algorithm(lambda x: evaluate(logdensity, x).logdensity, **parameters)


def _translated(state: Any, info: Any) -> BlackJAXInfo:
    def entry(name: str) -> Any:
        return jnp.asarray(getattr(info, name)) if hasattr(info, name) else None

    finite = all_finite((state.position, getattr(state, "logdensity", None))) & getattr(info, "nonans", True)
    accepted, diverged, turned = entry("is_accepted"), entry("is_divergent"), entry("is_turning")
    return BlackJAXInfo(
        accepted=accepted,
        acceptance_probability=entry("acceptance_rate"),
        nonfinite=~finite,
        diverged=diverged,
        exhausted=None if turned is None else ~(turned | diverged),
        # With an accept step, BlackJAX gives the proposal's energy, even if it was rejected.
        energy=entry("energy") if accepted is None else None,
        tree_depth=entry("num_trajectory_expansions"),
        num_gradients=entry("num_integration_steps"),
    )
