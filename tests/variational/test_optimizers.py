"""Each form of optax optimiser, in each place that takes one."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from mcjax import variational

FALLING = optax.exponential_decay(0.3, 300, 0.3)
FORMS = {
    "MultiSteps": optax.MultiSteps(optax.sgd(0.3), 3),
    "MultiSteps with a line search": optax.MultiSteps(optax.lbfgs(), 1),
    "chain": optax.chain(optax.clip(1.0), optax.MultiSteps(optax.sgd(0.3), 2)),
    "inject_hyperparams": optax.inject_hyperparams(optax.sgd)(FALLING),
    "apply_if_finite": optax.apply_if_finite(optax.sgd(0.3), 3),
    "needs params": optax.chain(optax.add_decayed_weights(1e-12), optax.sgd(0.3)),
    "needs value": optax.chain(optax.sgd(0.3), optax.contrib.reduce_on_plateau(patience=1000)),
    "holds a key": optax.noisy_sgd(0.3, eta=1e-30, key=0),
}
REFUSED = {
    "lookahead": optax.lookahead(optax.sgd(0.3), 3, 0.5),
    "cannot be used here.*keywords": optax.contrib.sam(optax.sgd(0.3), optax.sgd(0.01), opaque_mode=True),
    "cannot be used here.*flat arrays": optax.masked(optax.sgd(0.3), {"mean": True}),
    "must come from optax": optax.MultiSteps,
}


def logdensity(x):
    return -((x["mean"] - 3) ** 2) / 2


def by_mode_search(optimizer):
    return variational.laplace(logdensity, {"mean": 0.0}, optimizer=optimizer).mean


def by_gaussian_vi(optimizer):
    return variational.fit(variational.GaussianVI(logdensity, optimizer=optimizer), {"mean": 0.0}, 0).position


def by_m_step(optimizer):
    m_step = variational.NumericalMStep(lambda x, _: logdensity(x), optimizer=optimizer, max_steps=200)
    return jax.jit(m_step.__call__)(None, {"mean": jnp.zeros(())})


USES = [by_mode_search, by_gaussian_vi, by_m_step]


@pytest.mark.study_but_one
@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_works(form, use):
    if form == "MultiSteps" or use is by_m_step:  # The rest share its steps, so tracing them is enough.
        np.testing.assert_allclose(use(FORMS[form])["mean"], 3, atol=0.02)
    else:
        assert jax.eval_shape(lambda: use(FORMS[form]))["mean"].shape == ()


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("words", REFUSED)
def test_the_others_are_refused_by_name(words, use):
    with pytest.raises(TypeError, match=f"^optimizer .*{words}"):
        use(REFUSED[words])


def test_the_padding_of_a_fit_does_not_trip_debug_nans():
    with jax.debug_nans(True):
        found = variational.fit(variational.GaussianVI(logdensity), {"mean": 0.0}, 0).approximation()
        np.testing.assert_allclose([found.mean["mean"], by_mode_search(None)["mean"]], 3, atol=0.02)
