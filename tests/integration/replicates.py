"""Judging an estimator by thousands of independent runs."""

import jax
import numpy as np

from mcjax.core.compilation import compiled

COUNT = 2000


def replicate(estimator):
    return jax.tree.map(np.asarray, compiled(jax.vmap(estimator), np.arange(COUNT)))


def check(estimates, truth, variance=None):
    """Intervals cover, the mean is right, and both the real and the claimed variance are the theory's."""
    low, high = estimates.interval()
    assert np.all(np.abs(((low < truth) & (truth < high)).mean(0) - 0.95) < 4 * np.sqrt(0.05 * 0.95 / COUNT))
    real = estimates.mean.var(0)
    assert np.all(np.abs(estimates.mean.mean(0) - truth) < 4 * np.sqrt(real / COUNT))
    claimed = (estimates.standard_error**2).mean(0)
    np.testing.assert_allclose(real, claimed, rtol=4 * np.sqrt(2 / COUNT))
    if variance is not None:
        np.testing.assert_allclose(claimed, variance, rtol=0.03)
