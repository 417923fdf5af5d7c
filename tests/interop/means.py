import numpy as np

from mcjax.diagnostics import mcse_mean


def assert_mean(draws, exact):
    np.testing.assert_array_less(abs(draws.mean((0, 1)) - exact), 4 * mcse_mean(draws))
