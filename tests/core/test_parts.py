"""The guards of `mcjax.parts`. The kernels' tests exercise the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax import parts
from mcjax.testing import check_kernel
from tests.mcmc.cases import skewed

STATE = parts.State(np.zeros(2), np.float64(0))


@pytest.mark.parametrize(("correction", "uniform"), [(np.zeros(2), 0.5), (0.0, np.full(2, 0.5))])
def test_accept_refuses_a_decision_for_each_coordinate(correction, uniform):
    with pytest.raises(ValueError, match=r"log_correction and uniform .* \.sum\(\)"):
        parts.accept(STATE, STATE, correction, uniform)


def test_accept_refuses_an_unknown_rule():
    with pytest.raises(ValueError, match="rule must be one of"):
        parts.accept(STATE, STATE, 0.0, 0.5, "Barker")


def test_a_noise_needs_its_density():
    with pytest.raises(TypeError, match="Give both"):
        parts.couple_shifted(jnp.ravel, None, draw_noise=lambda key, like: (like, 0.5))


def test_check_kernel_sees_an_info_in_the_wrong_order():
    @mcjax.pytree_dataclass
    class Swapped(mcjax.RandomWalk):
        def __call__(self, state, key):
            state, (accepted, chance, nonfinite) = super().__call__(state, key)
            return state, parts.AcceptInfo(chance, accepted, nonfinite)

    assert "order of the info's fields" in str(check_kernel(Swapped(skewed, 1.0), np.zeros(2), 0))


def test_a_step_made_of_parts_traces_under_strict_promotion():
    def step(x, key):
        state = parts.differentiate(skewed, x)
        noise, (uniform,) = parts.normal_and_uniform(key, parts.ravel(x))
        proposed = parts.differentiate(skewed, parts.unravel_like(x)(parts.ravel(x) + noise))
        return parts.conclude(state, proposed, 0.0, uniform)[0].position

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(step, np.zeros(2, np.float32), jax.random.key(0)).dtype == np.float32
