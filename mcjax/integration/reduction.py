"""Variance reduction on independent draws: antithetic pairs, control variates and conditioning."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.core import checks, random
from mcjax.core.compilation import compiled
from mcjax.core.distributions import as_sampler
from mcjax.core.estimate import Estimate
from mcjax.core.positions import as_arrays, conform
from mcjax.core.pytree import PyTree, pytree_dataclass, ravel
from mcjax.core.random import Key
from mcjax.direct.calls import reals
from mcjax.integration.moments import accumulate, chunking, real_values, report, spread
from mcjax.integration.plain import Integrand, draw

_ALARM = 6.0  # standard errors


@pytree_dataclass
class CheckedEstimate(Estimate):
    """An `Estimate` that rests on something the user claimed, which the draws also test.

    For `antithetic`, the claim is that `reflect` keeps the law.

    Attributes:
        biased: the draws contradict the claim by over six standard errors.
    """

    _: KW_ONLY
    biased: Any


@pytree_dataclass
class ControlEstimate(CheckedEstimate):
    """An `Estimate` by control variates.

    Attributes:
        coefficients: β, like `mean` with a last axis over the controls.
    """

    _: KW_ONLY
    coefficients: PyTree


def contradicts(mean: PyTree, error: PyTree, magnitude: PyTree, freedom: int) -> jax.Array:
    """Whether something that should average to zero does not, beyond chance and rounding."""
    from scipy.special import ndtr, stdtrit

    mean, error, magnitude = (ravel(tree) for tree in (mean, error, magnitude))
    reach, rounding = -float(stdtrit(freedom, ndtr(-_ALARM))), 100 * jnp.finfo(mean.dtype).eps
    return jnp.any(jnp.abs(mean) > reach * error + rounding * jnp.abs(magnitude))


def antithetic(
    integrand: Integrand,
    distribution: Any,
    key: Key | int,
    *,
    reflect: Callable[[PyTree], PyTree],
    num_pairs: int = 50_000,
    chunk_size: int | None = None,
) -> CheckedEstimate:
    """The mean of (f(X) + f(R X)) / 2, for a map R that keeps the law of X.

    Against 2 · num_pairs plain draws, the variance is multiplied by 1 + corr(f(X), f(R X)): a gain for a
    monotone f, and a doubling for a symmetric one. `effective_size` shows which.

    Args:
        integrand, distribution, key, chunk_size: as in `expectation`.
        reflect: R, such as `lambda u: 1 - u`, or `jnp.negative` for a law symmetric about zero.
        num_pairs: how many pairs.

    >>> estimate = antithetic(jnp.exp, jax.random.uniform, 0, reflect=lambda u: 1 - u)
    >>> round(float(estimate.mean), 2), round(float(estimate.effective_size) / 100_000)
    (1.72, 31)
    """
    functions = checks.function("integrand", integrand), checks.function("reflect", reflect)
    sampler, sizes = as_sampler(distribution, "distribution"), chunking(num_pairs, chunk_size, "num_pairs")
    result = compiled(_antithetic, *functions, sampler, random.key_words(key), **sizes)
    if report(result) and result.biased:
        checks.warn(
            "reflect does not keep the distribution: the integrand has another mean at the reflected draws, "
            "so the estimate is biased. Reflect about the centre of a symmetric law, or reflect uniforms."
        )
    return result


def _antithetic(
    integrand: Any, reflect: Any, sampler: Any, key: Key, num_draws: int, chunk_size: Any
) -> CheckedEstimate:
    def halves(key: Key, count: int) -> PyTree:
        points = draw(sampler, key, count)
        mirrored = jax.vmap(lambda x: conform("reflect", reflect(x), x))(points)
        pair = [real_values("integrand", integrand, side) for side in (points, mirrored)]
        return jax.tree.map(lambda a, b: (a + b) / 2, *pair), jax.tree.map(lambda a, b: (a - b) / 2, *pair)

    moments = accumulate(halves, key, num_draws, chunk_size)
    even, odd = moments.part(0), moments.part(1)
    estimate = even.estimate(num_draws, jax.tree.map(jnp.hypot, even.deviation, odd.deviation))
    return CheckedEstimate(
        **vars(estimate), biased=contradicts(odd.mean, odd.error, even.mean, num_draws - 1)
    )


def control_variates(
    integrand: Integrand,
    controls: Callable[[PyTree], PyTree],
    distribution: Any,
    key: Key | int,
    *,
    control_means: PyTree,
    coefficients: Any = None,
    num_draws: int = 100_000,
    num_pilot: int | None = None,
    chunk_size: int | None = None,
) -> ControlEstimate:
    """The mean of f(X) − β · (C(X) − E C). The best β multiplies the variance by 1 − R².

    Args:
        integrand, distribution, key, num_draws, chunk_size: as in `expectation`.
        controls: C, from one draw to a number, a vector or a pytree.
        control_means: E C, shaped like C, or one number for all.
        coefficients: a fixed β: one number, or one for each control. By default β is fitted by least
            squares on separate pilot draws, which leaves the estimate unbiased and its error honest.
        num_pilot: those extra draws. By default a tenth of `num_draws`, at most 10,000, and at least 50
            for each control.

    >>> estimate = control_variates(jnp.exp, lambda u: u, jax.random.uniform, 0, control_means=0.5)
    >>> round(float(estimate.mean), 2), round(float(estimate.coefficients[0]), 1)
    (1.72, 1.7)
    """
    result = compiled(
        _control,
        checks.function("integrand", integrand),
        checks.function("controls", controls),
        as_sampler(distribution, "distribution"),
        as_arrays(control_means, "control_means"),
        None if coefficients is None else reals(coefficients, "coefficients"),
        random.key_words(key),
        num_pilot=None if num_pilot is None else checks.count("num_pilot", num_pilot, minimum=2),
        **chunking(num_draws, chunk_size),
    )
    if report(result, "integrand or a control") and result.biased:
        checks.warn("The controls do not average to control_means, so the estimate is biased. Check them.")
    return result


def regress(values: PyTree, controls: jax.Array) -> PyTree:
    """Least-squares coefficients for each entry, on a last axis. Controls may be redundant or constant."""
    centred = controls - controls[0]
    centred -= centred.mean(0)
    scales = spread(centred, 1)
    # A constant control's row of the inverse is rounding noise, which must not be magnified.
    scales = jnp.where(scales == 0, jnp.inf, scales)
    solver = jnp.linalg.pinv(centred / scales, rtol=100 * jnp.finfo(controls.dtype).eps) / scales[:, None]
    return jax.tree.map(
        lambda leaf: jnp.einsum(
            "n...,cn->...c", leaf - leaf.mean(0), solver.astype(leaf.dtype), precision="highest"
        ),
        values,
    )


def subtract(values: PyTree, coefficients: PyTree, controls: jax.Array) -> PyTree:
    def adjust(leaf: jax.Array, beta: jax.Array) -> jax.Array:
        return leaf - jnp.einsum("nc,...c->n...", controls.astype(leaf.dtype), beta, precision="highest")

    return jax.tree.map(adjust, values, coefficients)


def _control(
    integrand: Any,
    controls: Any,
    sampler: Any,
    means: PyTree,
    fixed: Any,
    key: Key,
    num_pilot: int | None,
    num_draws: int,
    chunk_size: Any,
) -> ControlEstimate:
    def evaluate(key: Key, count: int) -> tuple[PyTree, jax.Array]:
        points = draw(sampler, key, count)
        found = ravel(real_values("controls", controls, points), 1)
        if ravel(means).size not in (1, found.shape[1]):
            raise ValueError(f"control_means has {ravel(means).size} entries for {found.shape[1]} controls.")
        return real_values("integrand", integrand, points), found - ravel(means).astype(found.dtype)

    pilot_key, key = random.split(key)
    like, row = jax.eval_shape(lambda: evaluate(key, 1))
    if fixed is None:
        num_pilot = num_pilot or max(min(num_draws // 10, 10_000), 50 * row.size)
        if num_pilot < row.size + 2:
            raise ValueError(f"num_pilot must be at least {row.size + 2} to fit {row.size} controls.")
        beta = regress(*evaluate(pilot_key, num_pilot))
    elif fixed.shape in ((), (row.size,)):
        beta = jax.tree.map(lambda x: jnp.broadcast_to(fixed, (*x.shape[1:], row.size)).astype(x.dtype), like)
    else:
        raise ValueError(f"coefficients must be one number or {row.size}, but has shape {fixed.shape}.")

    def adjusted(key: Key, count: int) -> PyTree:
        values, centred = evaluate(key, count)
        return subtract(values, beta, centred), values, centred

    moments = accumulate(adjusted, key, num_draws, chunk_size)
    biased = contradicts(moments.mean[2], moments.error[2], means, num_draws - 1)
    estimate = moments.part(0).estimate(num_draws, moments.deviation[1])
    return ControlEstimate(**vars(estimate), biased=biased, coefficients=beta)


def rao_blackwell(
    conditional_mean: Integrand,
    distribution: Any,
    key: Key | int,
    *,
    conditional_variance: Integrand | None = None,
    num_draws: int = 100_000,
    chunk_size: int | None = None,
) -> Estimate:
    """E Y as the mean of E[Y | X], which removes E Var(Y | X) from the variance.

    For the draws of a chain, pass the conditional mean to `chain_average`.

    Args:
        conditional_mean: x ↦ E[Y | X = x].
        distribution, key, num_draws, chunk_size: as in `expectation`, for X.
        conditional_variance: x ↦ Var(Y | X = x). With it `effective_size` counts draws of Y, and so
            shows the gain.

    >>> # Y | X ~ Poisson(X), and X is exponential.
    >>> same = lambda x: x
    >>> estimate = rao_blackwell(same, jax.random.exponential, 0, conditional_variance=same)
    >>> round(float(estimate.effective_size) / 100_000)
    2
    """
    checks.function("conditional_mean", conditional_mean)
    if conditional_variance is not None:
        checks.function("conditional_variance", conditional_variance)
    sampler, sizes = as_sampler(distribution, "distribution"), chunking(num_draws, chunk_size)
    result = compiled(
        _condition, conditional_mean, conditional_variance, sampler, random.key_words(key), **sizes
    )
    report(result, "conditional mean or variance")
    return result


def _condition(mean: Any, variance: Any, sampler: Any, key: Key, num_draws: int, chunk_size: Any) -> Estimate:
    def conditionals(key: Key, count: int) -> PyTree:
        points = draw(sampler, key, count)
        means = real_values("conditional_mean", mean, points)
        if variance is None:
            return means, None
        return means, conform(
            "conditional_variance", real_values("conditional_variance", variance, points), means
        )

    moments = accumulate(conditionals, key, num_draws, chunk_size)
    plain = moments.deviation[0]
    if variance is not None:
        plain = jax.tree.map(
            lambda between, within: jnp.hypot(between, jnp.sqrt(within)), plain, moments.mean[1]
        )
    return moments.part(0).estimate(num_draws, plain)
