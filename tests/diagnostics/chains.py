"""Chains whose law is known exactly."""

import numpy as np


def autoregression(seed, shape, correlation):
    """Stationary AR(1) draws of shape (chain, draw, ...), standard normal, with τ = (1 + ρ) / (1 - ρ)."""
    draws = np.random.default_rng(seed).standard_normal(shape)
    draws[:, 1:] *= np.sqrt(1 - np.square(correlation))
    for step in range(1, shape[1]):
        draws[:, step] += correlation * draws[:, step - 1]
    return draws


def metropolis(seed, shape, scale):
    """A stationary random walk on a skewed target, Gamma(3). Rejections make ties."""
    rng = np.random.default_rng(seed)
    draws = np.empty(shape)
    x = rng.gamma(3, size=draws[:, 0].shape)
    for step in range(shape[1]):
        y = np.maximum(x + scale * rng.standard_normal(x.shape), 1e-300)
        draws[:, step] = x = np.where(np.log(rng.random(x.shape)) < 2 * np.log(y / x) - y + x, y, x)
    return draws
