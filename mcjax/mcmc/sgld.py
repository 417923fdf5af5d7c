"""Stochastic-gradient Langevin dynamics."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, PRNGKey

from mcjax import parts, random
from mcjax.mcmc.langevin import ScheduledInfo, step_or_schedule
from mcjax.parts import (
    Kernel,
    LogDensity,
    pytree_dataclass,
    ravel,
    settle,
    static,
    unravel_like,
)


class SGLDState(NamedTuple):
    position: ArrayTree
    step: jax.Array


@pytree_dataclass
class SGLD(Kernel):
    """`ULA` with the gradient estimated from a minibatch (Welling and Teh 2011).

    x′ = x + h Σ ∇[log prior + (N / n) Σ log likelihood of n rows] + √(2h) L ξ, with the rows drawn anew,
    with replacement. It is biased: the gradient's noise widens the draws, until h is well below the
    posterior variance times n / N. It never sees the density at its proposal, so it cannot keep to a
    bounded support: transform such variables. Tempering reads all the data once a step, to compare levels,
    so put a `Repeat` inside it.

    Args:
        logprior: `logprior(position)`.
        loglikelihood: `loglikelihood(position, row)`, for one row of the data.
        data: an array or a pytree, whose leaves have a leading axis of N rows.
        step_size: h: a number, or a function of the step (from 0), such as an optax schedule.
        batch_size: n.
        metric: the covariance Σ = L Lᵀ; see `Metric`.

    >>> import optax
    >>> kernel = SGLD(
    ...     lambda mean: -0.5 * mean**2,
    ...     lambda mean, y: -0.5 * (y - mean) ** 2,
    ...     jnp.ones(1000),
    ...     step_size=optax.exponential_decay(1e-4, 1000, 0.5),
    ...     batch_size=32,
    ... )
    >>> state, info = jax.jit(kernel.__call__)(kernel.init(0.0, 0), jax.random.key(1))
    >>> int(state.step), round(float(info.step_size), 6)
    (1, 0.0001)
    """

    logprior: LogDensity
    loglikelihood: Callable[[ArrayTree, ArrayTree], Any]
    data: ArrayTree
    step_size: Any
    batch_size: int = static()
    _: KW_ONLY
    metric: Any = None

    continuous = True
    reversible = False
    tunable = None

    def __post_init__(self) -> None:
        parts.check_function("logprior", self.logprior)
        parts.check_function("loglikelihood", self.loglikelihood)
        data, batch_size = (
            parts.as_arrays(self.data, "data"),
            parts.check_count("batch_size", self.batch_size),
        )
        if batch_size > (num_rows := parts.leading_size(data, "data", "row")):
            raise ValueError(f"batch_size is {batch_size}, but data has only {num_rows} rows. Lower it.")
        settle(self, step_size=step_or_schedule(self.step_size))
        settle(self, data=data, batch_size=batch_size, metric=parts.as_metric(self.metric))

    def init(self, position: ArrayTree, key: PRNGKey) -> SGLDState:
        parts.check_single("step_size", self._step_size(0))
        return SGLDState(parts.start(self, position), jnp.int32(0))

    def refresh(self, state: SGLDState, position: ArrayTree, key: PRNGKey) -> SGLDState:
        return state._replace(position=position)

    def retarget(self, transform: Callable[[LogDensity], LogDensity]) -> "SGLD":
        transform(self._density(self.data))  # this is how a ladder learns which density its swaps compare
        fields = vars(self) | {"transforms": (*vars(self).get("transforms", ()), transform)}
        return parts.evolve(object.__new__(_RetargetedSGLD), **fields)  # its arguments are checked already

    def __call__(self, state: SGLDState, key: PRNGKey) -> tuple[SGLDState, ScheduledInfo]:
        x, (batch_key, noise_key) = ravel(state.position), parts.split(key)
        h = jnp.asarray(self._step_size(state.step), x.dtype)
        here = parts.differentiate(self._estimate(batch_key), state.position)
        noise = random.normal(noise_key, x.shape, x.dtype)
        y = x + self.metric.color(h * self.metric.force(ravel(here.gradient)) + jnp.sqrt(2 * h) * noise)
        finite = jnp.isfinite(here.logdensity) & jnp.isfinite(y).all()
        position = parts.select(finite, unravel_like(state.position)(y), state.position)
        return SGLDState(position, state.step + 1), ScheduledInfo(h, ~finite, jnp.int32(1))

    def _step_size(self, step: Any) -> Any:
        return self.step_size(step) if callable(self.step_size) else self.step_size

    def _estimate(self, key: PRNGKey) -> LogDensity:
        num_rows = parts.leading_size(self.data)
        rows = jax.random.randint(key, (self.batch_size,), 0, num_rows, jnp.int32)
        return self._density(jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], self.data))

    def _density(self, batch: ArrayTree) -> LogDensity:
        return _BatchPosterior(self.logprior, self.loglikelihood, batch, parts.leading_size(self.data))


@pytree_dataclass
class _RetargetedSGLD(SGLD):
    transforms: tuple[Callable[[LogDensity], LogDensity], ...] = ()

    def _density(self, batch: ArrayTree) -> LogDensity:
        return functools.reduce(lambda inner, change: change(inner), self.transforms, super()._density(batch))


@pytree_dataclass
class _BatchPosterior:
    """The log posterior, with a batch standing in for all `num_rows` rows."""

    logprior: LogDensity
    loglikelihood: Callable[[ArrayTree, ArrayTree], Any]
    batch: ArrayTree
    num_rows: int = static()

    def __call__(self, position: ArrayTree) -> jax.Array:
        def term(row: ArrayTree) -> jax.Array:
            state = parts.evaluate(lambda x: self.loglikelihood(x, row), position, name="loglikelihood")
            return state.logdensity

        likelihood = self.num_rows * jax.vmap(term)(self.batch).mean()
        return parts.evaluate(self.logprior, position, name="logprior").logdensity + likelihood
