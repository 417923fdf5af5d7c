import jax
import numpy as np
from scipy import stats

from mcjax.targets.gamma import draw_log_gamma


def test_small_and_large_shapes_in_float32(float32):
    shapes = [0.01, 0.6, 1.0, 3.5, 1e6]
    draws = np.asarray(jax.jit(draw_log_gamma)(np.tile([*shapes, -0.5], (40_000, 1)), 0), float)
    for shape, values in zip(shapes, draws.T, strict=False):
        assert stats.kstest(values, stats.loggamma(shape).cdf).pvalue > 1e-4
    assert np.isnan(draws[:, -1]).all()
