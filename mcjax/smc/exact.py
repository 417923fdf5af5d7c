"""Exact filters, against which particle methods can be checked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks, weights
from mcjax.core.compilation import compiled
from mcjax.core.display import displayed
from mcjax.core.positions import leading_size, require_real
from mcjax.core.pytree import PyTree
from mcjax.smc import models
from mcjax.smc.feynman_kac import as_series, take
from mcjax.smc.gaussian import GaussianNoise, as_floats, whitener


@displayed
class KalmanResult(NamedTuple):
    """What `kalman_filter` and `kalman_smoother` return.

    Attributes:
        log_evidence: log p(y₀, …, y_T), the log likelihood of the model's parameters.
        mean: (time, *state shape).
        covariance: (time, *state shape, *state shape): variances, for a scalar state.
    """

    log_evidence: jax.Array
    mean: jax.Array
    covariance: jax.Array


@displayed
class ForwardResult(NamedTuple):
    """What `forward_algorithm` returns.

    Attributes:
        log_evidence: log p(y₀, …, y_T).
        probabilities: P(xₜ = k | y₀, …, yₜ), as (time, state).
    """

    log_evidence: jax.Array
    probabilities: jax.Array


def _kalman(model: Any, observations: jax.Array, inputs: PyTree, smooth: bool) -> KalmanResult:
    shape, transition = np.shape(model.initial_mean), model._matrix("transition_matrix")
    times = jnp.arange(len(observations), dtype=jnp.int32)
    models.check_observation(model, take(observations, 0), models.input_at(inputs, times[0]))

    def forward(predicted: Any, time: jax.Array) -> tuple[Any, Any]:
        (mean, covariance), seen = predicted, model._measurement(observations[time])
        increment, gain = seen.log_predictive(mean, covariance), seen.gain(covariance)
        kept = jnp.eye(len(mean), dtype=mean.dtype) - gain @ seen.matrix
        mean = mean + gain @ (seen.value - seen.matrix @ mean)
        covariance = kept @ covariance @ kept.T + gain @ seen.noise @ gain.T  # Joseph's form stays positive
        next_mean, noise = model._prior(mean.reshape(shape), models.input_at(inputs, time + 1))
        predicted = next_mean, transition @ covariance @ transition.T + noise
        return predicted, (increment, (mean, covariance), predicted)

    def backward(later: Any, step: Any) -> tuple[Any, Any]:
        (mean, covariance), (next_mean, next_covariance) = step
        white = whitener(next_covariance)
        gain = (white @ transition @ covariance).T @ white
        kept = jnp.eye(len(mean), dtype=mean.dtype) - gain @ transition
        spread = later[1] + model._matrix("transition_covariance")
        smoothed = mean + gain @ (later[0] - next_mean), kept @ covariance @ kept.T + gain @ spread @ gain.T
        return smoothed, smoothed

    _, (increments, moments, predicted) = jax.lax.scan(forward, model._prior(None, None), times)
    if smooth:
        _, moments = jax.lax.scan(backward, take(predicted, -1), (moments, predicted), reverse=True)
    return KalmanResult(
        increments.sum(), moments[0].reshape(-1, *shape), moments[1].reshape(-1, *shape, *shape)
    )


def _run_kalman(model: Any, observations: Any, inputs: PyTree, smooth: bool) -> KalmanResult:
    if not (isinstance(model, GaussianNoise) and hasattr(model, "transition_matrix")):
        raise TypeError(f"model must be an mcjax.targets.LinearGaussian, but is {type(model).__name__}.")
    observations, inputs = as_series("observations", observations), as_series("inputs", inputs)
    if not hasattr(observations, "shape"):
        raise TypeError(f"observations must be one array, but is {type(observations).__name__}.")
    require_real("observations", observations)
    models.check_inputs(inputs, leading_size(observations))
    models.require_inputs(model, inputs)
    result = compiled(_kalman, model, observations, inputs, smooth=smooth)
    if not checks.is_traced(result) and not np.isfinite(result.log_evidence):
        checks.warn("The Kalman log likelihood is not finite. Look for infinite observations or NaN inputs.")
    return result


def kalman_filter(model: Any, observations: Any, *, inputs: PyTree = None) -> KalmanResult:
    """The moments of p(xₜ | y₀, …, yₜ) for a `LinearGaussian` model, and its log likelihood.

    The result is differentiable in the model.

    Args:
        model: an `mcjax.targets.LinearGaussian`.
        observations: an array with a leading time axis. NaN entries are missing.
        inputs: one row for each time step, if the model has an `input_matrix`.

    >>> from mcjax.targets import LinearGaussian
    >>> kalman_filter(LinearGaussian.local_level(1.0, 1.0), [2.0, np.nan]).mean.round(3).tolist()
    [1.0, 1.0]
    """
    return _run_kalman(model, observations, inputs, smooth=False)


def kalman_smoother(model: Any, observations: Any, *, inputs: PyTree = None) -> KalmanResult:
    """The moments of xₜ given the whole series, by the Rauch–Tung–Striebel recursion.

    The arguments are those of `kalman_filter`.

    >>> from mcjax.targets import LinearGaussian
    >>> kalman_smoother(LinearGaussian.local_level(1.0, 1.0), [np.nan, 3.0]).mean.round(3).tolist()
    [1.0, 2.0]
    """
    return _run_kalman(model, observations, inputs, smooth=True)


def _forward(initial: jax.Array, transition: jax.Array, loglikelihoods: jax.Array) -> tuple[Any, Any]:
    def step(log_predicted: jax.Array, row: jax.Array) -> tuple[jax.Array, Any]:
        log_filtered, increment = weights.normalize(log_predicted + jnp.where(jnp.isnan(row).all(), 0, row))
        log_predicted = jax.nn.logsumexp(log_filtered[:, None] + jnp.log(transition), axis=0)
        return log_predicted, (increment, jnp.exp(log_filtered))

    dtype = jnp.result_type(initial, transition, loglikelihoods)
    return jax.lax.scan(step, jnp.log(initial).astype(dtype), loglikelihoods)[1]


def forward_algorithm(initial: Any, transition: Any, loglikelihoods: Any) -> ForwardResult:
    """The exact filter of a hidden Markov model with K states, in log space.

    Args:
        initial: the K probabilities of x₀.
        transition: the matrix P(xₜ = j | xₜ₋₁ = i), whose rows sum to one.
        loglikelihoods: log g(yₜ | xₜ = k), as (time, K). A row of NaN is a missing observation.

    >>> result = forward_algorithm([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], np.log([[0.9, 0.1]] * 3))
    >>> round(float(np.exp(result.log_evidence)), 4)
    0.3042
    """
    initial, transition = as_floats("initial", initial), as_floats("transition", transition)
    loglikelihoods, size = as_series("loglikelihoods", loglikelihoods), np.size(initial)
    shapes = np.shape(initial), np.shape(transition), np.shape(loglikelihoods)
    if (*shapes[:2], shapes[2][1:]) != ((size,), (size, size), (size,)):
        raise ValueError(
            f"initial, transition and loglikelihoods must have shapes (K,), (K, K), (time, K), not {shapes}."
        )
    for name, rows in (("initial", initial), ("Each row of transition", transition)):
        if not checks.is_traced(rows) and (
            np.min(rows) < 0 or not np.allclose(np.sum(rows, -1), 1, atol=1e-5)
        ):
            raise ValueError(f"{name} must hold probabilities that sum to one.")
    increments, probabilities = compiled(_forward, initial, transition, loglikelihoods)
    if not checks.is_traced(increments) and len(steps := np.flatnonzero(~np.isfinite(increments))):
        checks.warn(f"loglikelihoods is NaN, +inf or impossible for every state at time step {steps[0]}.")
    return ForwardResult(increments.sum(), probabilities)
