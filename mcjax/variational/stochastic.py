"""Gaussian variational inference by stochastic gradients."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from mcjax.core import checks, random
from mcjax.core.kernel import LogDensity
from mcjax.core.metric import Diagonal, Identity, as_metric
from mcjax.core.pytree import (
    PyTree,
    Scalar,
    all_finite,
    pytree_dataclass,
    ravel,
    select,
    settle,
    static,
    unravel_like,
)
from mcjax.core.random import Key
from mcjax.direct.calls import log_values
from mcjax.variational.ascent import Ascent, AscentInfo, Windows
from mcjax.variational.gaussian import GaussianApproximation
from mcjax.variational.optimizers import as_optimizer, begin, descend


class _Parameters(NamedTuple):
    """What the optimiser moves. With B the start's factor, the mean is origin + B shift, and L is
    B diag(exp(log_scales)) (I + the strict lower triangle of shear)."""

    shift: jax.Array
    log_scales: jax.Array
    shear: jax.Array | None


class GaussianVIState(NamedTuple):
    position: PyTree
    """The current mean."""
    start: GaussianApproximation
    parameters: _Parameters
    optimizer: Any
    windows: Windows
    """Of the parameters, and of the gradients for q's mean and scales, in units of its own spread."""
    converged: jax.Array


def _default_optimizer() -> Any:
    # A short memory, as the first gradients can be orders of magnitude above the later ones.
    return optax.adam(lambda step: 0.1 * (1 + step / 100) ** -0.75, b2=0.99)


