import jax
import jax.numpy as jnp
import numpy as np

from mcjax.driver.retyping import retyped

MATRIX, INDICES = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([1, 0])


def function(shift, x):
    """Loops, branches, custom derivatives and LAPACK, on a number that float32 loses."""
    x = (x + shift) - jnp.sum(jnp.full(2, shift / 2))
    x = jax.lax.scan(lambda x, row: (x + row, None), x, MATRIX)[0]
    x = jax.lax.while_loop(lambda x: x[0] < 5, lambda x: 2 * x, x)
    x = jax.lax.cond(x[0] > 0, jax.nn.softplus, jnp.negative, x)
    return jax.checkpoint(jnp.sum)(jnp.linalg.solve(MATRIX, x[INDICES]) @ jnp.linalg.cholesky(MATRIX))


def test_a_float32_trace_gives_float64_answers(float32):
    point = np.array([0.25, 0.125], np.float32)
    x = np.logaddexp(0, 2 * (point + MATRIX.sum(0)))
    truth = np.sum(np.linalg.solve(MATRIX, x[INDICES]) @ np.linalg.cholesky(MATRIX))
    double = retyped(function, 1e8, point, np.float64)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(double)(point.astype(float)), truth, rtol=1e-12)
    assert abs(jax.jit(function)(1e8, point) - truth) > 0.1
