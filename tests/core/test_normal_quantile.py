import numpy as np
from scipy.special import ndtri

from mcjax.core.normal_quantile import normal_quantile


def test_it_agrees_with_scipy_from_the_centre_to_the_last_uniform():
    tail = 2.0 ** -np.linspace(2, 53, 500)
    uniforms = np.concatenate([np.linspace(0.001, 0.999, 1000), tail, 1 - tail])
    np.testing.assert_allclose(normal_quantile(uniforms), ndtri(uniforms), rtol=1e-14)