@pytree_dataclass
class GaussianVI(Ascent):
    """One optimiser step up the ELBO of q = N(m, L Lᵀ), by gradients through the draws m + L ξ.

    The score of q is left out of the gradient: its mean is zero, and without it the noise vanishes as q
    nears the target. The answer is the average over a window of steps, and windows double in length. It
    has converged when, in units of q's own spread, the average has moved by less than `tolerance` since
    the last window, and its gradient and the iterates' variance are below `tolerance` too.

    Args:
        logdensity: log γ, finite everywhere. For bounded variables, give `fit` their `constraints`.
        full_rank: fit a whole covariance. The mean-field default understates the spread of correlated
            variables.
        optimizer: any from optax. By default Adam, with a rate that falls from 0.1.
        num_draws: for each gradient.
        metric: q's first covariance, which also sets the optimiser's units; see `Metric`. For scales far
            from 1, start from the mean and metric of `laplace`.
        tolerance: see above.

    >>> from mcjax.variational import fit
    >>> q = fit(GaussianVI(lambda x: -((x - 3) ** 2) / 8), 0.0, 0).approximation()
    >>> round(float(q.mean), 2), round(float(q.sd), 2)
    (3.0, 2.0)
    """

    logdensity: LogDensity
    _: KW_ONLY
    full_rank: bool = static(default=False)
    optimizer: Any = None
    num_draws: int = static(default=16)
    metric: Any = None
    tolerance: Scalar = 0.02

    _stochastic = True
    _remedy = (
        "Raise max_steps or num_draws, lower the learning rate, or start from the mean and metric of laplace."
    )

    def __post_init__(self) -> None:
        checks.function("logdensity", self.logdensity)
        checks.choice("full_rank", self.full_rank, (False, True))
        settle(
            self,
            optimizer=as_optimizer(self.optimizer),
            num_draws=checks.count("num_draws", self.num_draws),
            metric=as_metric(self.metric),
            tolerance=checks.positive("tolerance", self.tolerance),
        )

    def init(self, position: PyTree, key: Key) -> GaussianVIState:
        position = self._start(position)
        zeros = jnp.zeros_like(ravel(position))
        self.metric.check_fits(len(zeros))
        if isinstance(self.metric, Identity | Diagonal):
            factor = self.metric.color(zeros + 1)
        else:
            covariance = jnp.asarray(self.metric.covariance, zeros.dtype)
            factor = jnp.linalg.cholesky(covariance) if self.full_rank else jnp.diagonal(covariance) ** 0.5
        parameters = _Parameters(zeros, zeros, jnp.diag(zeros) if self.full_rank else None)
        optimizer = begin(self.optimizer or _default_optimizer(), parameters)
        windows = Windows.start(ravel(_watched(parameters)), 32)
        return GaussianVIState(
            position,
            GaussianApproximation(position, factor),
            parameters,
            optimizer,
            windows,
            jnp.asarray(False),
        )

    def __call__(self, state: GaussianVIState, key: Key) -> tuple[GaussianVIState, AscentInfo]:
        noise = random.normal(
            key, (self.num_draws, *state.parameters.shift.shape), state.parameters.shift.dtype
        )
        held = _inner(state.parameters)

        def loss(parameters: _Parameters, noise: jax.Array) -> jax.Array:
            q = _inner(parameters)
            white = q.mean + q._color(noise)
            points = unravel_like(state.position)(ravel(state.start.mean) + state.start._color(white))
            return (
                (held.log_prob(white) - log_values("logdensity", self.logdensity, points))
                .mean()
                .astype(noise.dtype)
            )

        def line_loss(parameters: _Parameters) -> jax.Array:
            """The same value and mean gradient, but with q's density moving too, as a line search needs."""
            q = _inner(parameters)
            white = q.mean + q._color(noise)
            return loss(parameters, noise) + (q.log_prob(white) - held.log_prob(white)).mean()

        value, (slope, pulls) = jax.value_and_grad(loss, (0, 1))(state.parameters, noise)
        method = self.optimizer or _default_optimizer()
        parameters, optimizer = descend(method, state.optimizer, state.parameters, line_loss, value, slope)
        # Near the optimum, these are the errors of q's mean and of its log scales.
        windows = state.windows.add(ravel((parameters, pulls.sum(0), (pulls * noise).sum(0) / 2)))
        position = unravel_like(state.position)(
            ravel(state.start.mean) + state.start._color(parameters.shift)
        )
        converged = jnp.where(windows.filled == 0, self._has_settled(windows, state), state.converged)

        nonfinite = ~all_finite((value, slope, parameters))
        new = GaussianVIState(position, state.start, parameters, optimizer, windows, converged)
        state = select(nonfinite, state, new)
        log_determinant = (
            state.start._log_volume - _inner(jax.tree.map(jnp.zeros_like, parameters))._log_volume
        )
        return state, AscentInfo(log_determinant - value, state.converged, jnp.asarray(False), nonfinite)

    def _has_settled(self, windows: Windows, state: GaussianVIState) -> jax.Array:
        unravel = unravel_like(_watched(state.parameters))
        (average, pull), (change, _), (variance, _) = map(unravel, windows[-3:])
        spread = _inner(average).sd
        measures = (
            pull,
            change._replace(shift=change.shift / spread),
            variance._replace(shift=variance.shift / spread**2),
        )
        return jnp.all(jnp.abs(ravel(measures)) <= self.tolerance)

    def _solution(self, state: GaussianVIState) -> PyTree:
        return self.approximation(state).mean

    def approximation(self, state: GaussianVIState) -> GaussianApproximation:
        """q, with its parameters averaged over the last window."""
        current = _watched(state.parameters)
        q, start = _inner(unravel_like(current)(state.windows.average(ravel(current)))[0]), state.start
        mean = unravel_like(start.mean)(ravel(start.mean) + start._color(q.mean))
        return GaussianApproximation(mean, start._color(q.factor.T).T)


def _watched(parameters: _Parameters) -> Any:
    """The layout of the windows' vector."""
    return parameters, (parameters.shift, parameters.log_scales)


def _inner(parameters: _Parameters) -> GaussianApproximation:
    """q, in the coordinates in which it started as a standard normal."""
    scales = jnp.exp(parameters.log_scales)
    if parameters.shear is None:
        return GaussianApproximation(parameters.shift, scales)
    return GaussianApproximation(
        parameters.shift, jnp.diag(scales) + scales[:, None] * jnp.tril(parameters.shear, -1)
    )
