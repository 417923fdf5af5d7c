"""Importance weights, kept as logarithms."""

import jax
import jax.numpy as jnp


def clean(log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Log weights with NaN and +inf set to -inf (weight zero), and how many there were."""
    broken = jnp.isnan(log_weights) | (log_weights == jnp.inf)
    return jnp.where(broken, -jnp.inf, log_weights), broken.sum(dtype=jnp.int32)


def normalize(log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Clean log weights scaled to sum to one, and the log of their sum.

    When every weight is zero the log sum is -inf, and the weights come back equal.
    """
    # Subtracting the whole log sum at once would pass its rounding, 3% at 1e6 in float32, to every weight.
    largest = jax.lax.stop_gradient(log_weights.max())
    largest = jnp.where(jnp.isfinite(largest), largest, 0)
    relative = log_weights - largest
    log_sum = jnp.log(jnp.exp(relative).sum())
    equal = jnp.full_like(log_weights, -jnp.log(log_weights.size))
    return jnp.where(log_sum == -jnp.inf, equal, relative - log_sum), largest + log_sum


def effective_size(log_weights: jax.Array) -> jax.Array:
    """(Σw)² / Σw², from clean log weights: between 1 and their number, or 0 if all vanish."""
    largest = log_weights.max()
    weights = jnp.exp(log_weights - largest)
    return jnp.where(largest == -jnp.inf, 0, weights.sum() ** 2 / (weights**2).sum())
