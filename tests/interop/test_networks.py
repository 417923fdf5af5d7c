"""Parameter trees of Equinox and Flax as positions, on a linear model whose posterior is known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx

import mcjax

X, Y = np.array([[0.5], [1.0], [2.0]]), np.array([1.0, 0.0, 3.0])


def zeros(tree):
    """Parameters from their shapes, which spares compiling the initialisers."""
    return jax.tree.map(lambda x: np.zeros(x.shape) if isinstance(x, jax.ShapeDtypeStruct) else x, tree)


def perceptron():
    return zeros(eqx.filter_eval_shape(eqx.nn.MLP, 1, 1, 1, 0, key=jax.random.key(0)))


def equinox_network():
    parameters, rest = eqx.partition(perceptron(), eqx.is_inexact_array)
    return parameters, lambda p: jax.vmap(eqx.combine(p, rest))(X), "layers.0.weight", "layers.0.bias"


def linen_network():
    model = linen.Dense(1)
    parameters = zeros(jax.eval_shape(model.init, jax.random.key(0), X))
    return parameters, lambda p: model.apply(p, X), "params.kernel", "params.bias"


def nnx_network():
    graph, parameters = nnx.split(nnx.eval_shape(lambda: nnx.Linear(1, 1, rngs=nnx.Rngs(0))))
    return zeros(parameters), lambda p: nnx.merge(graph, p)(X), "kernel", "bias"


@pytest.mark.study_but_one
@pytest.mark.parametrize("network", [equinox_network, linen_network, nnx_network])
def test_parameters_are_sampled_named_and_resumed(network, tmp_path):
    parameters, predict, slope, intercept = network()

    def logdensity(p):
        return -(jnp.sum((Y - predict(p)[:, 0]) ** 2) + sum(jnp.sum(x**2) for x in jax.tree.leaves(p))) / 2

    def sample(**options):
        if network is equinox_network:  # Its fields are not in sorted order, which tests warm-up's storage.
            return mcjax.sample(logdensity, parameters, 0, **options)
        starts = jax.tree.map(lambda x: np.stack([x] * 64), parameters)
        return mcjax.run(mcjax.RandomWalk(logdensity, 0.8), starts, 0, burn_in=100, **options)

    sample(num_draws=100, checkpoint=tmp_path)
    resumed, whole = sample(num_draws=200, checkpoint=tmp_path), sample(num_draws=200)
    assert jax.tree.structure(resumed.draws) == jax.tree.structure(parameters)
    jax.tree.map(np.testing.assert_array_equal, resumed.draws, whole.draws)
    design = np.c_[X, np.ones(3)]
    exact = np.linalg.solve(design.T @ design + np.eye(2), design.T @ Y)
    for result in resumed, mcjax.load(tmp_path):
        table = result.summary().to_pandas().loc[[f"{slope}[0,0]", f"{intercept}[0]"]]
        assert (abs(table["mean"] - exact) < 4 * table["mcse_mean"]).all()


def test_a_whole_network_gets_a_remedy():
    with pytest.raises(TypeError, match="activation is a function.*eqx.partition"):
        mcjax.sample(jnp.sum, perceptron(), 0)
    with pytest.raises(TypeError, match="rngs.key.* is a key.*nnx.split"):
        mcjax.sample(jnp.sum, nnx.Dropout(0.1, rngs=nnx.Rngs(0)), 0)
